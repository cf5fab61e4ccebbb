//! What a node remembers across restarts. It is a fold over the node's journal; the snapshot only saves reading
//! all of it, and outlives retention.
//!
//! Nothing from the disk takes effect unless a key vouches for it: the snapshot by its MAC, and events by the
//! journal's tree. A snapshot that is not authentic can at most stop the start.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use jiff::Timestamp;
use keytrail_access::Controls;
use keytrail_access::operator::OperatorKeys;
use keytrail_event::{Body, Control, KeysChanged, StateRebuilt};
use keytrail_journal::{Journal, Legacy, Position};
use keytrail_keys::{KeyInfo, Keyring, Purpose, State};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use serde::{Deserialize, Serialize};

use crate::freshness::Freshness;
use crate::peers::{Peer, Peers};
use crate::rules::Rules;
use crate::snapshot::{self, Provenance, Snapshot};

pub(crate) struct NodeState {
    controls: RwLock<Controls>,
    /// Counts the changes of `controls`.
    version: AtomicU64,
    marks: Mutex<Marks>,
    /// Taken after `controls`, where both are.
    pub(crate) peers: Mutex<Peers>,
    pub(crate) freshness: Freshness,
    /// Held while saving, so that an older snapshot cannot replace a newer one.
    saving: Mutex<()>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Marks {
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
    /// The deployment's nodes, by log.
    #[serde(default)]
    peers: BTreeMap<String, Peer>,
}

impl NodeState {
    /// `host` is how other nodes show this one to people.
    pub(crate) fn load(journal: &Journal, ring: &Keyring, host: String) -> io::Result<Self> {
        let (found, provenance) = Snapshot::read(journal.dir(), ring)?;
        let is_of_this_log = found.log == journal.name();
        let has_trusted_format = match provenance {
            Provenance::Authentic => true,
            Provenance::Legacy => journal.legacy() == Legacy::Accept && is_of_this_log,
            Provenance::Missing | Provenance::Forged => false,
        };
        let from = if has_trusted_format && is_of_this_log { found.next } else { 0 };
        let replayed = journal.replay(from, &["control.applied", "keys.changed", "service.started"]);
        let replayed = replayed.map_err(|error| {
            io::Error::other(format!(
                "in the journal, {error}. One could be a block; run `keytrail log verify`"
            ))
        })?;
        let is_partial = replayed.first > from;
        let has_run = replayed.events.iter().any(|event| matches!(event.body, Body::Started(_)));

        // Another log's snapshot is carried over at a new log's first start. Later, it was put there.
        let is_trusted = has_trusted_format && (is_of_this_log || !(has_run || is_partial));
        let (saved, ignored) =
            if is_trusted { (found, Vec::new()) } else { (Snapshot::default(), found.controls) };
        let mut marks = saved.marks;
        let mut controls = Controls::default();
        let now = Timestamp::now();
        saved.controls.into_iter().for_each(|control| controls.apply(control, now));
        let mut on_record = HashSet::new();
        for event in replayed.events {
            match event.body {
                Body::Control(control) => {
                    on_record.insert(control.id.clone());
                    controls.apply(control, now);
                }
                Body::KeysChanged(change) => marks.note(&change),
                _ => {}
            }
        }

        let drops_a_control = ignored.iter().any(|control| controls.is_news(control, now));
        let (detail, keeps_file) = match provenance {
            Provenance::Forged => ("its MAC does not hold under this keyring", true),
            Provenance::Legacy if !is_trusted && journal.legacy() == Legacy::Quarantine => {
                ("it has format 1, which has no MAC, although this node has been upgraded", true)
            }
            Provenance::Legacy if !is_trusted && drops_a_control => {
                ("it has format 1, which has no MAC, and holds controls that no event gives", true)
            }
            Provenance::Authentic if !is_trusted => ("it is of another log", drops_a_control),
            Provenance::Missing if has_run || is_partial => ("it was missing", false),
            _ if is_partial => {
                ("the journal no longer holds all the events that an authentic one would lack", false)
            }
            _ => ("", false),
        };
        if !detail.is_empty() {
            record_rebuild(journal, detail, replayed.first, keeps_file)?;
        }
        if !is_of_this_log {
            restate(journal, controls.all(now).filter(|control| !on_record.contains(&control.id)))?;
        }
        hold_to_keys(&mut controls, ring);
        Ok(Self {
            peers: Mutex::new(Peers::new(journal.name(), host, std::mem::take(&mut marks.peers))),
            freshness: Freshness::new(),
            controls: RwLock::new(controls),
            version: AtomicU64::new(0),
            marks: Mutex::new(marks),
            saving: Mutex::default(),
        })
    }

    pub(crate) fn save(&self, journal: &Journal, ring: &Keyring) -> io::Result<()> {
        let _turn = self.saving.lock();
        // Read first: whatever is durable by now is in the state that is read after it.
        let next = journal.status().durable;
        let controls = self.controls().all(Timestamp::now()).cloned().collect();
        let peers = self.peers.lock().saved();
        let marks = Marks { peers, ..self.marks.lock().clone() };
        Snapshot::new(journal.name(), next, marks, controls).write(journal.dir(), ring)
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
            self.note_change();
        }
        is_news
    }

    /// Has the exchange look for something to publish.
    pub(crate) fn note_change(&self) {
        self.version.fetch_add(1, Ordering::Release);
    }

    pub(crate) fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    pub(crate) fn synced(&self) -> Option<Timestamp> {
        self.marks.lock().controls_synced
    }

    pub(crate) fn set_synced(&self, moment: Instant) {
        self.freshness.confirm(moment);
        self.marks.lock().controls_synced = Some(Timestamp::now());
    }

    /// Voids the approvals whose tokens `ring` no longer accepts.
    pub(crate) fn hold_to_keys(&self, ring: &Keyring) {
        hold_to_keys(&mut self.controls.write(), ring);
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

    pub(crate) fn with_rules<T>(&self, edit: impl FnOnce(&mut Option<Rules>) -> T) -> T {
        edit(&mut self.marks.lock().rules)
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

fn hold_to_keys(controls: &mut Controls, ring: &Keyring) {
    let disabled = ring.keys().filter(|key| key.purpose == Purpose::Operator && is_barred(key));
    let last_disabled = disabled.map(|key| key.since).max();
    let is_enabling = |it: &&KeysChanged| it.action == "enabled" && it.purpose.as_deref() == Some("operator");
    let last_enabled = ring.history().iter().rfind(is_enabling).map(|change| change.at);
    let accepted = OperatorKeys::from_ed25519(&ring.operator_public_keys());
    controls.set_operator_keys(&accepted, last_disabled, last_enabled);
}

/// Puts controls that were carried over from an earlier log on record in this one.
fn restate<'a>(journal: &Journal, controls: impl Iterator<Item = &'a Control>) -> io::Result<()> {
    const PER_SYNC: usize = 1000;
    for controls in controls.collect::<Vec<_>>().chunks(PER_SYNC) {
        let Some((&last, others)) = controls.split_last() else { continue };
        others.iter().for_each(|&control| journal.note(control.clone()));
        drop(journal.commit_blocking(Body::from(last.clone())).map_err(io::Error::other)?);
    }
    Ok(())
}

/// Records that the snapshot was not used, and then moves it aside as evidence if `keeps_file`.
fn record_rebuild(journal: &Journal, detail: &str, from: u64, keeps_file: bool) -> io::Result<()> {
    tracing::error!(detail, from, "{} was not used; the state is rebuilt from the journal", snapshot::FILE);
    let file = keeps_file.then(|| format!("{}.rejected-{}", snapshot::FILE, journal.status().durable));
    let event = StateRebuilt { detail: detail.into(), from, file: file.clone() };
    drop(journal.commit_blocking(Body::from(event)).map_err(io::Error::other)?);
    file.map_or(Ok(()), |file| std::fs::rename(journal.dir().join(snapshot::FILE), journal.dir().join(file)))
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
/// An old keyring also fails to open the journal, whose message would send the operator the wrong way. It
/// may also lack the key of the snapshot's MAC, so that is not asked for: nothing here can do more than refuse.
pub fn check_snapshot(journal_dir: &Path, ring: &Keyring, accept_lost_keys: bool) -> io::Result<Position> {
    let (Snapshot { log, next, marks, .. }, _) = Snapshot::read(journal_dir, ring)?;
    match marks.setback_by(ring).filter(|_| !accept_lost_keys) {
        Some(setback) => Err(io::Error::other(refuse_setback(&setback))),
        None => Ok(Position { log, next }),
    }
}
