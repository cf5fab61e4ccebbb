//! Blobs, through the only door that a key has: the journal.

#![allow(clippy::unwrap_used)]

use std::sync::{Arc, LazyLock};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keytrail_event::{Cause, Decision, Operation};
use keytrail_journal::{Journal, Options, Record};
use keytrail_keys::{BlobError, Dek, Held, Keyring, Pending, Released, Root, Settings};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

static RING: LazyLock<Keyring> = LazyLock::new(|| {
    let (dir, mut settings) = (tempfile::tempdir().unwrap(), Settings::default());
    (settings.keyring, settings.root) =
        (dir.path().join("keyring.json"), Root::File(dir.path().join("root.key")));
    Root::generate_file(&dir.path().join("root.key")).unwrap();
    settings.create("example.com").unwrap()
});

fn release<const N: usize>(values: [Held; N]) -> [Vec<u8>; N] {
    const NAMES: [&str; 2] = ["first", "second"];
    let dir = tempfile::tempdir().unwrap();
    let journal =
        Journal::open(dir.path(), Arc::new(RING.checkpoint_signer().unwrap()), Options::default()).unwrap();
    let pending = Pending::new(Decision::new(Operation::Wrap), NAMES.into_iter().zip(values).collect());
    let json: serde_json::Value =
        serde_json::from_slice(&Released::from(journal.commit_blocking(pending).unwrap()).into_json())
            .unwrap();
    std::array::from_fn(|index| STANDARD.decode(json[NAMES[index]].as_str().unwrap()).unwrap())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_blob_gives_back_what_went_in_and_no_change_of_it_opens(
        key in prop::collection::vec(any::<u8>(), 1..=128), resource in ".{0,32}", perimeter in ".{0,32}", mask in 1..=255u8
    ) {
        let wrap = || RING.wrap(&Dek::new(key.clone().into()).unwrap(), &resource, &perimeter).unwrap();
        let [blob, again] = release([wrap(), wrap()]);
        prop_assert!(blob[10..] != again[10..] && STANDARD.encode(&blob).len() <= 1000);
        let opened = RING.unwrap(&blob).unwrap();
        prop_assert_eq!((release([opened.dek.hold()]), opened.resource_name, opened.perimeter_id), ([key], resource, perimeter));

        for at in 0..blob.len() {
            let mut changed = blob.clone();
            changed[at] ^= mask;
            prop_assert!(RING.unwrap(&changed).is_err() && RING.unwrap(&blob[..at]).is_err());
        }
        prop_assert!(RING.unwrap(&[&blob[..], &[mask]].concat()).is_err());
        // The kind is authenticated, so relabelling does not make it a private key.
        let relabelled = [&[1, 2], &blob[2..]].concat();
        prop_assert_eq!(RING.unwrap_private_key(&blob).err(), Some(BlobError::Foreign));
        prop_assert_eq!(RING.unwrap_private_key(&relabelled).err(), Some(BlobError::Damaged));
    }
}

#[test]
fn a_value_cannot_leave_under_the_record_of_a_refusal() {
    let mut refused = Decision::new(Operation::Unwrap);
    refused.refuse(Cause::RoleNotPermitted, 403);
    let keytrail_event::Body::Decision(recorded) = Pending::new(refused, Vec::new()).event() else {
        unreachable!()
    };
    assert_eq!((recorded.outcome.as_str(), recorded.status, recorded.cause()), ("allowed", Some(200), None));
}
