//! What a node remembers across restarts. It is a fold over the node's journal; the snapshot only saves reading
//! all of it, and outlives retention.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use jiff::Timestamp;
use keytrail_access::Controls;
use keytrail_event::{Body, Control, Envelope, Event, KeysChanged};
use keytrail_files::{ReadError, Visibility};
use keytrail_journal::{Journal, Position};
use keytrail_keys::{KeyInfo, Keyring, Purpose, State};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use serde::{Deserialize, Serialize};

use crate::rules::Rules;

const FILE: &str = "state.json";
const VERSION: u32 = 1;
const MAX_SNAPSHOT_BYTES: usize = 256 << 20;

pub(crate) struct NodeState {
    controls: RwLock<Controls>,
    /// Counts the changes of `controls`.
    version: AtomicU64,
    marks: Mutex<Marks>,
    /// Held while saving, so that an older snapshot cannot replace a newer one.
    saving: Mutex<()>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Marks {
    /// The keyring's changes up to this one are in the journal.
    keyring_generation: u64,
    /// Every wrapping key that this node has had. A keyring without one of them would lose documents.
    wrapping_keys: BTreeSet<String>,
    /// The keys that it last knew as disabled or destroyed. An old backup would bring them back.
    #[serde(default)]
    barred_keys: BTreeSet<String>,
    /// What it last ran with, so that a change while it was down is recorded like any other.
    #[serde(default)]
    rules: Option<Rules>,
    /// When this node last had every control that Kafka held.
    controls_synced: Option<Timestamp>,
}

#[derive(Default, Serialize, Deserialize)]
struct Snapshot {
    version: u32,
    log: String,
    /// The first event that may be missing from it.
    next: u64,
    #[serde(flatten)]
    marks: Marks,
    controls: Vec<Control>,
}

impl NodeState {
    pub(crate) fn load(journal: &Journal) -> io::Result<Self> {
        let Snapshot { log, next, mut marks, controls: saved, .. } = read_snapshot(journal.dir())?;
        let (mut controls, now) = (Controls::default(), Timestamp::now());
        saved.into_iter().for_each(|control| controls.apply(control, now));

        // A snapshot that was carried over to a new log still holds.
        let mut reader = journal.reader(if log == journal.name() { next } else { 0 });
        while let Some(batch) = reader.next_batch()? {
            if batch.damaged {
                return Err(io::Error::other(format!(
                    "event {} is damaged, and could be a block; run `keytrail log verify`",
                    batch.first
                )));
            }
            let matters = |line: &&[u8]| {
                Envelope::parse(line).is_ok_and(|it| matches!(&*it.kind, "control.applied" | "keys.changed"))
            };
            for event in batch.events().filter(matters).flat_map(Event::parse) {
                match event.body {
                    Body::Control(control) => controls.apply(control, now),
                    Body::KeysChanged(change) => marks.note(&change),
                    _ => {}
                }
            }
        }
        Ok(Self {
            controls: RwLock::new(controls),
            version: AtomicU64::new(0),
            marks: Mutex::new(marks),
            saving: Mutex::default(),
        })
    }

    pub(crate) fn save(&self, journal: &Journal) -> io::Result<()> {
        let _turn = self.saving.lock();
        // Read first: whatever is durable by now is in the state that is read after it.
        let next = journal.status().durable;
        let controls = self.controls().all(Timestamp::now()).cloned().collect();
        let snapshot = Snapshot {
            version: VERSION,
            log: journal.name().to_owned(),
            next,
            marks: self.marks.lock().clone(),
            controls,
        };
        keytrail_files::replace(&journal.dir().join(FILE), &serde_json::to_vec(&snapshot)?, Visibility::Group)
    }

    pub(crate) fn controls(&self) -> RwLockReadGuard<'_, Controls> {
        self.controls.read()
    }

    /// Puts a control in force, unless it changes nothing. `record` runs before any decision can see it.
    pub(crate) fn apply(&self, control: Control, record: impl FnOnce(&Control)) -> bool {
        let (mut controls, now) = (self.controls.write(), Timestamp::now());
        let is_news = controls.is_news(&control, now);
        if is_news {
            record(&control);
            controls.apply(control, now);
            self.version.fetch_add(1, Ordering::Release);
        }
        is_news
    }

    pub(crate) fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    pub(crate) fn synced(&self) -> Option<Timestamp> {
        self.marks.lock().controls_synced
    }

    /// Returns whether it is the first time.
    pub(crate) fn set_synced(&self) -> bool {
        self.marks.lock().controls_synced.replace(Timestamp::now()).is_none()
    }

    pub(crate) fn keyring_generation(&self) -> u64 {
        self.marks.lock().keyring_generation
    }

    pub(crate) fn note_key_change(&self, change: &KeysChanged) {
        self.marks.lock().note(change);
    }

    pub(crate) fn setback_by(&self, ring: &Keyring) -> Option<String> {
        self.marks.lock().setback_by(ring)
    }

    /// Returns the ones before.
    pub(crate) fn replace_rules(&self, rules: Rules) -> Option<Rules> {
        self.marks.lock().rules.replace(rules)
    }

    /// Takes `ring` as the keyring to hold later ones to. If it is of another lineage, all its history is news.
    pub(crate) fn adopt(&self, ring: &Keyring, is_other_lineage: bool) {
        let mut marks = self.marks.lock();
        marks.wrapping_keys = wrapping_keys(ring);
        marks.barred_keys = ring.keys().filter(is_barred).map(|key| key.id).collect();
        marks.keyring_generation = if is_other_lineage { 0 } else { marks.keyring_generation };
    }
}

impl Marks {
    /// What starting with `ring` would undo, if anything.
    fn setback_by(&self, ring: &Keyring) -> Option<String> {
        let is_enabled = |id: &String| {
            let mut news = ring.history().iter().skip(self.keyring_generation as usize);
            news.any(|change| change.action == "enabled" && change.key_id.as_ref() == Some(id))
        };
        let accepted = ring.keys().filter(|key| !is_barred(key)).map(|key| key.id);
        let revived: Vec<_> =
            accepted.filter(|id| self.barred_keys.contains(id) && !is_enabled(id)).collect();
        let lost: Vec<_> = self.wrapping_keys.difference(&wrapping_keys(ring)).cloned().collect();
        let setbacks = [
            (lost, "lacks the wrapping keys", "which this node has had, so what they wrapped would not open"),
            (
                revived,
                "accepts the keys",
                "which this node has seen disabled; `keytrail keys disable` ends them again",
            ),
        ];
        let setbacks = setbacks.into_iter().filter(|(ids, ..)| !ids.is_empty());
        let setbacks: Vec<_> =
            setbacks.map(|(ids, what, why)| format!("{what} {}, {why}", ids.join(", "))).collect();
        (!setbacks.is_empty()).then(|| format!("the keyring {}", setbacks.join(". It also ")))
    }

    fn note(&mut self, change: &KeysChanged) {
        self.keyring_generation = change.generation;
        self.wrapping_keys
            .extend(change.key_id.clone().filter(|_| change.purpose.as_deref() == Some("wrapping")));
        match (&*change.action, &change.key_id) {
            ("disabled", Some(id)) => drop(self.barred_keys.insert(id.clone())),
            ("enabled", Some(id)) => drop(self.barred_keys.remove(id)),
            _ => {}
        }
    }
}

fn wrapping_keys(ring: &Keyring) -> BTreeSet<String> {
    ring.keys().filter(|key| key.purpose == Purpose::Wrapping).map(|key| key.id).collect()
}

fn is_barred(key: &KeyInfo) -> bool {
    matches!(key.state, State::Disabled | State::Destroyed)
}

pub(crate) fn refuse_setback(setback: &str) -> String {
    format!(
        "{setback}. Restore the newest keyring or, if it is gone for good, start once with --accept-lost-keys"
    )
}

/// Holds `ring` to the node's last snapshot, and gives how far its log had come by then. It changes nothing.
///
/// An old keyring also fails to open the journal, whose message would send the operator the wrong way.
pub fn check_snapshot(journal_dir: &Path, ring: &Keyring, accept_lost_keys: bool) -> io::Result<Position> {
    let Snapshot { log, next, marks, .. } = read_snapshot(journal_dir)?;
    match marks.setback_by(ring).filter(|_| !accept_lost_keys) {
        Some(setback) => Err(io::Error::other(refuse_setback(&setback))),
        None => Ok(Position { log, next }),
    }
}

fn read_snapshot(journal_dir: &Path) -> io::Result<Snapshot> {
    let path = journal_dir.join(FILE);
    let text = match keytrail_files::read_text(&path, MAX_SNAPSHOT_BYTES) {
        Err(ReadError::Io { error, .. }) if error.kind() == ErrorKind::NotFound => {
            return Ok(Snapshot::default());
        }
        text => text.map_err(io::Error::other)?,
    };
    let problem = match serde_json::from_str(&text) {
        Ok(snapshot @ Snapshot { version: VERSION, .. }) => return Ok(snapshot),
        Ok(_) => "is from a later release of Keytrail; upgrade",
        Err(_) => "is damaged; remove it, and it is rebuilt from the events that the journal still holds",
    };
    Err(io::Error::other(format!("{} {problem}", path.display())))
}
