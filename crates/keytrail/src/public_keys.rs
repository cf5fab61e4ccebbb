//! The two files that let others check what the keyring signs.

use std::path::Path;

use anyhow::Context;
use keytrail_access::operator::OperatorKeys;
use keytrail_files::Visibility;
use keytrail_journal::Verifier;
use keytrail_keys::Keyring;

use crate::config::Config;

const MAX_BYTES: usize = 1 << 20;

/// Brings both up to date. Returns the paths that changed.
pub(crate) fn write<'a>(config: &'a Config, ring: &Keyring) -> anyhow::Result<Vec<&'a Path>> {
    // A key stays listed once it is there: old trails need it, and the file may list other deployments'.
    // One that was stolen, disabled and taken out by hand stays out.
    let (logs, operators) = (&*config.journal.verifier_keys, &*config.operator_keys);
    let mut verifiers = read(logs);
    let accepted = ring.accepted_checkpoint_verifiers();
    let listed = Verifier::parse_list(&verifiers).unwrap_or_default();
    let is_new_file = verifiers.is_empty();
    for key in ring.checkpoint_verifiers().iter().filter(|key| !listed.contains(key)) {
        let line_end = if verifiers.is_empty() || verifiers.ends_with('\n') { "" } else { "\n" };
        if accepted.contains(key) {
            verifiers.push_str(&format!("{line_end}{key}\n"));
        } else if is_new_file {
            verifiers.push_str(&format!("# Disabled, and needed for the trail from its time:\n# {key}\n"));
        }
    }

    let wanted = [
        (logs, verifiers),
        (operators, OperatorKeys::from_ed25519(&ring.operator_public_keys()).to_string()),
    ];
    let update = |(path, text): (&'a Path, String)| {
        let written = keytrail_files::replace(path, text.as_bytes(), Visibility::Everyone);
        written.map(|()| path).with_context(|| format!("cannot write {}", path.display()))
    };
    wanted.into_iter().filter(|(path, text)| read(path) != *text).map(update).collect()
}

pub(crate) fn operators(config: &Config) -> anyhow::Result<OperatorKeys> {
    Ok(keytrail_files::read_text(&config.operator_keys, MAX_BYTES)?.parse()?)
}

fn read(path: &Path) -> String {
    keytrail_files::read_text(path, MAX_BYTES).map(|text| text.to_string()).unwrap_or_default()
}
