//! Whose signatures count. A node's key cannot speak for an auditor, nor an auditor's for a node.

use std::path::Path;

use keytrail_files::read_text;
use keytrail_journal::{Verifier, leaf_hash};

use crate::error::{Error, Result};
use crate::store::Store;
use crate::{Auditor, actions};

const MAX_KEY_LIST_BYTES: usize = 1 << 20;

pub(crate) struct Trust {
    nodes: Vec<Verifier>,
    auditors: Vec<Verifier>,
}

impl Trust {
    pub(crate) fn keys_for(&self, log: &str) -> &[Verifier] {
        if actions::is_auditors_log(log) { &self.auditors } else { &self.nodes }
    }

    /// Changes when the nodes' keys do.
    pub(crate) fn digest(&self) -> i64 {
        let keys: String = self.nodes.iter().map(ToString::to_string).collect();
        i64::from_le_bytes(leaf_hash(keys.as_bytes()).as_chunks().0[0])
    }
}

impl Auditor {
    /// Reads the keys afresh, so that a new one needs no restart.
    pub(crate) fn trust(&self, store: &Store) -> Result<Trust> {
        let auditors = store.rows("SELECT verifier FROM auditor_keys", &[], |row| row.get::<String>(0))?;
        let auditors = auditors.iter().filter_map(|key| key.parse().ok()).collect();
        Ok(Trust { nodes: read_verifiers(&self.0.verifier_keys)?, auditors })
    }
}

pub(crate) fn read_verifiers(path: &Path) -> Result<Vec<Verifier>> {
    let text = read_text(path, MAX_KEY_LIST_BYTES).map_err(|error| {
        Error::Settings(format!(
            "{error}; the auditor needs the key that `keytrail log key` prints, in that file"
        ))
    })?;
    Verifier::parse_list(&text).map_err(|error| Error::Settings(format!("{}: {error}", path.display())))
}
