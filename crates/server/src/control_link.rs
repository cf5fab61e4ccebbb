use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use jiff::Timestamp;
use keytrail_event::Control;

use crate::app::App;

/// How controls pass between this node and a carrier that nobody has to trust.
///
/// A record is `1 <HMAC in hex> <control in JSON>`. The HMAC covers the JSON.
pub struct ControlLink(pub(crate) Arc<App>);

impl ControlLink {
    /// Applies a record from the carrier. Gives the control's id if the record is genuine.
    pub fn receive(&self, record: &[u8]) -> Option<String> {
        let Self(app) = self;
        let Some(control) = self.open(record) else {
            let ignored = app.ignored_controls.fetch_add(1, Ordering::Relaxed) + 1;
            if ignored.is_power_of_two() {
                tracing::warn!(
                    ignored,
                    "a control is forged, or under a key that this node lacks or has disabled"
                );
            }
            return None;
        };
        let (id, durable) = (control.id.clone(), app.journal.status().durable);
        if app.state.apply(control, |news| app.journal.note(news.clone())) {
            // Catching up must not outrun the journal's queue.
            app.journal.wait_beyond(durable, Duration::from_secs(1));
        }
        Some(id)
    }

    /// The id and record of each control that this node has and `carried` lacks.
    pub fn missing_from(&self, carried: &HashSet<String>) -> Vec<(String, Vec<u8>)> {
        let (keys, controls) = (self.0.keys.load(), self.0.state.controls());
        let sign = |control: &Control| {
            let json = serde_json::to_string(control).ok()?;
            Some((
                control.id.clone(),
                format!("1 {} {json}", hex::encode(keys.ring.sign_control(json.as_bytes()))).into(),
            ))
        };
        controls
            .all(Timestamp::now())
            .filter(|control| !carried.contains(&control.id))
            .filter_map(sign)
            .collect()
    }

    /// Changes whenever this node's controls do.
    pub fn version(&self) -> u64 {
        self.0.state.version()
    }

    /// Changes when the keys for controls may have. Records that were not genuine could be now, and the reverse.
    pub fn keys_generation(&self) -> u64 {
        self.0.keys.load().ring.generation()
    }

    /// The carrier has nothing more, as of now.
    pub fn caught_up(&self) {
        if self.0.state.set_synced() {
            self.0.save_state();
        }
    }

    fn open(&self, record: &[u8]) -> Option<Control> {
        let (tag, json) = str::from_utf8(record).ok()?.strip_prefix("1 ")?.split_once(' ')?;
        let is_genuine = self.0.keys.load().ring.is_signed_control(json.as_bytes(), &hex::decode(tag).ok()?);
        is_genuine.then(|| serde_json::from_str(json).ok())?
    }
}
