//! How many requests may be at work at once.

use std::time::Duration;

use keytrail_access::Refusal;
use keytrail_event::Cause;
use tokio::sync::{Semaphore, SemaphorePermit};

const SLOW_LANE_PLACES: usize = 256;
/// A short wait rides out a slow sync, and keeps clients that retry at once from taking the CPU with refusals.
const WAIT_FOR_PLACE: Duration = Duration::from_millis(200);
const MAX_WAITING_BYTES: usize = 48 << 20;
/// What a waiting request holds beside its body.
const OVERHEAD_BYTES: usize = 4096;

/// Slow kinds of work have places of their own, so that they cannot crowd out wraps and unwraps.
pub(crate) struct Lanes {
    pub(crate) ordinary: Lane,
    pub(crate) key_set: Lane,
    pub(crate) peer: Lane,
    pub(crate) rsa: Lane,
    /// The threads that RSA may use at once.
    pub(crate) rsa_threads: Semaphore,
    pub(crate) orders: tokio::sync::Mutex<()>,
    waiting_bytes: Semaphore,
}

pub(crate) struct Lane(Semaphore);

impl Lanes {
    pub(crate) fn new(in_flight: u32) -> Self {
        let slow_lane = || Lane(Semaphore::new(SLOW_LANE_PLACES));
        Self {
            ordinary: Lane(Semaphore::new(in_flight as usize)),
            key_set: slow_lane(),
            peer: slow_lane(),
            rsa: slow_lane(),
            rsa_threads: Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)),
            orders: Default::default(),
            waiting_bytes: Semaphore::new(MAX_WAITING_BYTES),
        }
    }

    /// A place in the ordinary lane for a new request.
    pub(crate) async fn admit(&self, body_bytes: usize) -> Result<SemaphorePermit<'_>, Refusal> {
        if let Ok(place) = self.ordinary.0.try_acquire() {
            return Ok(place);
        }
        let bytes = u32::try_from(body_bytes + OVERHEAD_BYTES).map_err(busy)?;
        let _room = self.waiting_bytes.try_acquire_many(bytes).map_err(busy)?;
        tokio::time::timeout(WAIT_FOR_PLACE, self.ordinary.0.acquire()).await.map_err(busy)?.map_err(busy)
    }
}

impl Lane {
    pub(crate) fn enter(&self) -> Result<SemaphorePermit<'_>, Refusal> {
        self.0.try_acquire().map_err(busy)
    }
}

fn busy<E>(_: E) -> Refusal {
    Refusal::new(Cause::Overloaded, "the service is too busy; try again")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_request_waits_briefly_for_a_place_if_there_is_room_to_wait() {
        let lanes = Lanes::new(1);
        let first = lanes.admit(0).await.ok().unwrap();
        assert_eq!(lanes.admit(0).await.err().unwrap().cause, Cause::Overloaded);
        let (huge, small, ()) =
            tokio::join!(biased; lanes.admit(MAX_WAITING_BYTES), lanes.admit(0), async { drop(first) });
        assert!(huge.is_err() && small.is_ok());
    }
}
