use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// For all the unfinished bodies of the process together. A body that arrives at once never needs any of it.
const MAX_WAITING_BYTES: usize = 64 << 20;

static WAITING_BYTES: AtomicUsize = AtomicUsize::new(0);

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

pub async fn read_body(mut body: Incoming, max_bytes: usize) -> Result<Bytes, BodyError> {
    if body.size_hint().lower() > max_bytes as u64 {
        return Err(BodyError::TooLarge(max_bytes));
    }
    let read = async {
        let (mut whole, mut share) = (BytesMut::new(), Share(0));
        while let Some(frame) = body.frame().await {
            let Ok(data) = frame.map_err(|_| BodyError::CutOff)?.into_data() else { continue };
            if whole.len() + data.len() > max_bytes {
                return Err(BodyError::TooLarge(max_bytes));
            }
            if body.is_end_stream() && whole.is_empty() {
                return Ok(data);
            }
            share.grow(data.len())?;
            whole.extend_from_slice(&data);
        }
        Ok(whole.freeze())
    };
    tokio::time::timeout(BODY_TIMEOUT, read).await.unwrap_or(Err(BodyError::TooSlow))
}

/// One body's part of [`WAITING_BYTES`].
struct Share(usize);

impl Share {
    fn grow(&mut self, bytes: usize) -> Result<(), BodyError> {
        self.0 += bytes;
        let is_within = WAITING_BYTES.fetch_add(bytes, Ordering::Relaxed) + bytes <= MAX_WAITING_BYTES;
        if is_within { Ok(()) } else { Err(BodyError::Busy) }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        if self.0 > 0 {
            WAITING_BYTES.fetch_sub(self.0, Ordering::Relaxed);
        }
    }
}
