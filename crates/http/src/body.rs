use std::net::IpAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

use crate::fair::Budget;

const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// For all the unfinished bodies of the process together.
const MAX_WAITING_BYTES: usize = 64 << 20;
/// What a request costs before its first byte.
const OVERHEAD_BYTES: usize = 4096;

static WAITING: LazyLock<Arc<Budget>> = LazyLock::new(|| Budget::new(MAX_WAITING_BYTES));

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BodyError {
    #[error("the body is larger than {0} bytes")]
    TooLarge(usize),
    #[error("the body did not arrive within {} s", BODY_TIMEOUT.as_secs())]
    TooSlow,
    #[error("the body was cut off")]
    CutOff,
    #[error("too many bodies are arriving slowly; try again")]
    Busy,
}

pub async fn read_body(mut body: Incoming, max_bytes: usize, from: IpAddr) -> Result<Bytes, BodyError> {
    if body.size_hint().lower() > max_bytes as u64 {
        return Err(BodyError::TooLarge(max_bytes));
    }
    let read = async {
        let (mut whole, mut share) = (Vec::new(), WAITING.take(from, OVERHEAD_BYTES).ok_or(BodyError::Busy)?);
        while let Some(frame) = body.frame().await {
            let Ok(data) = frame.map_err(|_| BodyError::CutOff)?.into_data() else { continue };
            if whole.len() + data.len() > max_bytes {
                return Err(BodyError::TooLarge(max_bytes));
            }
            if body.is_end_stream() && whole.is_empty() {
                return Ok(data);
            }
            if !share.grow(data.len()) {
                return Err(BodyError::Busy);
            }
            // Doubling would take memory that the budget does not count.
            whole.reserve_exact(data.len());
            whole.extend_from_slice(&data);
        }
        Ok(whole.into())
    };
    tokio::time::timeout(BODY_TIMEOUT, read).await.unwrap_or(Err(BodyError::TooSlow))
}
