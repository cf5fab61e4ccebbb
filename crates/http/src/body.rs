//! Reads a request's body within its own limits, and within those of all unfinished bodies together.

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming};

use crate::fair::{Budget, Owner, Share};

const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// What a request costs before its first byte.
const OVERHEAD_BYTES: usize = 4096;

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

/// The memory for one listener's unfinished bodies. When it is full, the source that holds the most loses its
/// oldest, so a body that arrives promptly is read whatever others do.
#[doc(hidden)]
pub struct BodyBudget(Arc<Budget>);

/// Reads a body within a budget of 64 MiB, which all callers of this function share.
pub async fn read_body(body: Incoming, max_bytes: usize, from: IpAddr) -> Result<Bytes, BodyError> {
    static SHARED: LazyLock<BodyBudget> = LazyLock::new(|| BodyBudget::new(64 << 20));
    SHARED.read(body, max_bytes, Owner::source(from)).await
}

impl BodyBudget {
    pub fn new(bytes: usize) -> Self {
        Self(Budget::new(bytes, Duration::ZERO))
    }

    pub async fn read(&self, mut body: Incoming, max_bytes: usize, from: Owner) -> Result<Bytes, BodyError> {
        if body.size_hint().lower() > max_bytes as u64 {
            return Err(BodyError::TooLarge(max_bytes));
        }
        let read = async {
            let (mut whole, mut share) =
                (Vec::new(), self.0.take(from, OVERHEAD_BYTES).ok_or(BodyError::Busy)?);
            while let Some(frame) = next_frame(&mut body, &mut share).await? {
                let Ok(data) = frame.into_data() else { continue };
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
}

async fn next_frame(body: &mut Incoming, share: &mut Share) -> Result<Option<Frame<Bytes>>, BodyError> {
    tokio::select! {
        biased;
        frame = body.frame() => frame.transpose().map_err(|_| BodyError::CutOff),
        () = share.evicted() => Err(BodyError::Busy),
    }
}
