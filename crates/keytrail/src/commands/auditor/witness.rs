//! `keytrail auditor witness`.

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use keytrail_auditor::{Auditor, Freshness, Period};

use super::shared;
use crate::config::ConfigFile;
use crate::terminal::Output;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Print what a witness's operator needs to register this auditor's log
    Register {
        /// How that operator can reach you, such as an email address
        #[arg(long, value_name = "TEXT")]
        contact: String,
    },
    /// Say up to when each witness has cosigned; fails if one of them is failing
    Status,
    /// Record the nodes' newest checkpoints and ask every witness now; fails unless all cosign
    Sync,
    /// Print the evidence that `keytrail log verify --witnessed` checks
    Export,
    /// Print a proof of one event that reaches to the witnesses, for `keytrail log check-proof`
    Prove {
        /// The event's `seq`
        seq: u64,
        /// The event's `log`
        #[arg(long, value_name = "NAME")]
        log: String,
    },
}

pub(super) fn run(command: Command, config: &ConfigFile) -> anyhow::Result<ExitCode> {
    let operator = shared::operator();
    let open = || anyhow::Ok(config.load()?.open_auditor()?);
    match command {
        Command::Register { contact } => {
            write!(io::stdout(), "{}", open()?.witness_registration(&operator, &contact)?)?
        }
        Command::Status => return status(&open()?, &operator),
        Command::Sync => {
            let auditor = shared::open_fresh(config, Freshness::Events)?;
            auditor.witness_now()?;
            return status(&auditor, &operator);
        }
        Command::Export => {
            let mut out = BufWriter::new(io::stdout().lock());
            open()?.export_witnessed(&operator, &mut out)?;
            out.flush()?;
        }
        Command::Prove { seq, log } => {
            let reading = open()?.read(&operator, "witness prove", &format!("{log} {seq}"))?;
            write!(io::stdout(), "{}", reading.witnessed_proof(&log, seq)?)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn status(auditor: &Auditor, operator: &str) -> anyhow::Result<ExitCode> {
    let witnesses = auditor.read(operator, "witness status", "")?.coverage(&Period::default())?.witnesses;
    anyhow::ensure!(!witnesses.is_empty(), "no witness is configured; add `servers` under [auditor.witness]");
    let mut output = Output::new();
    for witness in &witnesses {
        let reach =
            witness.up_to.map_or("nothing is witnessed".into(), |time| format!("witnessed up to {time:.0}"));
        let problem = witness.problem.as_ref().map(|why| format!("; FAILING: {why}")).unwrap_or_default();
        output.line(format!("{}: {reach}{problem}", witness.name).as_bytes())?;
    }
    output.flush()?;
    Ok(if witnesses.iter().all(|it| it.problem.is_none()) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
