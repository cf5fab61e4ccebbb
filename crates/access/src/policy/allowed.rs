//! The sets of facts that one policy has allowed. A verdict follows from the facts alone, the time among them,
//! and most requests have the same facts as an earlier one.

use std::collections::HashSet;
use std::hash::{Hash, Hasher};

use biscuit_auth::builder::Fact;
use parking_lot::Mutex;
use ring::digest::{SHA256, digest};

const MAX_REMEMBERED: usize = 10_000;

#[derive(Default)]
pub(super) struct Allowed(Mutex<HashSet<Fingerprint>>);

/// The SHA-256 of a request's facts.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Fingerprint([u8; 32]);

/// Keeps all that [`Hash`] writes, which by its contract never runs one value into the next.
struct Transcript(Vec<u8>);

impl Allowed {
    pub(super) fn contains(&self, fingerprint: &Fingerprint) -> bool {
        self.0.lock().contains(fingerprint)
    }

    pub(super) fn insert(&self, fingerprint: Fingerprint) {
        let mut remembered = self.0.lock();
        if remembered.len() >= MAX_REMEMBERED {
            remembered.clear();
        }
        remembered.insert(fingerprint);
    }
}

impl Fingerprint {
    pub(super) fn of(facts: &[Fact], unreadable_claims: &[String]) -> Self {
        let mut transcript = Transcript(Vec::with_capacity(1024));
        unreadable_claims.hash(&mut transcript);
        facts.iter().for_each(|fact| (&fact.predicate.name, &fact.predicate.terms).hash(&mut transcript));
        let mut hash = [0; 32];
        hash.copy_from_slice(digest(&SHA256, &transcript.0).as_ref());
        Self(hash)
    }
}

impl Hasher for Transcript {
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    /// Not used: 64 bits would let a caller find other facts with the same hash.
    fn finish(&self) -> u64 {
        0
    }
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;
    use keytrail_event::{Decision, Operation};

    use super::*;
    use crate::{Policy, Vocabulary};

    #[test]
    fn an_allowed_request_does_not_open_the_way_for_a_similar_one() {
        let source = r#"check if claim("groups", "staff"), time($now), $now < 1970-01-01T00:01:00Z;"#;
        let policy = Policy::parse(source, &Vocabulary::default()).unwrap();
        let allows = |name: &str, values: &[&str], second| {
            let mut decision = Decision::new(Operation::Unwrap);
            decision.claims.insert(name.into(), values.iter().map(|&value| value.into()).collect());
            policy.judge(&decision, Timestamp::from_second(second).unwrap()).is_ok()
        };
        for _ in 0..2 {
            assert!(allows("groups", &["staff"], 59));
            assert!(!allows("groups", &["staff"], 60));
            assert!(!allows("groupss", &["taff"], 59));
            assert!(!allows("groups", &["st", "aff"], 59));
        }
    }

    #[test]
    fn it_stays_within_its_bound() {
        let allowed = Allowed::default();
        for number in 0..=MAX_REMEMBERED as i64 {
            let fact = biscuit_auth::builder::fact("number", &[biscuit_auth::builder::int(number)]);
            allowed.insert(Fingerprint::of(&[fact], &[]));
        }
        assert_eq!(allowed.0.lock().len(), 1);
    }
}
