//! A semaphore whose waiters take turns by owner.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{Ledger, Owner, Ticket};

/// Permits go round the owners who wait, one each, so nobody waits behind all of another's backlog.
/// When no more may wait, the newest of the longest backlog is turned away.
pub struct FairQueue {
    max_waiting: usize,
    max_wait: Duration,
    state: Mutex<State>,
}

struct State {
    /// Zero while anybody waits.
    free: usize,
    /// A message passes a permit on. Dropping the sender turns the waiter away.
    waiting: Ledger<oneshot::Sender<()>>,
    last_served: Owner,
    /// When the first caller had to wait since a permit was last given back.
    stuck_since: Option<Instant>,
}

/// It is passed on when it is dropped.
pub struct Permit<'a>(&'a FairQueue);

struct Waiter<'a> {
    queue: &'a FairQueue,
    ticket: Ticket,
    turn: oneshot::Receiver<()>,
}

impl FairQueue {
    /// `max_waiting` bounds the sum of the waiters' weights.
    pub fn new(permits: usize, max_waiting: usize, max_wait: Duration) -> Self {
        let state =
            State { free: permits, waiting: Ledger::new(), last_served: Owner::default(), stuck_since: None };
        Self { max_waiting, max_wait, state: Mutex::new(state) }
    }

    /// `None` if the caller's turn did not come in time, or there is no room for it to wait.
    pub async fn enter(&self, owner: Owner, weight: usize) -> Option<Permit<'_>> {
        let mut waiter = {
            let mut state = self.state.lock();
            if state.free > 0 {
                state.free -= 1;
                return Some(Permit(self));
            }
            state.stuck_since.get_or_insert_with(Instant::now);
            let waiting = &mut state.waiting;
            while waiting.total + weight > self.max_waiting {
                let (longest, _) = waiting.largest().filter(|it| it.1 > waiting.held_by(owner) + weight)?;
                let (newest, _) = waiting.entries_of(longest).next_back()?;
                waiting.remove(newest);
            }
            let (sender, turn) = oneshot::channel();
            Waiter { queue: self, ticket: waiting.insert(owner, weight, sender), turn }
        };
        tokio::time::timeout(self.max_wait, &mut waiter.turn).await.ok()?.ok()?;
        Some(Permit(self))
    }

    /// For how long callers have found every permit taken, with none given back.
    pub fn stuck_for(&self) -> Duration {
        self.state.lock().stuck_since.map_or(Duration::ZERO, |since| since.elapsed())
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.stuck_since = None;
        while let Some(ticket) = state.waiting.next_after(state.last_served) {
            state.last_served = ticket.owner;
            if state.waiting.remove(ticket).is_some_and(|(_, turn)| turn.send(()).is_ok()) {
                return;
            }
        }
        state.free += 1;
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        if self.turn.is_terminated() {
            return;
        }
        self.turn.close();
        self.queue.state.lock().waiting.remove(self.ticket);
        // The permit came just as the wait was given up.
        if self.turn.try_recv().is_ok() {
            drop(Permit(self.queue));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::Pin;
    use std::task::{Context, Poll, Waker};

    use super::*;

    type Entering<'a> = Pin<Box<dyn Future<Output = Option<Permit<'a>>> + 'a>>;

    const LONG: Duration = Duration::from_secs(3600);

    fn poll<'a>(entering: &mut Entering<'a>) -> Poll<Option<Permit<'a>>> {
        entering.as_mut().poll(&mut Context::from_waker(Waker::noop()))
    }

    fn wait<'a>(queue: &'a FairQueue, name: &str) -> Entering<'a> {
        let mut entering: Entering<'a> = Box::pin(queue.enter(Owner::user(name), 1));
        assert!(poll(&mut entering).is_pending());
        entering
    }

    #[tokio::test]
    async fn a_newcomer_displaces_the_longest_backlog_and_waits_one_turn_at_most() {
        let (queue, hog) = (FairQueue::new(1, 8, LONG), Owner::user("hog"));
        let at_work = queue.enter(hog, 1).await;
        let mut backlog: Vec<_> = (0..8).map(|_| wait(&queue, "hog")).collect();
        assert!(queue.enter(hog, 1).await.is_none());
        let mut ann = wait(&queue, "ann");
        assert!(matches!(poll(&mut backlog[7]), Poll::Ready(None)));

        drop(at_work);
        drop(poll(&mut backlog[0]));
        let permit = poll(&mut ann);
        assert!(matches!(permit, Poll::Ready(Some(_))) && poll(&mut backlog[1]).is_pending());
    }

    #[tokio::test]
    async fn a_waiter_that_goes_away_takes_no_permit_with_it() {
        let (queue, ann) = (FairQueue::new(1, 8, LONG), Owner::user("ann"));
        let at_work = queue.enter(ann, 1).await;
        let (before_its_turn, after_its_turn) = (wait(&queue, "ann"), wait(&queue, "ann"));
        drop(before_its_turn);
        drop(at_work);
        drop(after_its_turn);
        let state = queue.state.lock();
        assert_eq!((state.free, state.waiting.total), (1, 0));
    }

    #[tokio::test]
    async fn a_wait_is_bounded_and_the_queue_is_stuck_until_a_permit_returns() {
        let (queue, ann) = (FairQueue::new(1, 8, Duration::from_millis(1)), Owner::user("ann"));
        let at_work = queue.enter(ann, 1).await;
        assert!(queue.stuck_for().is_zero());
        assert!(queue.enter(ann, 1).await.is_none() && !queue.stuck_for().is_zero());
        drop(at_work);
        assert!(queue.stuck_for().is_zero());
    }
}
