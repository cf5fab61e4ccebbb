//! The only way from a key to a reply.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keytrail_event::{Body, Decision, Outcome};
use keytrail_journal::{Durable, Record};
use zeroize::Zeroizing;

/// One value for a reply, which cannot be read yet.
pub struct Held(Zeroizing<String>);

impl Held {
    pub(crate) fn base64(bytes: &[u8]) -> Self {
        Self(STANDARD.encode(bytes).into())
    }

    /// Holds a signed token, whose characters need no escapes in JSON.
    pub fn token(token: Zeroizing<String>) -> Self {
        Self(token)
    }
}

/// A reply's values, tied to the event that says that they were given out.
///
/// They can be read once the journal has given its receipt:
///
/// ```
/// # use keytrail_keys::{Pending, Released};
/// fn reply(journal: &keytrail_journal::Journal, pending: Pending) -> Option<Released> {
///     Some(Released::from(journal.commit_blocking(pending).ok()?))
/// }
/// ```
///
/// Not without a receipt:
///
/// ```compile_fail
/// # use keytrail_keys::{Pending, Released};
/// fn reply(journal: &keytrail_journal::Journal, pending: Pending) -> Option<Released> {
///     Some(Released::from(pending))
/// }
/// ```
///
/// Not with the receipt for another event:
///
/// ```compile_fail
/// # use keytrail_keys::{Pending, Released};
/// fn reply(journal: &keytrail_journal::Journal, other: keytrail_event::Body) -> Option<Released> {
///     Some(Released::from(journal.commit_blocking(other).ok()?))
/// }
/// ```
///
/// And not by reaching inside:
///
/// ```compile_fail
/// # use keytrail_keys::{Pending, Released};
/// fn reply(pending: Pending) -> usize {
///     pending.fields.len()
/// }
/// ```
pub struct Pending {
    decision: Decision,
    fields: Vec<(&'static str, Held)>,
}

impl Pending {
    /// Marks `decision` as allowed, so that no value can leave under a record of a refusal.
    pub fn new(mut decision: Decision, fields: Vec<(&'static str, Held)>) -> Self {
        (decision.outcome, decision.status) = (Outcome::Allowed, Some(200));
        (decision.denial, decision.failure) = (None, None);
        Self { decision, fields }
    }
}

impl Record for Pending {
    fn event(&self) -> Body {
        self.decision.clone().into()
    }
}

/// Values whose record is on stable storage.
pub struct Released(Vec<(&'static str, Held)>);

impl From<Durable<Pending>> for Released {
    fn from(receipt: Durable<Pending>) -> Self {
        Self(receipt.into_record().fields)
    }
}

impl Released {
    /// The values as a JSON object.
    pub fn into_json(self) -> Zeroizing<Vec<u8>> {
        let room: usize = self.0.iter().map(|(name, Held(value))| name.len() + value.len() + 6).sum();
        let mut json = Zeroizing::new(Vec::with_capacity(room + 2));
        json.push(b'{');
        for (index, (name, Held(value))) in self.0.iter().enumerate() {
            let comma = if index == 0 { "" } else { "," };
            for part in [comma, "\"", name, "\":\"", value, "\""] {
                json.extend_from_slice(part.as_bytes());
            }
        }
        json.push(b'}');
        json
    }
}
