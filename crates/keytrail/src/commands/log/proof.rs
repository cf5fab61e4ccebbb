//! `keytrail log prove` and `check-proof`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use keytrail_event::Envelope;
use keytrail_journal::witness::WitnessedProof;
use keytrail_journal::{Proof, ProofError, Prover, Reader};

use super::keys::Trusted;
use super::trail::{self, Item};
use super::witnesses::{self, Demand};
use crate::config::ConfigFile;
use crate::terminal::{Output, tell};

const MAX_PROOF_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub(super) struct ProveArgs {
    /// The event's `seq`
    seq: u64,
    /// A journal folder, an export, a topic dump, or - for standard input [default: the configured journal]
    path: Option<PathBuf>,
    /// The event's `log`, if there are several
    #[arg(long, value_name = "NAME")]
    log: Option<String>,
}

#[derive(clap::Args)]
pub(super) struct CheckArgs {
    #[command(flatten)]
    trusted: Trusted,
    /// What `keytrail log prove` printed, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    demand: Demand,
}

pub(super) fn prove(
    ProveArgs { seq, path, log }: ProveArgs,
    config: &ConfigFile,
) -> anyhow::Result<ExitCode> {
    let path = trail::or_configured(path, config)?;
    let proof = if path.is_dir() { from_journal(&path, log, seq) } else { from_lines(&path, log, seq) };
    write!(io::stdout(), "{}", proof.with_context(|| format!("no proof from {}", path.display()))?)?;
    Ok(ExitCode::SUCCESS)
}

pub(super) fn check(CheckArgs { trusted, file, demand }: CheckArgs) -> anyhow::Result<ExitCode> {
    let source = if file == Path::new("-") { Path::new("/dev/stdin") } else { &file };
    let proves_nothing = || format!("{} proves nothing", file.display());
    let trusted = trusted.into_list();
    let quorum = demand.quorum()?;
    let proof: WitnessedProof =
        keytrail_files::read_text(source, MAX_PROOF_BYTES)?.parse().with_context(proves_nothing)?;
    let (event, checkpoint) = proof.event.check(&trusted).with_context(proves_nothing)?;
    let cosignatures = quorum.map(|quorum| proof.check_witnesses(&trusted, &quorum)).transpose();
    let cosignatures = cosignatures.with_context(|| format!("{} is not witnessed", file.display()))?;
    let (seq, log, size) = (Envelope::parse(event)?.seq, checkpoint.log, checkpoint.size);
    tell(format!("OK: this is event {seq} of {log}, under the signed checkpoint of its first {size} events"));
    match cosignatures {
        Some(cosignatures) => tell(format!("witnessed by {}", witnesses::in_words(&cosignatures))),
        None if !proof.records.is_empty() => {
            tell("note: its cosignatures were not checked; name the witnesses with --witness")
        }
        None => {}
    }
    let mut output = Output::new();
    output.line(event)?;
    output.flush()?;
    Ok(ExitCode::SUCCESS)
}

fn from_journal(dir: &Path, log: Option<String>, seq: u64) -> anyhow::Result<Proof> {
    if let Some(log) = log {
        ensure!(Reader::log_name(dir)?.as_ref() == Some(&log), "it does not hold the log {log}");
    }
    Ok(Proof::from_journal(dir, seq)?)
}

fn from_lines(path: &Path, mut log: Option<String>, seq: u64) -> anyhow::Result<Proof> {
    let (is_named, mut prover, mut next, mut proof) = (log.is_some(), Prover::new(seq), 0, None);
    // To the end, as only then is it known that the number means one event.
    trail::read(path, seq, |item| {
        let Item::Record { bytes, .. } = item else { return Ok(()) };
        let Ok(event) = Envelope::parse(bytes) else { return Ok(()) };
        let wanted = log.get_or_insert_with(|| event.log.to_string());
        if *wanted != event.log {
            ensure!(is_named, "it holds several logs, such as {wanted} and {}; choose with --log", event.log);
        } else if proof.is_none() && event.seq >= next && (event.seq <= seq || next > seq) {
            (next, proof) = (event.seq + 1, prover.push(bytes)?);
        }
        Ok(())
    })?;
    Ok(proof.ok_or(if next > seq { ProofError::NotCovered(seq) } else { ProofError::NoSuchEvent(seq) })?)
}
