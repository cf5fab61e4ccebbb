//! How many requests may be at work at once, and whose turn is next.

use std::time::Duration;

use keytrail_access::Refusal;
use keytrail_event::Cause;
use keytrail_http::{BodyBudget, FairQueue, Owner, Permit};
use tokio::runtime::Handle;

pub(crate) const TOO_BUSY: &str = "the service is too busy; try again";
/// A short wait rides out a slow sync, and keeps clients that retry at once from taking the CPU with refusals.
const ORDINARY_WAIT: Duration = Duration::from_millis(200);
const MAX_WAITING_BYTES: usize = 48 << 20;
/// What a waiting request holds beside its body.
const OVERHEAD_BYTES: usize = 4096;
/// With no more connections and streams than this, the scheduler's queue cannot be long.
const FEW_TASKS: usize = 256;
const READY_PER_CORE: usize = 32;
/// Refusing a request costs nearly half as much as serving it. While it waits, its connection brings no other.
const CPU_WAIT: Duration = Duration::from_secs(1);
/// A usual request on each of the default number of connections.
const MAX_BYTES_AWAITING_CPU: usize = 96 << 20;
const SLOW_LANE_REQUESTS: usize = 256;
const SLOW_LANE_WAIT: Duration = Duration::from_secs(10);
/// More than the admin listener has connections, so that a newcomer always finds a longer backlog than its own.
const ADMIN_LANE_CALLS: usize = 1024;
/// Each order before it may wait for a stalled disk.
const ORDER_WAIT: Duration = Duration::from_secs(60);
const SEARCH_WAIT: Duration = Duration::from_secs(2);
const MAX_BODY_BYTES: usize = 64 << 20;
const MAX_ADMIN_BODY_BYTES: usize = 4 << 20;

/// Slow kinds of work have lanes of their own, so that they cannot crowd out wraps and unwraps. Callers take turns
/// in each: by source until their tokens are verified, and by user in the lanes that come after that.
pub(crate) struct Lanes {
    pub(crate) bodies: BodyBudget,
    pub(crate) admin_bodies: BodyBudget,
    cpu: FairQueue,
    ordinary: FairQueue,
    pub(crate) key_set: SlowLane,
    pub(crate) peer: SlowLane,
    pub(crate) rsa: SlowLane,
    pub(crate) policy: SlowLane,
    /// The admin listener's, which go by source: verifying a token, giving an order, and searching the journal.
    pub(crate) tokens: SlowLane,
    pub(crate) orders: SlowLane,
    pub(crate) searches: SlowLane,
}

pub(crate) struct SlowLane(FairQueue);

impl Lanes {
    pub(crate) fn new(in_flight: u32) -> Self {
        let lane = |permits| SlowLane(FairQueue::new(permits, SLOW_LANE_REQUESTS, SLOW_LANE_WAIT));
        let admin_lane = |wait| SlowLane(FairQueue::new(1, ADMIN_LANE_CALLS, wait));
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            bodies: BodyBudget::new(MAX_BODY_BYTES),
            admin_bodies: BodyBudget::new(MAX_ADMIN_BODY_BYTES),
            cpu: FairQueue::new(cores * READY_PER_CORE, MAX_BYTES_AWAITING_CPU, CPU_WAIT),
            ordinary: FairQueue::new(in_flight as usize, MAX_WAITING_BYTES, ORDINARY_WAIT),
            key_set: lane(SLOW_LANE_REQUESTS),
            peer: lane(SLOW_LANE_REQUESTS),
            rsa: lane(cores),
            policy: lane(cores),
            tokens: admin_lane(SLOW_LANE_WAIT),
            orders: admin_lane(ORDER_WAIT),
            searches: admin_lane(SEARCH_WAIT),
        }
    }

    /// Returns when it is this source's turn at the CPU. The caller must do its work without another wait.
    ///
    /// The scheduler runs tasks in the order of their waking, so there a request would wait behind each of a
    /// flood's connections. A permit is held for one pass through that queue, which keeps all but a few of the
    /// flood's requests out of it.
    pub(crate) async fn await_cpu(&self, source: Owner, body_bytes: usize) -> Result<(), Refusal> {
        if Handle::current().metrics().num_alive_tasks() > FEW_TASKS {
            let _ready = self.cpu.enter(source, body_bytes + OVERHEAD_BYTES).await.ok_or_else(busy)?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// A permit of the ordinary lane.
    pub(crate) async fn admit(&self, source: Owner, body_bytes: usize) -> Result<Permit<'_>, Refusal> {
        self.ordinary.enter(source, body_bytes + OVERHEAD_BYTES).await.ok_or_else(busy)
    }

    /// For how long the ordinary lane has let nobody in.
    pub(crate) fn stuck_for(&self) -> Duration {
        self.ordinary.stuck_for()
    }
}

impl SlowLane {
    pub(crate) async fn enter(&self, owner: Owner) -> Result<Permit<'_>, Refusal> {
        self.0.enter(owner, 1).await.ok_or_else(busy)
    }
}

fn busy() -> Refusal {
    Refusal::new(Cause::Overloaded, TOO_BUSY)
}
