//! The relay's check that the topic still holds what it acknowledged.
//!
//! The partition's length cannot show that: another node's resend makes a new topic as long as the old one.
//! So the relay reads its own last record back. It checks an earlier cursor together with the present one, as
//! events that are sent after a loss would otherwise hide it.

use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use keytrail_event::Envelope;
use rdkafka::Message;

use crate::Settings;
use crate::cursor::Cursor;
use crate::probe::{Probe, ProbeError};

/// A probe that is not asked for this long is dropped, as nothing would drain its events.
const IDLE_AFTER: Duration = Duration::from_secs(10);
/// How soon a node that may not read the topic tries again.
const RETRY_DENIED_AFTER: Duration = Duration::from_secs(60);

/// The cursor that was confirmed last, and a later one.
pub(crate) type Cursors = [Cursor; 2];

pub(crate) enum Answer {
    /// The later cursor is confirmed too.
    Held,
    Lost,
    Unknown,
}

/// Asks on a thread of its own, so that no event waits for it.
pub(crate) struct Readback {
    questions: SyncSender<Cursors>,
    answers: Receiver<(Cursors, Answer)>,
    is_waiting: bool,
    asked_at: Instant,
}

impl Readback {
    pub(crate) fn start(settings: &Settings) -> io::Result<Self> {
        let (questions, asked) = mpsc::sync_channel::<Cursors>(1);
        let (answer, answers) = mpsc::sync_channel(1);
        let mut checker = Checker { settings: settings.clone(), probe: None, denied_at: None };
        thread::Builder::new().name("kafka-readback".into()).spawn(move || {
            loop {
                match asked.recv_timeout(IDLE_AFTER) {
                    Ok(cursors) => {
                        let verdict = checker.check(&cursors);
                        let _ = answer.send((cursors, verdict));
                    }
                    Err(RecvTimeoutError::Timeout) => checker.probe = None,
                    Err(RecvTimeoutError::Disconnected) => break,
                }
            }
        })?;
        Ok(Self { questions, answers, is_waiting: false, asked_at: Instant::now() })
    }

    /// Whether the last question has been answered, and was asked at least `age` ago.
    pub(crate) fn is_due(&self, age: Duration) -> bool {
        !self.is_waiting && self.asked_at.elapsed() >= age
    }

    pub(crate) fn ask(&mut self, cursors: Cursors) {
        self.is_waiting = self.questions.try_send(cursors).is_ok();
        self.asked_at = Instant::now();
    }

    pub(crate) fn answer(&mut self, wait: Duration) -> Option<(Cursors, Answer)> {
        let answer = self.is_waiting.then(|| self.answers.recv_timeout(wait).ok())?;
        self.is_waiting = answer.is_none();
        answer
    }
}

struct Checker {
    settings: Settings,
    probe: Option<Probe>,
    denied_at: Option<Instant>,
}

impl Checker {
    fn check(&mut self, [confirmed, latest]: &Cursors) -> Answer {
        let cursors = if confirmed == latest { vec![latest] } else { vec![confirmed, latest] };
        for cursor in cursors {
            match self.holds(cursor) {
                Ok(true) => {}
                Ok(false) => return Answer::Lost,
                Err(error) => {
                    tracing::debug!(%error, "the relay could not read its last record back");
                    // The next client reads its secrets again.
                    self.probe = None;
                    return Answer::Unknown;
                }
            }
        }
        Answer::Held
    }

    fn holds(&mut self, cursor: &Cursor) -> Result<bool, ProbeError> {
        let Some(partition) = cursor.partition.filter(|_| cursor.end_offset > 0) else { return Ok(true) };
        let probe = match &mut self.probe {
            Some(probe) => probe,
            none => none.insert(Probe::new(&self.settings)?),
        };
        let held = probe.offsets(partition)?;
        let offset = cursor.end_offset - 1;
        if !held.contains(&offset) || self.denied_at.is_some_and(|at| at.elapsed() < RETRY_DENIED_AFTER) {
            // What the topic's own retention removes is not lost.
            return Ok(offset < held.end);
        }
        let record = match probe.record_from(partition, offset) {
            Err(ProbeError::Denied) => {
                if self.denied_at.replace(Instant::now()).is_none() {
                    tracing::warn!(
                        topic = cursor.topic,
                        "this node may not read the topic, so it notices a lost topic only if that becomes \
                         shorter; allow it Read on the topic"
                    );
                }
                return Ok(true);
            }
            record => record?,
        };
        let is_later =
            Envelope::parse(record.payload().unwrap_or_default()).is_ok_and(|it| it.seq >= cursor.next);
        Ok(record.offset() == offset && record.key() == Some(cursor.log.as_bytes()) && !is_later)
    }
}
