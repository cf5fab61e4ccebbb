//! The witnesses that `log verify` and `check-proof` can demand, and the evidence of them.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use keytrail_event::MAX_EVENT_BYTES;
use keytrail_files::{Lines, read_text};
use keytrail_journal::Verifier;
use keytrail_journal::witness::{Cosignature, Evidence, Quorum, WitnessKey, Witnessed};

const MAX_FILE_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
#[command(next_help_heading = "Witnesses")]
#[group(skip)]
#[command(group = clap::ArgGroup::new("demand").args(["witnesses", "witness_policy"]))]
pub(super) struct Demand {
    /// Demand a cosignature by this witness: its key, or a file of such keys; may be repeated
    #[arg(long = "witness", value_name = "VKEY")]
    witnesses: Vec<String>,
    /// How many of those witnesses are enough [default: all]
    #[arg(long, value_name = "N", requires = "witnesses")]
    quorum: Option<usize>,
    /// Demand the quorum of a C2SP tlog-policy file
    #[arg(long, value_name = "FILE", conflicts_with = "quorum")]
    witness_policy: Option<PathBuf>,
}

impl Demand {
    /// `None` if no witness is demanded.
    pub(super) fn quorum(&self) -> anyhow::Result<Option<Quorum>> {
        if let Some(path) = &self.witness_policy {
            let policy = Quorum::from_policy(&read_text(path, MAX_FILE_BYTES)?);
            return policy.map(Some).with_context(|| format!("in {}", path.display()));
        }
        let mut keys = Vec::new();
        for value in &self.witnesses {
            keys.extend(read_keys(value)?);
        }
        let needed = self.quorum.unwrap_or(keys.len());
        (!self.witnesses.is_empty())
            .then(|| Quorum::threshold(keys, needed))
            .transpose()
            .context("--quorum and --witness")
    }
}

fn read_keys(value: &str) -> anyhow::Result<Vec<WitnessKey>> {
    if !Path::new(value).exists() {
        return Ok(vec![value.parse().with_context(|| format!("--witness {value} names no file"))?]);
    }
    let text = read_text(Path::new(value), MAX_FILE_BYTES)?;
    let lines =
        (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    let keys = lines.map(|(number, line)| line.parse().with_context(|| format!("{value}, line {number}")));
    let keys: Vec<_> = keys.collect::<Result<_, _>>()?;
    anyhow::ensure!(!keys.is_empty(), "{value} holds no witness's key");
    Ok(keys)
}

pub(super) fn read_evidence(path: &Path, trusted: &[Verifier], quorum: &Quorum) -> anyhow::Result<Witnessed> {
    let cannot_read = || format!("cannot read {}", path.display());
    let mut lines =
        File::open(path).and_then(|file| Lines::new(file, MAX_EVENT_BYTES)).with_context(cannot_read)?;
    let mut evidence = Evidence::new(trusted, quorum);
    while let Some(line) = lines.next_line().with_context(cannot_read)? {
        evidence
            .push(line.bytes)
            .map_err(|error| anyhow!("{}, line {}: {error}", path.display(), line.number))?;
    }
    evidence.finish().with_context(|| format!("{} shows nothing", path.display()))
}

/// Who cosigned, and when by their own clocks.
pub(super) fn in_words(cosignatures: &[Cosignature]) -> String {
    let each = cosignatures.iter().map(|it| format!("{} at {:.0}", it.witness.name(), it.time));
    each.collect::<Vec<_>>().join(", ")
}
