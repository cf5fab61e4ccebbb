//! The load generator: one thread, many connections, and every reply checked.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tokio::task::{JoinSet, LocalSet};

use crate::wire::{Connection, Target};

/// How long after its planned end a run may still wait for replies.
const PATIENCE: Duration = Duration::from_secs(60);

/// Requests, which are sent in turn and then again.
pub(crate) struct Script {
    pub(crate) requests: Vec<Vec<u8>>,
    pub(crate) is_right: Check,
}

/// Whether this body answers the request with this index.
type Check = Box<dyn Fn(usize, &[u8]) -> bool>;

#[derive(Clone, Copy)]
pub(crate) struct Plan {
    pub(crate) connections: usize,
    pub(crate) lasts: Duration,
    pub(crate) max_requests: usize,
    /// Arrivals a second. Without it, each connection sends as soon as it has its reply.
    pub(crate) rate: Option<f64>,
    pub(crate) tolerates: Tolerates,
    /// Connections come from this many loopback addresses, in turn.
    pub(crate) addresses: u32,
    pub(crate) first_address: Ipv4Addr,
}

/// The replies that are counted as shed, instead of being an error.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Tolerates {
    Nothing,
    Overload,
    /// Any refusal, and no reply at all.
    Anything,
}

#[derive(Default)]
pub(crate) struct Outcome {
    pub(crate) took: Duration,
    /// From when each request was due, so that a stall counts against all that it holds up.
    /// In an overload the backlog has no end, so there it is from when the request was sent.
    pub(crate) served: Times,
    pub(crate) shed: Times,
}

#[derive(Default)]
pub(crate) struct Times(Vec<Duration>);

struct Run {
    script: Rc<Script>,
    plan: Plan,
    started: Instant,
    sent: Cell<usize>,
    outcome: RefCell<Outcome>,
}

impl Plan {
    pub(crate) fn flat_out(lasts: Duration) -> Self {
        Self {
            connections: 64,
            lasts,
            max_requests: usize::MAX,
            rate: None,
            tolerates: Tolerates::Nothing,
            addresses: 1,
            first_address: Ipv4Addr::LOCALHOST,
        }
    }

    /// Each request of the script once.
    pub(crate) fn once(script: &Script) -> Self {
        Self { max_requests: script.requests.len(), ..Self::flat_out(PATIENCE) }
    }

    pub(crate) fn at(self, rate: f64) -> Self {
        Self { rate: Some(rate), ..self }
    }

    pub(crate) fn run(self, target: &Target, script: &Rc<Script>) -> Result<Outcome> {
        self.run_after(target, script, || ())
    }

    /// Calls `connected` before the first request.
    pub(crate) fn run_after(
        self,
        target: &Target,
        script: &Rc<Script>,
        connected: impl FnOnce(),
    ) -> Result<Outcome> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let bounded = async {
            tokio::time::timeout(self.lasts + PATIENCE, self.drive(target, script, connected)).await
        };
        LocalSet::new().block_on(&runtime, bounded).context("the server stopped answering")?
    }

    async fn drive(self, target: &Target, script: &Rc<Script>, connected: impl FnOnce()) -> Result<Outcome> {
        let mut connections = Vec::new();
        for offset in (0..self.addresses).cycle().take(self.connections) {
            connections
                .push(target.connect(Ipv4Addr::from_bits(self.first_address.to_bits() + offset)).await?);
        }
        connected();
        let (script, started) = (Rc::clone(script), Instant::now());
        let run = Rc::new(Run { script, plan: self, started, sent: 0.into(), outcome: RefCell::default() });
        let mut senders = JoinSet::new();
        for connection in connections {
            senders.spawn_local(Rc::clone(&run).send_on(connection));
        }
        while let Some(ended) = senders.join_next().await {
            ended??;
        }
        Ok(Outcome { took: started.elapsed(), ..run.outcome.take() })
    }
}

impl Run {
    async fn send_on(self: Rc<Self>, mut connection: Connection) -> Result<()> {
        while let Some((index, due)) = self.next_request() {
            if due > Instant::now() {
                tokio::time::sleep_until(due.into()).await;
            }
            let since = if self.plan.tolerates == Tolerates::Overload { Instant::now() } else { due };
            let call = connection.call(&self.script.requests[index]);
            let (status, body) = if self.plan.tolerates == Tolerates::Anything {
                let end = self.started + self.plan.lasts + Duration::from_secs(1);
                let Ok(Ok(reply)) = tokio::time::timeout_at(end.into(), call).await else {
                    self.outcome.borrow_mut().shed.add(since.elapsed());
                    return Ok(());
                };
                reply
            } else {
                call.await?
            };
            let mut outcome = self.outcome.borrow_mut();
            match status {
                200 if (self.script.is_right)(index, body) => outcome.served.add(since.elapsed()),
                503 if self.plan.tolerates == Tolerates::Overload => outcome.shed.add(since.elapsed()),
                400.. if self.plan.tolerates == Tolerates::Anything => outcome.shed.add(since.elapsed()),
                _ => bail!("a wrong reply: {status} {}", String::from_utf8_lossy(body)),
            }
        }
        Ok(())
    }

    fn next_request(&self) -> Option<(usize, Instant)> {
        let (number, now) = (self.sent.replace(self.sent.get() + 1), Instant::now());
        let due =
            self.plan.rate.map_or(now, |rate| self.started + Duration::from_secs_f64(number as f64 / rate));
        let is_wanted = number < self.plan.max_requests && due.max(now) < self.started + self.plan.lasts;
        is_wanted.then_some((number % self.script.requests.len(), due))
    }
}

impl Outcome {
    pub(crate) fn answered(&self) -> usize {
        self.served.count() + self.shed.count()
    }

    pub(crate) fn served_a_second(&self) -> f64 {
        self.served.count() as f64 / self.took.as_secs_f64()
    }
}

impl Times {
    pub(crate) fn add(&mut self, time: Duration) {
        self.0.push(time);
    }

    pub(crate) fn count(&self) -> usize {
        self.0.len()
    }
}

impl fmt::Display for Times {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut sorted = self.0.clone();
        sorted.sort_unstable();
        let Some(last) = sorted.len().checked_sub(1) else { return f.write_str("none") };
        let [p50, p99, p999] =
            [0.5, 0.99, 0.999].map(|share| sorted[(last as f64 * share).ceil() as usize].as_secs_f64() * 1e3);
        write!(f, "p50 {p50:.1} ms, p99 {p99:.1} ms, p99.9 {p999:.1} ms (of {})", sorted.len())
    }
}
