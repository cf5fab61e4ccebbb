//! Counts HTTP/2 streams against their source, from a request's headers until its reply's last byte is written.
//!
//! A stream costs its caller a few bytes and the server a task, and a caller who never reads can hold it for as long
//! as it likes. A connection's own place pays for one stream, so the usual client takes no lock here.

use std::io::IoSlice;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Buf;
use hyper::body::{Body, Frame, SizeHint};
use hyper::{HeaderMap, rt};
use pin_project_lite::pin_project;
use tokio_util::sync::CancellationToken;

use crate::fair::{Budget, Owner, Share};

/// For all of a listener's streams.
pub(crate) const MAX_BYTES: usize = 128 << 20;
/// What a stream holds beside its headers.
const OVERHEAD_BYTES: usize = 8 << 10;

/// The streams of one connection. Losing any of them evicts the connection.
pub(crate) struct Streams<'a> {
    budget: &'a Arc<Budget>,
    owner: Owner,
    eviction: CancellationToken,
    /// Each open stream holds a reference.
    open: Arc<()>,
}

/// The stream counts until every clone is dropped.
#[derive(Clone)]
pub(crate) struct Stream {
    _open: Arc<()>,
    _share: Option<Arc<Share>>,
}

impl<'a> Streams<'a> {
    pub(crate) fn new(budget: &'a Arc<Budget>, owner: Owner, eviction: CancellationToken) -> Self {
        Self { budget, owner, eviction, open: Arc::default() }
    }

    /// `None` if the connection is evicted. The [`Spawner`] then drops the stream's task unrun.
    pub(crate) fn open(&self, headers: &HeaderMap) -> Option<Stream> {
        if self.eviction.is_cancelled() {
            return None;
        }
        let mut share = None;
        if Arc::strong_count(&self.open) > 1 {
            let bytes: usize = headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
            share = self.budget.take_as_part(self.owner, OVERHEAD_BYTES + bytes, self.eviction.clone());
            if share.is_none() {
                self.eviction.cancel();
                return None;
            }
        }
        Some(Stream { _open: Arc::clone(&self.open), _share: share.map(Arc::new) })
    }
}

/// Starts a stream's task, unless its connection has been evicted. In a burst, such tasks would fill the memory before
/// the first of them had run.
#[derive(Clone)]
pub(crate) struct Spawner(pub(crate) CancellationToken);

impl<F: Future<Output: Send> + Send + 'static> rt::Executor<F> for Spawner {
    fn execute(&self, task: F) {
        if !self.0.is_cancelled() {
            tokio::spawn(task);
        }
    }
}

pin_project! {
    /// A reply's body, or a piece of it that waits for the caller's window, which keeps its stream counted.
    pub(crate) struct Counted<T> {
        #[pin]
        pub(crate) inner: T,
        pub(crate) stream: Option<Stream>,
    }
}

impl<B: Body> Body for Counted<B> {
    type Data = Counted<B::Data>;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Self::Data>, B::Error>>> {
        let this = self.project();
        let count = |inner| Counted { inner, stream: this.stream.clone() };
        this.inner.poll_frame(context).map_ok(|frame| frame.map_data(count))
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}

impl<D: Buf> Buf for Counted<D> {
    fn remaining(&self) -> usize {
        self.inner.remaining()
    }

    fn chunk(&self) -> &[u8] {
        self.inner.chunk()
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        self.inner.chunks_vectored(slices)
    }

    fn advance(&mut self, count: usize) {
        self.inner.advance(count);
    }
}
