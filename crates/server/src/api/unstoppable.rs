//! Work that a client cannot cancel by hanging up.

use std::pin::Pin;
use std::task::{Context, Poll};

use tokio_util::task::TaskTracker;

/// Runs in its caller's task, which is cheaper than one of its own. If it is dropped early, it gets one.
pub(super) struct Unstoppable<F: Future<Output: Send> + Send + 'static> {
    rest: Option<Pin<Box<F>>>,
    tasks: TaskTracker,
}

impl<F: Future<Output: Send> + Send + 'static> Unstoppable<F> {
    pub(super) fn new(work: F, tasks: TaskTracker) -> Self {
        Self { rest: Some(Box::pin(work)), tasks }
    }
}

impl<F: Future<Output: Send> + Send + 'static> Future for Unstoppable<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        // Taken out, so that work which has ended or panicked is not run again.
        let Some(mut work) = self.rest.take() else { return Poll::Pending };
        let progress = work.as_mut().poll(context);
        self.rest = progress.is_pending().then_some(work);
        progress
    }
}

impl<F: Future<Output: Send> + Send + 'static> Drop for Unstoppable<F> {
    fn drop(&mut self) {
        if let (Some(work), Ok(runtime)) = (self.rest.take(), tokio::runtime::Handle::try_current()) {
            self.tasks.spawn_on(work, &runtime);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn work_that_is_dropped_half_way_is_finished() {
        let (tasks, (go, wait), (done, mut finished)) =
            (TaskTracker::new(), oneshot::channel(), oneshot::channel());
        let work = Unstoppable::new(async move { done.send(wait.await) }, tasks.clone());
        assert!(tokio::time::timeout(Duration::ZERO, work).await.is_err());
        go.send(7).unwrap();
        tasks.close();
        tasks.wait().await;
        assert_eq!(finished.try_recv(), Ok(Ok(7)));
    }
}
