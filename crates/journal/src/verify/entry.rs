//! What the verifier needs of one record, small enough to keep for every record of a trail.

use keytrail_event::{Body, Envelope, Event, SeqRange};

use crate::checkpoint::SignedCheckpoint;
use crate::note::Verifier;
use crate::tail::Role;
use crate::tree::{Hash, Link, Tree};

/// A record's claims. None counts until a checkpoint vouches for `leaf`.
pub(super) struct Entry {
    pub(super) leaf: Hash,
    pub(super) prev: Option<Link>,
    /// Microseconds since 1970; the largest number if it is unreadable.
    pub(super) time: i64,
    pub(super) kind: Kind,
}

pub(super) enum Kind {
    Plain(Role),
    /// The tree that a trusted key signed.
    Checkpoint(Tree),
    /// Why it is not valid.
    BadCheckpoint(String),
    Pruned {
        before: u64,
    },
    Quarantined,
    /// The events that an upgrade took on trust.
    Upgraded(SeqRange),
}

const ROLES: [Role; 4] = [Role::Decision, Role::Start, Role::Stop, Role::Other];
const NO_LINK: &str = "                      ";

impl Entry {
    pub(super) fn read(event: &Envelope<'_>, line: &[u8], leaf: Hash, trusted: &[Verifier]) -> Self {
        let kind = match &*event.kind {
            Body::CHECKPOINT => {
                open_checkpoint(line, trusted).map_or_else(Kind::BadCheckpoint, Kind::Checkpoint)
            }
            "log.pruned" | "log.quarantined" | "log.upgraded" => match Event::parse(line).map(|it| it.body) {
                Ok(Body::Pruned(pruned)) => Kind::Pruned { before: pruned.before },
                Ok(Body::Quarantined(_)) => Kind::Quarantined,
                Ok(Body::Upgraded(it)) => it.unauthenticated.map_or(Kind::Plain(Role::Other), Kind::Upgraded),
                _ => Kind::Plain(Role::Other),
            },
            _ => Kind::Plain(Role::of(event)),
        };
        let time = event.timestamp().map_or(i64::MAX, |time| time.as_microsecond());
        Self { leaf, prev: Link::parse(&event.prev), time, kind }
    }

    pub(super) fn signed_tree(&self) -> Option<&Tree> {
        if let Kind::Checkpoint(tree) = &self.kind { Some(tree) } else { None }
    }

    /// The form in the temporary file: the leaf, the link, the time, a byte for the kind, and the kind's fields.
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.leaf);
        out.extend_from_slice(self.prev.as_ref().map_or(NO_LINK, Link::as_str).as_bytes());
        out.extend_from_slice(&self.time.to_le_bytes());
        let mut write = |tag: u8, numbers: &[u64], bytes: &[u8]| {
            out.push(tag);
            out.extend(numbers.iter().flat_map(|number| number.to_le_bytes()));
            out.extend_from_slice(bytes);
        };
        match &self.kind {
            Kind::Plain(role) => write(*role as u8, &[], &[]),
            Kind::Checkpoint(tree) => write(b'C', &[tree.size()], tree.frontier().as_flattened()),
            Kind::BadCheckpoint(why) => write(b'B', &[why.len() as u64], why.as_bytes()),
            Kind::Pruned { before } => write(b'P', &[*before], &[]),
            Kind::Quarantined => write(b'Q', &[], &[]),
            Kind::Upgraded(range) => write(b'U', &[range.first, range.last], &[]),
        }
    }

    /// Takes one entry from the start of `bytes`.
    pub(super) fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let number = |bytes: &mut &[u8]| take(bytes).map(u64::from_le_bytes);
        let leaf = take(bytes)?;
        let prev = str::from_utf8(bytes.split_off(..NO_LINK.len())?).ok()?;
        let time = i64::from_le_bytes(take(bytes)?);
        let kind = match take(bytes)? {
            [b'C'] => {
                let size = number(bytes)?;
                let frontier = (0..size.count_ones()).map(|_| take(bytes)).collect::<Option<_>>()?;
                Kind::Checkpoint(Tree::from_frontier(size, frontier)?)
            }
            [b'B'] => {
                let length = number(bytes)? as usize;
                Kind::BadCheckpoint(String::from_utf8_lossy(bytes.split_off(..length)?).into_owned())
            }
            [b'P'] => Kind::Pruned { before: number(bytes)? },
            [b'Q'] => Kind::Quarantined,
            [b'U'] => Kind::Upgraded(SeqRange { first: number(bytes)?, last: number(bytes)? }),
            [role] => Kind::Plain(*ROLES.get(usize::from(role))?),
        };
        Some(Self { leaf, prev: Link::parse(prev).filter(|_| prev != NO_LINK), time, kind })
    }
}

fn open_checkpoint(line: &[u8], trusted: &[Verifier]) -> Result<Tree, String> {
    let event = Event::parse(line).map_err(|error| keytrail_event::clip(error.to_string(), 200))?;
    SignedCheckpoint::open_event(&event, trusted).map(|(_, tree)| tree).map_err(|error| error.to_string())
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}
