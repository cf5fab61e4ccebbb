use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use keytrail_event::Control;
use serde::Deserialize;
use serde_json::json;

use crate::app::App;
use crate::peers::Status;

const RETRY_SAVE_AFTER: Duration = Duration::from_millis(250);
const ANNOUNCE_STOP_FOR: Duration = Duration::from_secs(1);

/// How controls pass between this node and a carrier that nobody has to trust.
///
/// A record is `1 <HMAC in hex> <control in JSON>`. The HMAC covers the JSON. A node's status travels as the
/// member `node` of a control that ended long ago, which the first release therefore passes over in silence.
pub struct ControlLink(pub(crate) Arc<App>);

#[derive(Deserialize)]
struct Carried {
    #[serde(flatten)]
    control: Control,
    node: Option<Status>,
}

impl ControlLink {
    /// Applies a record from the carrier. Gives its id if the record is genuine.
    pub fn receive(&self, record: &[u8]) -> Option<String> {
        let Self(app) = self;
        let Some(Carried { control, node }) = self.open(record) else {
            let ignored = app.ignored_controls.fetch_add(1, Ordering::Relaxed) + 1;
            if ignored.is_power_of_two() {
                tracing::warn!(
                    ignored,
                    "a control is forged, or under a key that this node lacks or has disabled"
                );
            }
            return None;
        };
        let id = control.id.clone();
        match node {
            Some(status) => self.hear(status),
            None => {
                self.apply(control);
                app.state.peers.lock().note_received(id.clone());
            }
        }
        Some(id)
    }

    /// The id and record of each control and status that this node has and `carried` lacks.
    pub fn missing_from(&self, carried: &HashSet<String>) -> Vec<(String, Vec<u8>)> {
        let Self(app) = self;
        let now = Timestamp::now();
        let controls = app.state.controls();
        let missing = controls.all(now).filter(|control| !carried.contains(&control.id));
        let mut records: Vec<_> = missing.map(|control| self.seal(&control.id, json!(control))).collect();
        let unsaid = app.state.peers.lock().unsaid(&controls, carried, now);
        drop(controls);

        let Some(mut ids) = unsaid else { return records };
        if !ids.is_empty() && !app.save_state() {
            // What a restart could lose is not confirmed.
            ids.clear();
            thread::sleep(RETRY_SAVE_AFTER);
            app.state.note_change();
            if app.state.peers.lock().is_announced(carried) {
                return records;
            }
        }
        let controls = app.state.controls();
        for status in app.state.peers.lock().say(&ids, &controls, now) {
            let (id, never) = (status.id(), Timestamp::UNIX_EPOCH);
            let control = json!({
                "id": id, "issued": never, "until": never, "action": "node_status", "operator": "", "node": status,
            });
            records.push(self.seal(&id, control));
        }
        records
    }

    /// Tells the other nodes that this one has stopped. It waits a second at most.
    pub fn announce_stop(&self) {
        let state = &self.0.state;
        state.peers.lock().set_stopped();
        state.note_change();
        let deadline = Instant::now() + ANNOUNCE_STOP_FOR;
        while state.freshness.age().is_some()
            && !state.peers.lock().is_stop_heard()
            && Instant::now() < deadline
        {
            thread::sleep(Duration::from_millis(5));
        }
    }

    /// Changes whenever this node may have something new to publish.
    pub fn version(&self) -> u64 {
        self.0.state.version()
    }

    /// Changes when the keys for controls may have. Records that were not genuine could be now, and the reverse.
    pub fn keys_generation(&self) -> u64 {
        self.0.keys.load().ring.generation()
    }

    /// The carrier has nothing more, as of now.
    pub fn caught_up(&self) {
        self.caught_up_as_of(Instant::now());
    }

    /// Every record that the carrier held at `moment` has been received.
    pub fn caught_up_as_of(&self, moment: Instant) {
        let is_first = self.0.state.freshness.age().is_none();
        self.0.state.set_synced(moment);
        if is_first {
            self.0.save_state();
        }
    }

    fn apply(&self, control: Control) {
        let Self(app) = self;
        let durable = app.journal.status().durable;
        if app.state.apply(control.clone(), |news| app.journal.note(news.clone())) {
            // Catching up must not outrun the journal's queue.
            if app.journal.status().fault.is_none() {
                app.journal.wait_beyond(durable, Duration::from_secs(1));
            }
        } else if !app.state.controls().holds(&control)
            && Timestamp::now().duration_since(control.issued).as_mins() < 10
        {
            app.state.peers.lock().note_passing(control.id);
            app.state.note_change();
        }
    }

    fn hear(&self, status: Status) {
        let state = &self.0.state;
        let is_new_node = state.peers.lock().hear(status, Timestamp::now());
        // Those that the catch-up finds are saved together at its end.
        if is_new_node && state.freshness.age().is_some() {
            self.0.save_state();
        }
    }

    fn seal(&self, id: &str, control: serde_json::Value) -> (String, Vec<u8>) {
        let json = control.to_string();
        let tag = hex::encode(self.0.keys.load().ring.sign_control(json.as_bytes()));
        (id.to_owned(), format!("1 {tag} {json}").into())
    }

    fn open(&self, record: &[u8]) -> Option<Carried> {
        let (tag, json) = str::from_utf8(record).ok()?.strip_prefix("1 ")?.split_once(' ')?;
        let is_genuine = self.0.keys.load().ring.is_signed_control(json.as_bytes(), &hex::decode(tag).ok()?);
        is_genuine.then(|| serde_json::from_str(json).ok())?
    }
}
