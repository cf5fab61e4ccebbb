//! The open journal as its users see it.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fmt, io};

use jiff::Timestamp;
use keytrail_event::{Body, Draft};
use parking_lot::{Condvar, Mutex};
use tokio::sync::{oneshot, watch};

use crate::disk::Folder;
use crate::note::{Signer, Verifier};
use crate::reader::Reader;
use crate::recovery::{self, OpenError};
use crate::reserve::Room;
use crate::tree::Tree;
use crate::upgrade::Legacy;
use crate::writer;

const MAX_QUEUED_EVENTS: usize = 8192;
/// Room in the queue, beyond that, which requests cannot take.
const RESERVED_EVENTS: usize = 1024;
pub(crate) const DISK_FULL: &str = "the disk is full, and what is left is kept for controls";
/// A write that takes this long counts as a fault, so that callers are refused instead of queued behind it.
const STALLED_AFTER: Duration = Duration::from_secs(5);

/// Something that can be put on record.
pub trait Record {
    fn event(&self) -> Body;
}

impl Record for Body {
    fn event(&self) -> Body {
        self.clone()
    }
}

/// The receipt for `T`: its event is on stable storage. Only the journal can make one.
///
/// ```compile_fail
/// let forged = keytrail_journal::Durable { seq: 0, record: () };
/// ```
#[must_use]
pub struct Durable<T> {
    seq: u64,
    record: T,
}

impl<T> Durable<T> {
    pub fn seq(&self) -> u64 {
        self.seq
    }

    pub fn into_record(self) -> T {
        self.record
    }
}

impl<T> fmt::Debug for Durable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Durable").field("seq", &self.seq).finish_non_exhaustive()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CommitError {
    #[error("the journal cannot be written: {0}")]
    Unavailable(String),
    #[error("the journal's queue is full")]
    Overloaded,
    #[error("the journal is closed")]
    Closed,
    #[error("the event is too long")]
    TooLong,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// How long relayed events stay on this disk. `None` keeps them for ever.
    pub retention: Option<Duration>,
    /// How far the relay got last time. A journal that is shorter has been rolled back, and does not open.
    pub relayed: Option<Position>,
    /// How far the log is otherwise known to have reached. The same holds.
    pub reached: Option<Position>,
    /// Keys that signed this log before the one that it is opened with.
    pub former_keys: Vec<Verifier>,
    /// Those of them whose secrets are still held. The log's last writes may have their MACs.
    pub former_signers: Vec<Arc<Signer>>,
    /// What to do with unsigned events of format 1.
    pub legacy: Legacy,
    /// Retention removes nothing until [`Journal::confirm_relayed`] is called, as `relayed` may be out of date.
    pub await_confirmation: bool,
    /// The size at which a segment is sealed.
    pub segment_bytes: u64,
    /// The time between checkpoints when nothing happens.
    pub heartbeat: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            retention: None,
            relayed: None,
            reached: None,
            former_keys: Vec::new(),
            former_signers: Vec::new(),
            legacy: Legacy::default(),
            await_confirmation: false,
            segment_bytes: 8 << 20,
            heartbeat: Duration::from_secs(60),
        }
    }
}

impl Options {
    /// Every key that may have signed the log.
    pub(crate) fn verifiers(&self, signer: &Signer) -> Vec<Verifier> {
        let others = self.former_signers.iter().map(|signer| signer.verifier());
        self.former_keys.iter().chain(others).chain([signer.verifier()]).cloned().collect()
    }
}

/// A place in a log: before the event `next`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position {
    pub log: String,
    pub next: u64,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The number of durable events.
    pub durable: u64,
    pub relayed: u64,
    /// Why decisions are being refused, if they are. On a full disk, controls are still taken.
    pub fault: Option<String>,
    pub syncs: u64,
    pub time_syncing: Duration,
}

/// An open journal. It signs and archives itself on threads of its own, until it is closed or dropped.
pub struct Journal {
    pub(crate) shared: Arc<Shared>,
    legacy: Legacy,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

/// What the callers, the writer and the archiver share.
pub(crate) struct Shared {
    pub(crate) dir: PathBuf,
    pub(crate) name: String,
    pub(crate) state: Mutex<State>,
    pub(crate) wake_writer: Condvar,
    pub(crate) wake_archiver: Condvar,
    pub(crate) grown: Condvar,
    pub(crate) durable: AtomicU64,
    pub(crate) relayed: watch::Sender<u64>,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) queue: VecDeque<Queued>,
    pub(crate) fault: Option<String>,
    pub(crate) room: Room,
    /// Events turned away since the last `log.resumed`.
    pub(crate) refused: u64,
    pub(crate) writing_since: Option<Instant>,
    pub(crate) active_segment: u64,
    /// The first event that the folder should hold.
    pub(crate) oldest: u64,
    /// What retention has removed since the journal opened.
    pub(crate) pruned_before: u64,
    /// Retention keeps the events from here on, whatever has been relayed.
    pub(crate) confirmed: u64,
    /// The tree of the durable events, and the newest checkpoint among them.
    pub(crate) tree: Tree,
    pub(crate) checkpoint: Option<Arc<[u8]>>,
    /// Every key that may have signed the log.
    pub(crate) verifiers: Vec<Verifier>,
    pub(crate) closing: bool,
    pub(crate) new_signer: Option<Arc<Signer>>,
    pub(crate) syncs: u64,
    pub(crate) time_syncing: Duration,
}

pub(crate) type Answer = oneshot::Sender<Result<u64, CommitError>>;

pub(crate) struct Queued {
    pub(crate) draft: Draft,
    pub(crate) needs: Room,
    pub(crate) answer: Option<Answer>,
}

impl Journal {
    /// Opens the journal in `dir`, recovering it after a crash, or begins a new log there.
    pub fn open(dir: &Path, signer: Arc<Signer>, options: Options) -> Result<Self, OpenError> {
        let folder = Folder::lock(dir).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => OpenError::Locked,
            _ => error.into(),
        })?;
        let verifiers = options.verifiers(&signer);
        let log = recovery::open(folder, signer, &options, Timestamp::now())?;
        let head = log.head();
        let relayed = options.relayed.as_ref().filter(|it| it.log == head.name).map_or(0, |it| it.next);
        let shared = Arc::new(Shared {
            dir: dir.to_owned(),
            name: head.name.clone(),
            state: Mutex::new(State {
                active_segment: head.segment.first,
                oldest: log.oldest()?,
                confirmed: if options.await_confirmation { 0 } else { u64::MAX },
                tree: head.tree.clone(),
                checkpoint: head.checkpoint.clone(),
                verifiers,
                ..State::default()
            }),
            wake_writer: Condvar::new(),
            wake_archiver: Condvar::new(),
            grown: Condvar::new(),
            durable: AtomicU64::new(head.tree.size()),
            relayed: watch::Sender::new(relayed),
        });

        let journal = Self { shared, legacy: options.legacy, threads: Mutex::default() };
        journal.spawn("journal", move |shared| writer::write_until_closed(shared, log, options.heartbeat))?;
        journal.spawn("journal-archive", move |shared| {
            writer::archive_until_closed(shared, options.retention)
        })?;
        Ok(journal)
    }

    /// The log's name, which is in every event.
    pub fn name(&self) -> &str {
        &self.shared.name
    }

    pub fn dir(&self) -> &Path {
        &self.shared.dir
    }

    /// Queues the record's event at once, so dropping the future does not take it back, and gives the receipt
    /// when it is durable. After an error the event may still become durable; `log.resumed` then names it.
    ///
    /// A disk can hang for ever, so callers bound their wait.
    pub fn commit<T: Record>(
        &self,
        record: T,
    ) -> impl Future<Output = Result<Durable<T>, CommitError>> + use<T> {
        let queued = self.shared.submit(record.event());
        async move { Ok(Durable { seq: queued?.await.map_err(|_| CommitError::Closed)??, record }) }
    }

    /// [`Self::commit`] for threads that are not part of an async runtime.
    pub fn commit_blocking<T: Record>(&self, record: T) -> Result<Durable<T>, CommitError> {
        Ok(Durable { seq: self.shared.submit_and_wait(record.event())?, record })
    }

    /// Records an event that nobody waits for. If the journal cannot be written now, it stays in the queue.
    pub fn note(&self, event: impl Into<Body>) {
        if let Err(error) = self.shared.enqueue(event.into(), None) {
            tracing::warn!(%error, "an event about the service was not recorded");
        }
    }

    /// Later checkpoints are signed with this key.
    pub fn set_signer(&self, signer: Arc<Signer>) {
        let mut state = self.shared.state.lock();
        if !state.verifiers.contains(signer.verifier()) {
            state.verifiers.push(signer.verifier().clone());
        }
        state.new_signer = Some(signer);
    }

    /// How far files of format 1 are trusted at this start. It holds for the node's other files too.
    pub fn legacy(&self) -> Legacy {
        self.legacy
    }

    /// The newest durable `log.checkpoint` event, from memory.
    pub fn newest_checkpoint(&self) -> Option<Arc<[u8]>> {
        self.shared.state.lock().checkpoint.clone()
    }

    pub fn status(&self) -> Status {
        let (durable, relayed) = (self.shared.durable(), *self.shared.relayed.borrow());
        let state = self.shared.state.lock();
        Status {
            durable,
            relayed,
            fault: state.fault(Room::Plenty),
            syncs: state.syncs,
            time_syncing: state.time_syncing,
        }
    }

    /// The number of durable events that are not relayed yet.
    pub fn backlog(&self) -> u64 {
        self.shared.durable().saturating_sub(*self.shared.relayed.borrow())
    }

    /// The room left on the journal's file system.
    pub fn free_bytes(&self) -> io::Result<u64> {
        let stats = rustix::fs::statvfs(self.dir())?;
        Ok(stats.f_bavail.saturating_mul(stats.f_frsize))
    }

    /// Follows the durable events from `seq` on.
    pub fn reader(&self, seq: u64) -> Reader {
        Reader::new(self.dir(), seq).following_writer(&self.shared)
    }

    /// Blocks until more than `size` events are durable, or for `timeout`.
    pub fn wait_beyond(&self, size: u64, timeout: Duration) {
        let mut state = self.shared.state.lock();
        self.shared.grown.wait_while_for(&mut state, |_| self.shared.durable() <= size, timeout);
    }

    /// The relay's report that another system holds every event before `next`.
    pub fn set_relayed(&self, next: u64) {
        self.shared.relayed.send_replace(next);
    }

    /// The relay's report that it has just seen the other system still hold the events before `next`.
    pub fn confirm_relayed(&self, next: u64) {
        if std::mem::replace(&mut self.shared.state.lock().confirmed, next) == 0 {
            self.shared.wake_archiver.notify_one();
        }
    }

    /// Waits, with no limit of its own, until the receipt's event is relayed.
    pub async fn relayed(&self, seq: u64) {
        // The sender lives as long as `self`.
        let _ = self.shared.relayed.subscribe().wait_for(|&next| next > seq).await;
    }

    /// Writes what is queued, a stop event and a last checkpoint. Reading still works afterwards.
    pub fn close(&self) -> Result<(), CommitError> {
        self.shared.state.lock().closing = true;
        self.shared.wake_writer.notify_one();
        self.shared.wake_archiver.notify_one();
        for thread in self.threads.lock().drain(..) {
            thread.join().map_err(|_| CommitError::Closed)?;
        }
        self.shared
            .state
            .lock()
            .fault(Room::LastOfReserve)
            .map_or(Ok(()), |fault| Err(CommitError::Unavailable(fault)))
    }

    fn spawn(&self, name: &str, work: impl FnOnce(&Shared) + Send + 'static) -> io::Result<()> {
        let shared = Arc::clone(&self.shared);
        self.threads.lock().push(thread::Builder::new().name(name.into()).spawn(move || work(&shared))?);
        Ok(())
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        // The writer has logged any fault.
        let _ = self.close();
    }
}

impl Shared {
    pub(crate) fn durable(&self) -> u64 {
        self.durable.load(Ordering::Acquire)
    }

    pub(crate) fn submit_and_wait(&self, event: Body) -> Result<u64, CommitError> {
        self.submit(event)?.blocking_recv().map_err(|_| CommitError::Closed)?
    }

    fn submit(&self, event: Body) -> Result<oneshot::Receiver<Result<u64, CommitError>>, CommitError> {
        let (answer, receiver) = oneshot::channel();
        self.enqueue(event, Some(answer)).map(|()| receiver)
    }

    fn enqueue(&self, event: Body, answer: Option<Answer>) -> Result<(), CommitError> {
        let needs = Room::needed_by(&event);
        let draft = Draft::new(event).ok_or(CommitError::TooLong)?;
        let mut state = self.state.lock();
        if state.closing {
            return Err(CommitError::Closed);
        }
        if let Some(fault) = state.fault(needs).filter(|_| answer.is_some()) {
            state.refused += 1;
            return Err(CommitError::Unavailable(fault));
        }
        if state.queue.len() >= MAX_QUEUED_EVENTS + if needs == Room::Plenty { 0 } else { RESERVED_EVENTS } {
            return Err(CommitError::Overloaded);
        }
        state.queue.push_back(Queued { draft, needs, answer });
        drop(state);
        self.wake_writer.notify_one();
        Ok(())
    }
}

impl State {
    /// Why an event that needs this much room is refused, if it is.
    fn fault(&self, needs: Room) -> Option<String> {
        let stalled =
            || self.writing_since.map(|since| since.elapsed()).filter(|waited| *waited > STALLED_AFTER);
        let describe = |waited: Duration| format!("the disk has not answered for {} s", waited.as_secs());
        let full = || (self.room < needs).then(|| DISK_FULL.to_owned());
        self.fault.clone().or_else(|| stalled().map(describe)).or_else(full)
    }
}
