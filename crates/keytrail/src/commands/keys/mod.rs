//! `keytrail keys`.

mod backup;
mod root;

use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::ensure;
use jiff::Timestamp;
use keytrail_keys::{Change, KeyInfo, Keyring, Purpose, State};

use super::auditor::shared::operator;
use crate::admin::Caller;
use crate::config::{Config, ConfigFile};
use crate::public_keys;
use crate::terminal::{ask, json_line, say, table, tell};

const WAIT_FOR_SERVICE: Duration = Duration::from_secs(10);

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show every key with its state, age and fingerprint
    List {
        #[arg(long)]
        json: bool,
    },
    /// Stage a new key, which nodes accept but do not use yet
    Rotate {
        /// Use it at once. With several nodes, those that lack the keyring then fail requests
        #[arg(long)]
        now: bool,
        #[command(flatten)]
        of: Of,
    },
    /// Start to use the staged key, once every node has the keyring
    Activate {
        #[command(flatten)]
        of: Of,
    },
    /// Stop accepting a key. What it wrapped does not open until it is enabled again
    Disable { id: String },
    /// Accept a disabled key again
    Enable { id: String },
    /// Erase a key that has been disabled for long enough. What it wrapped is lost for ever
    Destroy {
        id: String,
        /// The id once more, in place of the prompt
        #[arg(long, value_name = "ID")]
        confirm: Option<String>,
    },
    /// Seal the keyring under another root key, in two steps
    ChangeRoot(root::Args),
    /// Write a copy of the keyring, still sealed under the root key
    Backup(backup::Args),
    /// Prove that a backup opens what the keyring wraps
    CheckBackup(backup::CheckArgs),
}

#[derive(clap::Args)]
pub(crate) struct Of {
    /// wrapping, checkpoint, token, operator or control
    #[arg(long, default_value = "wrapping")]
    purpose: Purpose,
}

pub(crate) fn run(command: Command, file: &ConfigFile) -> anyhow::Result<ExitCode> {
    let change = match command {
        Command::List { json } => return list(&file.load()?.keys.load()?, json),
        Command::ChangeRoot(args) => return root::run(args, &file.load()?),
        Command::Backup(args) => return backup::write(&args, &file.load()?),
        Command::CheckBackup(args) => return backup::check(args, file),
        Command::Rotate { now: true, of } => Change::RotateNow(of.purpose),
        Command::Rotate { of, .. } => Change::Stage(of.purpose),
        Command::Activate { of } => Change::Activate(of.purpose),
        Command::Disable { id } => Change::Disable(id),
        Command::Enable { id } => Change::Enable(id),
        Command::Destroy { id, confirm } => {
            ensure!(
                typed(confirm, &id)?.trim() == id,
                "nothing was destroyed; type the key's id, or give it with --confirm"
            );
            Change::Destroy(id)
        }
    };
    let config = file.load()?;
    let ring = config.keys.change(&change, &operator())?;
    let changed =
        ring.history().last().and_then(|last| ring.keys().find(|key| Some(&key.id) == last.key_id.as_ref()));
    if let Some(KeyInfo { id, purpose, state, .. }) = changed {
        say(format!("{purpose} key {id} is {state}"))?;
        match state {
            State::Staged => tell(format!(
                "Back up the keyring and copy it to every node; then run `keytrail keys activate --purpose {purpose}`."
            )),
            State::Destroyed => {
                tell("Copy the keyring to every node. Older backups still hold the key.");
                name_rescued(&config);
            }
            _ => tell("Back up the keyring, and copy it to any other nodes."),
        }
        if state == State::Active && purpose != Purpose::Wrapping {
            let retired = ring.keys().filter(|key| (key.purpose, key.state) == (purpose, State::Retired));
            for KeyInfo { id, .. } in retired {
                tell(format!("{id} is still accepted. If it was stolen, run `keytrail keys disable {id}`."));
            }
        }
    }
    announce(&ring, &config)
}

fn name_rescued(config: &Config) {
    for path in config.keys.rescued(&config.journal.dir) {
        tell(format!("warning: {} is an earlier copy of the keyring; remove it too.", path.display()));
    }
}

/// Updates the public keys, and waits until a service on this host has the keyring.
fn announce(ring: &Keyring, config: &Config) -> anyhow::Result<ExitCode> {
    for path in public_keys::write(config, ring)? {
        tell(format!("{} has changed; copy it to the auditor's host.", path.display()));
    }
    let (Ok(caller), Ok(url)) = (Caller::new(&config.outbound), config.admin_url()) else {
        return Ok(ExitCode::SUCCESS);
    };
    let (url, deadline) = (url.join("/metrics")?, Instant::now() + WAIT_FOR_SERVICE);
    // A count of changes would not do: an older copy that was changed has the same count, and is refused.
    let wanted = format!("keytrail_keyring_info{{fingerprint=\"{}\"}}", ring.fingerprint());
    let outcome = loop {
        let page = caller.call(&url, &[], None).map(|page| String::from_utf8_lossy(&page.body).into_owned());
        match page.ok().filter(|page| page.contains("keytrail_keyring_generation")) {
            None => {
                break "No service answers on this host; each records the change when it loads the keyring.";
            }
            Some(page) if page.contains(&wanted) => break "The running service has recorded the change.",
            Some(page) if !page.contains("keytrail_keyring_info") => {
                break "warning: the running service is of an earlier release, and cannot confirm the change; see its log.";
            }
            Some(_) if Instant::now() > deadline => {
                break "warning: the running service has not taken the keyring, so the change is not in force; see its log.";
            }
            Some(_) => std::thread::sleep(Duration::from_millis(50)),
        }
    };
    tell(outcome);
    Ok(ExitCode::SUCCESS)
}

fn typed(given: Option<String>, id: &str) -> io::Result<String> {
    if given.is_some() || !io::stdin().is_terminal() {
        return Ok(given.unwrap_or_default());
    }
    ask(format!("Whatever is wrapped under {id} will never open again. Type its id to go on:"))
}

fn list(ring: &Keyring, as_json: bool) -> anyhow::Result<ExitCode> {
    if as_json {
        json_line(
            &serde_json::json!({"generation": ring.generation(), "keys": ring.keys().collect::<Vec<_>>()}),
        )?;
        return Ok(ExitCode::SUCCESS);
    }
    let mut keys: Vec<_> = ring.keys().collect();
    keys.sort_by_key(|key| Purpose::ALL.iter().position(|purpose| *purpose == key.purpose));
    let row = |key: KeyInfo| {
        let age = format!("{} days", Timestamp::now().duration_since(key.created).as_hours() / 24);
        [
            key.id,
            key.purpose.to_string(),
            key.state.to_string(),
            format!("{:.0}", key.since),
            age,
            key.fingerprint,
        ]
    };
    table(["id", "purpose", "state", "since", "age", "fingerprint"], keys.into_iter().map(row))?;
    tell(format!("Generation {}.", ring.generation()));
    Ok(ExitCode::SUCCESS)
}
