//! What the journal makes of a directory that somebody without the key has written to.

use std::fs;
use std::sync::Arc;

use jiff::Timestamp;
use keytrail_event::{Body, Draft, Stamp, Started};
use keytrail_journal::stepped::SteppedJournal;
use keytrail_journal::{Legacy, Link, OpenError, Signer, UpgradeMarker, leaf_hash};

use crate::{Folder, decision, mend_checksums, parse, signer};

/// A node that was killed with events 3 and 4 unsigned.
fn crashed() -> Folder {
    let folder = Folder::with_one_segment();
    let now = Timestamp::now();
    let mut journal = SteppedJournal::open(&folder.path, signer(), &folder.options, now).unwrap();
    journal.append(vec![Started::default().into(), decision(1)], now).unwrap();
    journal.checkpoint(now).unwrap();
    journal.append(vec![decision(3), decision(4)], now).unwrap();
    folder
}

/// Adds one well-formed write of decisions about user666, with `mac` in its trailer. Gives its text.
fn append_forgery(folder: &Folder, mac: &str) -> String {
    let last = folder.lines().pop().unwrap();
    let (event, prev) = (parse(&last), Link::to(&leaf_hash(last.as_bytes())));
    let stamp = Stamp { log: &event.log, seq: event.seq + 1, time: event.time, prev: Some(prev.as_str()) };
    let mut line = Vec::new();
    Draft::new(decision(666)).unwrap().stamp(stamp, &mut line);
    let line = String::from_utf8(line).unwrap() + "\n";
    let write = mend_checksums(&format!("{line}#commit {} 1 {} {mac}00000000\n", stamp.seq, line.len()));
    folder.edit(|text| text + &write);
    write
}

fn downgrade(folder: &Folder) {
    let without_mac = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        ["#commit", first, count, length, _, checksum] => {
            format!("#commit {first} {count} {length} {checksum}")
        }
        _ => line.replace("#keytrail-journal 2", "#keytrail-journal 1"),
    };
    folder.edit(|text| mend_checksums(&text.split_inclusive('\n').map(without_mac).collect::<String>()));
}

fn has(folder: &Folder, body: &Body) -> bool {
    folder.bodies().contains(body)
}

#[test]
fn a_forged_write_is_kept_as_evidence_and_never_signed() {
    for mac in ["", "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA "] {
        for folder in [crashed(), Folder::with_one_segment().fill(5)] {
            let forged = append_forgery(&folder, mac);
            drop(folder.open());
            assert!(has(&folder, &decision(4)) && !has(&folder, &decision(666)));
            assert_eq!(fs::read_to_string(&folder.files(".quarantined")[0]).unwrap(), forged);
            let report = folder.verify();
            assert!(report.is_whole() && report.logs[0].quarantines == 1);
        }
    }
}

#[test]
fn an_edited_tail_or_checkpoint_line_is_not_signed() {
    let folder = crashed();
    folder.edit(|text| mend_checksums(&text.replace("user4@", "user9@")));
    drop(folder.open());
    assert!(!has(&folder, &decision(9)) && folder.verify().logs[0].quarantines == 1);

    let folder = Folder::with_one_segment().fill(1);
    let closing = folder.lines().pop().unwrap();
    let edited = closing.replace("\"time\":\"20", "\"time\":\"19");
    folder.edit(|text| mend_checksums(&text.replace(&closing, &edited)));
    drop(folder.open());
    assert!(!folder.lines().contains(&edited) && folder.verify().is_whole());
}

#[test]
fn a_tail_from_before_a_key_rotation_is_the_nodes_own() {
    let mut folder = crashed();
    folder.options.former_signers = vec![signer()];
    let rotated = Arc::new(Signer::from_seed("kacls.example.com", &[2; 32]).unwrap());
    drop(keytrail_journal::Journal::open(&folder.path, rotated, folder.options.clone()).unwrap());
    assert!(has(&folder, &decision(4)) && folder.files(".quarantined").is_empty());
}

#[test]
fn an_unsigned_tail_of_format_1_is_signed_only_at_the_upgrade() {
    let open = |legacy| {
        let mut folder = crashed();
        downgrade(&folder);
        folder.options.legacy = legacy;
        let opened = folder.try_open().map(drop);
        (folder, opened)
    };
    let (upgraded, _) = open(Legacy::Accept);
    let on_trust = upgraded.verify().logs[0].taken_on_trust.unwrap();
    assert!(has(&upgraded, &decision(4)) && (on_trust.first, on_trust.last) == (2, 4));

    let (downgraded, _) = open(Legacy::Quarantine);
    assert!(!has(&downgraded, &decision(4)) && downgraded.verify().logs[0].quarantines == 1);

    let (undecided, refusal) = open(Legacy::Refuse);
    assert!(matches!(refusal, Err(OpenError::Unauthenticated(_))) && undecided.lines().len() == 5);
}

#[test]
fn not_even_the_upgrade_signs_what_no_node_leaves() {
    let mut folder = Folder::with_one_segment().fill(2);
    downgrade(&folder);
    append_forgery(&folder, "");
    folder.options.legacy = Legacy::Accept;
    drop(folder.open());
    assert!(!has(&folder, &decision(666)) && folder.verify().is_whole());
}

#[test]
fn the_upgrade_is_allowed_once_and_only_where_that_can_be_recorded() {
    let keys = tempfile::tempdir().unwrap();
    let marker = UpgradeMarker::beside(&keys.path().join("keyring.json"));
    assert_eq!(marker.legacy(), Legacy::Accept);
    marker.set().unwrap();
    assert_eq!(marker.legacy(), Legacy::Quarantine);

    // Not even root can write there.
    let read_only = UpgradeMarker::beside("/proc/keyring.json".as_ref());
    assert!(read_only.set().is_ok() && read_only.legacy() == Legacy::Refuse);
}

#[test]
fn a_planted_link_neither_reveals_nor_overwrites_another_file() {
    for name in ["00000000000000000005.trimmed", "00000000000000000005.quarantined.staging"] {
        let folder = crashed();
        let secret = folder.path.with_file_name("root.key");
        fs::write(&secret, "swordfish").unwrap();
        std::os::unix::fs::symlink(&secret, folder.path.join(name)).unwrap();
        append_forgery(&folder, "");
        drop(folder.try_open());

        assert_eq!(fs::read_to_string(&secret).unwrap(), "swordfish");
        let mut files = folder.files("").into_iter().filter(|path| !path.is_symlink());
        assert!(!files.any(|path| fs::read_to_string(path).unwrap().contains("swordfish")));
    }
}

#[test]
fn past_events_are_replayed_only_if_they_give_the_authentic_tree() {
    let folder = Folder::new().fill(30);
    let journal = folder.open();
    keytrail_testbed::eventually("compression", || (folder.files(".log").len() == 1).then_some(()));
    journal.close().unwrap();
    assert_eq!(journal.replay(0, &["decision"]).unwrap().events.len(), 30);

    let oldest = &folder.files(".zst")[0];
    let text = String::from_utf8(zstd::decode_all(&fs::read(oldest).unwrap()[..]).unwrap()).unwrap();
    fs::write(oldest.with_extension(""), mend_checksums(&text.replace("user1@", "user9@"))).unwrap();
    assert!(
        journal.replay(0, &["decision"]).unwrap_err().to_string().contains("not the ones that were written")
    );

    fs::remove_file(oldest.with_extension("")).and_then(|()| fs::remove_file(oldest)).unwrap();
    assert_eq!(journal.replay(0, &["decision"]).unwrap().first, parse(&folder.lines()[0]).seq);
}
