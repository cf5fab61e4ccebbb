//! Files that version 1 of the formats wrote. Every later release must read them, so they never change.

use std::fs;
use std::path::Path;

use keytrail_journal::{Proof, Verifier};

use crate::{Folder, signer};

fn golden(name: &str) -> String {
    fs::read_to_string(Path::new("tests/golden").join(name)).unwrap()
}

fn golden_journal() -> Folder {
    Folder::copy_of(Path::new("tests/golden/journal"))
}

#[test]
fn the_golden_journal_is_read_verified_and_continued() {
    let folder = golden_journal();
    assert!(!folder.files(".zst").is_empty());
    assert_eq!(folder.lines().join("\n") + "\n", golden("export.jsonl"));
    assert_eq!(Verifier::parse_list(&golden("log.pub")).unwrap(), [signer().verifier().clone()]);
    let report = folder.fill(1).verify();
    assert!(report.is_whole() && report.logs.len() == 1 && report.logs[0].has_its_start());
}

#[test]
fn the_golden_proof_is_made_again_and_checks() {
    let proof = Proof::from_journal(&golden_journal().path, 13).unwrap();
    assert_eq!(proof.to_string(), golden("13.tlog-proof"));
    let (event, _) = proof.check(&[signer().verifier().clone()]).unwrap();
    assert_eq!(event, golden("export.jsonl").lines().nth(13).unwrap().as_bytes());
}
