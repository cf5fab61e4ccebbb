//! Readers and proofs.

use std::io::ErrorKind;
use std::{fs, thread};

use keytrail_journal::{Proof, ProofError, Reader, Signer};
use keytrail_testbed::eventually;

use crate::{Folder, decide, decision, drain, parse, signer};

/// A closed journal whose sealed segments are all compressed.
fn archived(decisions: usize) -> Folder {
    let folder = Folder::new();
    let journal = folder.open();
    decide(&journal, decisions);
    eventually("compression", || (folder.files(".log").len() == 1).then_some(()));
    folder
}

#[test]
fn reading_can_begin_at_any_event() {
    let folder = Folder::new();
    let journal = folder.open();
    for _ in 0..10 {
        // These share a write, as a rule.
        (0..4).for_each(|number| journal.note(decision(number)));
        decide(&journal, 1);
    }
    journal.close().unwrap();
    let all = folder.lines();
    for seq in 0..all.len() + 2 {
        let expected = &all[seq.min(all.len())..];
        assert_eq!(drain(&mut Reader::new(&folder.path, seq as u64)), expected);
        assert_eq!(drain(&mut journal.reader(seq as u64)), expected);
    }
}

#[test]
fn readers_keep_up_with_a_writer_that_seals_and_compresses() {
    let folder = Folder::new();
    let mut early = Reader::new(&folder.path, 0);
    assert!(drain(&mut early).is_empty() && Reader::log_name(&folder.path).unwrap().is_none());
    let journal = folder.open();
    let mut readers = [early, journal.reader(0), Reader::new(&folder.path, 100)].map(|it| (it, Vec::new()));
    let mut read = || readers.iter_mut().for_each(|(reader, lines)| lines.extend(drain(reader)));
    thread::scope(|scope| {
        let writer = scope.spawn(|| decide(&journal, 200));
        while !writer.is_finished() {
            read();
        }
    });
    journal.close().unwrap();
    read();

    let all = folder.lines();
    assert_eq!(readers.map(|(_, lines)| lines), [&all[..], &all[..], &all[100..]]);
    assert_eq!(Reader::log_name(&folder.path).unwrap().as_deref(), Some(journal.name()));
}

#[test]
fn a_reader_until_now_ends_although_the_writer_stays_ahead() {
    let folder = Folder::new();
    let journal = folder.open();
    let last = decide(&journal, 20)[19];
    let (mut reader, mut next) = (Reader::new(&folder.path, 0).until_now().unwrap(), 0);
    while let Some(batch) = reader.next_batch().unwrap() {
        next = batch.next;
        assert!(next < 100);
        decide(&journal, 2);
    }
    assert!(next > last);
}

#[test]
fn a_reader_misses_nothing_when_its_file_is_put_back_and_then_sealed() {
    let folder = Folder::new();
    let journal = folder.open();
    decide(&journal, 1);
    let mut reader = Reader::new(&folder.path, 0);
    let mut lines = drain(&mut reader);
    fs::remove_file(&folder.files(".log")[0]).unwrap();
    eventually("the journal to come back", || journal.commit_blocking(decision(1)).ok().map(drop));
    decide(&journal, 30);
    journal.close().unwrap();
    lines.extend(drain(&mut reader));
    assert_eq!(lines, folder.lines());
}

#[test]
fn a_folder_that_comes_to_hold_another_log_is_an_error() {
    let folder = archived(30);
    let mut reader = Reader::new(&folder.path, 0);
    drain(&mut reader);
    fs::remove_dir_all(&folder.path).unwrap();
    let _folder = folder.fill(1);
    for _ in 0..2 {
        assert_eq!(reader.next_batch().err().unwrap().kind(), ErrorKind::InvalidInput);
    }
}

#[test]
fn damage_is_given_as_found_to_those_who_ask_for_its_place() {
    let folder = Folder::with_one_segment().fill(6);
    let mut all = folder.lines();
    let place = all.iter().position(|line| line.contains("user2@")).unwrap();
    folder.edit(|text| text.replace("user2@", "user9@"));
    all[place] = all[place].replace("user2@", "user9@");
    for seq in 0..all.len() {
        assert_eq!(drain(&mut Reader::new(&folder.path, seq as u64)), all[seq..]);
    }
    assert!(Reader::new(&folder.path, place as u64).next_batch().unwrap().unwrap().damaged);
}

#[test]
fn nothing_that_was_added_to_the_files_is_passed_over_in_silence() {
    let original = archived(30);
    let oldest = |folder: &Folder| folder.files(".zst").remove(0);
    let text =
        String::from_utf8(zstd::decode_all(&fs::read(oldest(&original)).unwrap()[..]).unwrap()).unwrap();
    let first_write: String = text.split_inclusive('\n').skip(2).take(2).collect();
    let additions = [first_write.as_str(), "{\"forged\":true}", "# a remark\n"];
    for addition in additions {
        let folder = Folder::copy_of(&original.path);
        fs::write(oldest(&folder), zstd::encode_all((text.clone() + addition).as_bytes(), 0).unwrap())
            .unwrap();
        assert_eq!(folder.lines().len(), original.lines().len() + 1, "{addition}");
    }
}

#[test]
fn an_unreadable_segment_is_named_and_the_rest_is_read() {
    let folder = archived(30);
    let last = folder.lines().pop();
    fs::write(&folder.files(".zst")[0], "not zstd").unwrap();
    let mut reader = Reader::new(&folder.path, 0);
    let error = reader.next_batch().err().unwrap();
    assert!(error.kind() == ErrorKind::InvalidData && error.to_string().contains("0000.log.zst"));
    assert_eq!(drain(&mut reader).pop(), last);
}

#[test]
fn every_covered_event_has_a_proof_that_checks_offline() {
    let (folder, keys) = (archived(40), [signer().verifier().clone()]);
    let mut lines = folder.lines();
    let last = parse(&lines.pop().unwrap()).seq;
    for (seq, line) in (0..).zip(&lines) {
        let proof: Proof = Proof::from_journal(&folder.path, seq).unwrap().to_string().parse().unwrap();
        assert_eq!(proof.check(&keys).unwrap().0, line.as_bytes());
    }
    assert!(matches!(Proof::from_journal(&folder.path, last), Err(ProofError::NotCovered(_))));
    assert!(matches!(Proof::from_journal(&folder.path, last + 1), Err(ProofError::NoSuchEvent(_))));
}

#[test]
fn a_proof_holds_for_no_other_text_or_key() {
    let (folder, keys) = (Folder::with_one_segment().fill(9), [signer().verifier().clone()]);
    let proof = Proof::from_journal(&folder.path, 2).unwrap();
    let stranger = Signer::from_seed("kacls.example.com", &[2; 32]).unwrap();
    assert!(matches!(proof.check(&[stranger.verifier().clone()]), Err(ProofError::Checkpoint(_))));

    let text = proof.to_string();
    for (index, character) in text.char_indices().filter(|(_, it)| it.is_ascii_alphanumeric()) {
        let mut changed = text.clone();
        changed.replace_range(index..=index, if character == '3' { "4" } else { "3" });
        assert!(changed.parse::<Proof>().and_then(|it| it.check(&keys).map(drop)).is_err(), "{changed}");
    }

    folder.edit(|text| text.replace("user2@", "user9@"));
    let seq = folder.lines().iter().position(|line| line.contains("user9@")).unwrap();
    assert!(matches!(Proof::from_journal(&folder.path, seq as u64), Err(ProofError::Damaged)));
}
