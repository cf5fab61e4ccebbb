//! The types of event, and the fields of every type but [`Decision`].

use std::net::IpAddr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::Decision;

pub(crate) const ADMIN_CALL: &str = "admin.call";

macro_rules! bodies {
    ($($variant:ident($fields:ty) = $kind:literal,)*) => {
        /// What an event says, by its `type`.
        #[derive(Clone, Debug, PartialEq)]
        #[non_exhaustive]
        pub enum Body {
            $($variant($fields),)*
            /// Only for writing. It is read back as an [`AdminCall`], and an event's `root_token_id`.
            OperatorCall(OperatorCall),
            /// A type that this release does not know. Readers keep such events.
            Unknown(String),
        }

        impl Body {
            /// Every `type` that this release writes.
            pub const KINDS: &[&str] = &[$($kind,)*];

            /// The event's `type`.
            pub fn kind(&self) -> &str {
                match self {
                    $(Self::$variant(_) => $kind,)*
                    Self::OperatorCall(_) => ADMIN_CALL,
                    Self::Unknown(kind) => kind,
                }
            }

            pub(crate) fn read(kind: &str, line: &[u8]) -> serde_json::Result<Self> {
                match kind {
                    $($kind => serde_json::from_slice(line).map(Self::$variant),)*
                    _ => Ok(Self::Unknown(kind.to_owned())),
                }
            }

            pub(crate) fn write(&self, out: &mut Vec<u8>) -> serde_json::Result<()> {
                #[derive(Serialize)]
                struct Typed<'a, T> {
                    r#type: &'a str,
                    #[serde(flatten)]
                    fields: T,
                }
                match self {
                    $(Self::$variant(fields) => serde_json::to_writer(out, &Typed { r#type: $kind, fields }),)*
                    Self::OperatorCall(fields) => serde_json::to_writer(out, &Typed { r#type: ADMIN_CALL, fields }),
                    Self::Unknown(kind) => serde_json::to_writer(out, &Typed { r#type: kind, fields: () }),
                }
            }
        }

        $(impl From<$fields> for Body {
            fn from(fields: $fields) -> Self {
                Self::$variant(fields)
            }
        })*
    };
}

bodies! {
    Decision(Box<Decision>) = "decision",
    Withheld(Withheld) = "release.withheld",
    MigrationRequested(MigrationRequested) = "migration.requested",
    Summarised(Summarised) = "requests.summarised",
    Checkpoint(Checkpoint) = "log.checkpoint",
    Recovered(Recovered) = "log.recovered",
    Resumed(Resumed) = "log.resumed",
    Pruned(Pruned) = "log.pruned",
    Quarantined(Quarantined) = "log.quarantined",
    Upgraded(Upgraded) = "log.upgraded",
    StateRebuilt(StateRebuilt) = "state.rebuilt",
    ClockStepped(ClockStepped) = "clock.stepped",
    Started(Started) = "service.started",
    Stopped(Stopped) = "service.stopped",
    DependencyFailed(DependencyFailed) = "dependency.failed",
    DependencyRestored(DependencyRestored) = "dependency.restored",
    PolicyChanged(PolicyChanged) = "policy.changed",
    PolicyRejected(PolicyRejected) = "policy.rejected",
    ConfigChanged(ConfigChanged) = "config.changed",
    ConfigRejected(ConfigRejected) = "config.rejected",
    KeysChanged(KeysChanged) = "keys.changed",
    KeySetChanged(KeySetChanged) = "key_set.changed",
    AdminCall(AdminCall) = "admin.call",
    Control(Control) = "control.applied",
    TrailRead(TrailRead) = "trail.read",
    FindingTriaged(FindingTriaged) = "finding.triaged",
    CheckpointsRecorded(CheckpointsRecorded) = "checkpoints.recorded",
}

impl Body {
    pub const CHECKPOINT: &str = "log.checkpoint";
}

impl From<Decision> for Body {
    fn from(decision: Decision) -> Self {
        Self::Decision(Box::new(decision))
    }
}

/// A decision was recorded as allowed, but its caller got an error and no key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Withheld {
    pub request_id: String,
    pub failure: crate::Cause,
}

/// A `rewrap` is about to send another key service a signed token that asks for a key. The decision with the
/// same `request_id` follows, unless the node dies first.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MigrationRequested {
    pub request_id: String,
    /// The key service that gets the token.
    pub peer: String,
    /// The one resource that the token is good for.
    pub resource_name: String,
    /// Whom Google authorized.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_ip: Option<IpAddr>,
}

impl MigrationRequested {
    /// The announcement of the `rewrap` that `decision` describes.
    pub fn of(decision: &Decision) -> Self {
        Self {
            request_id: decision.request_id.clone().unwrap_or_default(),
            peer: decision.peer.clone().unwrap_or_default(),
            resource_name: decision.resource_name.clone().unwrap_or_default(),
            email: decision.email.clone(),
            client_ip: decision.client_ip,
        }
    }
}

/// Requests that were counted instead of recorded one by one. None of them released a key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summarised {
    pub since: Timestamp,
    pub total: u64,
    /// The largest groups. They add up to `total`: the rest of each cause is in a count with no source.
    pub counts: Vec<Count>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Count {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_ip: Option<IpAddr>,
    /// Only from a token whose signature held.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
    /// A [`Cause`](crate::Cause), or `status` or `certs` for those two public methods.
    pub cause: String,
    pub count: u64,
}

/// A signed statement about all earlier events of the log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Checkpoint {
    /// A C2SP checkpoint in a signed note.
    pub note: String,
    /// Base64 subtree hashes, one for each set bit of the size, largest first.
    pub frontier: Vec<String>,
}

/// The journal was opened after a crash.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Recovered {
    /// Bytes of an unfinished write that were cut from the end.
    pub trimmed_bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trimmed_sha256: Option<String>,
    /// Events that were found after the last checkpoint. Their MACs held, unless `log.upgraded` names them too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unsigned: Option<SeqRange>,
}

/// The journal takes events again after a time in which it could not.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resumed {
    pub since: Timestamp,
    pub detail: String,
    /// Events that were turned away meanwhile. Their callers got no key.
    pub refused: u64,
    /// Events whose write failed and was completed later. Their callers got no key, whatever the events say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unreleased: Option<SeqRange>,
    /// Sealed events whose files disappeared from the node's disk.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lost: Option<SeqRange>,
}

/// Events `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SeqRange {
    pub first: u64,
    pub last: u64,
}

/// Retention is removing the events before `before` from the node's disk.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pruned {
    pub before: u64,
}

/// The journal ended with writes that the node cannot authenticate. They were moved to a file, and never signed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Quarantined {
    /// The file in the journal's directory that holds them.
    pub file: String,
    pub bytes: u64,
    pub sha256: String,
    /// The number of events that they claimed to be.
    pub records: u64,
}

/// The journal went from a format without MACs to one with them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Upgraded {
    pub from: u32,
    pub to: u32,
    /// Events that neither a checkpoint nor a MAC vouched for, and that were taken on trust.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unauthenticated: Option<SeqRange>,
}

/// The node's state snapshot was missing or not authentic, so the state was rebuilt from the journal.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StateRebuilt {
    pub detail: String,
    /// The first event that the journal still held. Controls from before it are back only if Kafka has them.
    pub from: u64,
    /// The file in the journal's directory that holds the rejected snapshot.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
}

/// The auditor put the nodes' newest checkpoints into its own log, which is the one that witnesses cosign.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CheckpointsRecorded {
    /// C2SP checkpoints in signed notes, one for each log that has grown since it was last recorded.
    pub checkpoints: Vec<String>,
}

/// This event's time is earlier than that of the one before, which is `from`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClockStepped {
    pub from: Timestamp,
}

/// A process began to write to this log.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Started {
    pub version: String,
    /// The digest of the settings: those that all nodes share, a hyphen, and this node's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub config: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<String>,
    /// The wrapping key for new blobs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_created: Option<Timestamp>,
}

/// A clean shutdown. Only a checkpoint follows, until the next start.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stopped {}

/// Kafka or an issuer's key set cannot be reached.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DependencyFailed {
    pub dependency: String,
    pub detail: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DependencyRestored {
    pub dependency: String,
}

/// Another perimeter policy is in force. Both fields are digests.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PolicyChanged {
    pub policy: String,
    pub previous: String,
}

/// The policy file changed and is broken. The policy with digest `policy` stays in force.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PolicyRejected {
    pub policy: String,
    pub detail: String,
}

/// Somebody read or exported the trail through the auditor.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TrailRead {
    pub operator: String,
    /// Such as `search` or `report`.
    pub action: String,
    /// What was asked for.
    pub query: String,
}

/// Somebody gave a verdict on a finding.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FindingTriaged {
    pub operator: String,
    pub finding: String,
    pub state: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// The finding's revision when it was judged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revision: Option<u32>,
}

/// The keyring changed. Each node records each change once, when it first loads a keyring that has it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeysChanged {
    /// Counts the keyring's changes, so it is the same on every node.
    pub generation: u64,
    /// When the change was made.
    pub at: Timestamp,
    /// `staged`, `activated`, `disabled`, `enabled`, `destroyed`, `root_added` or `root_replaced`.
    pub action: String,
    /// `wrapping`, `checkpoint`, `token`, `operator` or `control`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub purpose: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_id: Option<String>,
    /// The system account that ran the command, as it says itself.
    pub operator: String,
}

/// The signing keys that an issuer publishes in its JWKS changed. A key that was replaced under the same `kid`
/// is in both lists.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KeySetChanged {
    pub issuer: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub added: Vec<IssuerKey>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub removed: Vec<IssuerKey>,
}

impl KeySetChanged {
    /// A change with empty lists.
    pub fn new(issuer: String) -> Self {
        Self { issuer, added: Vec::new(), removed: Vec::new() }
    }
}

/// One public key of a token issuer.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct IssuerKey {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kid: Option<String>,
    /// Its SHA-256 JWK thumbprint (RFC 7638), in base64url.
    pub thumbprint: String,
}

impl IssuerKey {
    /// A long `kid` is cut as in a decision.
    pub fn new(kid: Option<&str>, thumbprint: String) -> Self {
        Self { kid: kid.map(|kid| crate::clip(kid, 64)), thumbprint }
    }

    /// What a decision calls the key: its `kid` or, if it has none, its thumbprint.
    pub fn name(&self) -> &str {
        self.kid.as_deref().unwrap_or(&self.thumbprint)
    }
}

/// Other settings are in force. `config` and `previous` are digests.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ConfigChanged {
    pub config: String,
    pub previous: String,
    /// The values that came and went, each as `key: value`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub added: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub removed: Vec<String>,
}

/// A file changed and was not taken. What was loaded before stays in force.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ConfigRejected {
    /// `configuration`, `keyring` or `certificate`.
    pub file: String,
    pub detail: String,
}

/// A call to the admin API.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AdminCall {
    pub request_id: String,
    pub action: String,
    pub outcome: crate::Outcome,
    pub status: u16,
    /// Only from a token whose signature held.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operator: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_ip: Option<IpAddr>,
}

/// An [`AdminCall`], with the id of its token's first block. Revoking that id ends every copy of the token.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct OperatorCall {
    #[serde(flatten)]
    pub call: AdminCall,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub root_token_id: Option<String>,
}

impl AdminCall {
    /// The event to record.
    pub fn with_root_token(self, root_token_id: Option<String>) -> Body {
        Body::OperatorCall(OperatorCall { call: self, root_token_id })
    }
}

/// An operator's order took effect on this node. Of two orders about one target, the later `issued` wins.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Control {
    /// The same on every node.
    pub id: String,
    pub issued: Timestamp,
    pub action: crate::ControlAction,
    /// An address, a resource name or a token's id, as the action has it. Empty for a lockdown.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub target: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<Timestamp>,
    pub operator: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub reason: String,
    /// For an approval: the ids of the operator's token, and `key:` and that of the key which signed it. It is void
    /// once one of them is revoked, or that key is disabled.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub token_ids: Vec<String>,
}
