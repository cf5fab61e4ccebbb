//! `keytrail policy check`.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, anyhow};
use jiff::Timestamp;
use keytrail_access::Policy;
use keytrail_event::{Body, Cause, Decision, Event, Outcome};
use keytrail_server::Settings;
use serde::Serialize;

use super::log::trail::{self, Item};
use crate::config::ConfigFile;
use crate::terminal::{json_line, table, tell};

const MAX_GROUPS: usize = 100_000;
const MAX_LOGS: usize = 20_000;
/// Each is for 64 places in a log.
const MAX_SEEN_WORDS: usize = 7_000_000;
const MAX_ROWS: usize = 200;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Lint a policy, and show whom it would have refused
    Check {
        /// The policy [default: the configured one]
        file: Option<PathBuf>,
        /// An export, a topic dump or a journal folder [default: the configured journal]
        #[arg(long, value_name = "TRAIL")]
        replay: Option<PathBuf>,
        /// Only lint
        #[arg(long, conflicts_with = "replay")]
        no_replay: bool,
        /// Print every group as JSON Lines
        #[arg(long)]
        json: bool,
    },
}

pub(crate) fn run(
    Command::Check { file, replay, no_replay, json }: Command,
    config: &ConfigFile,
) -> anyhow::Result<ExitCode> {
    let config = (file.is_none() || config.path.exists()).then(|| config.load()).transpose()?;
    let settings =
        config.as_ref().filter(|it| it.describes_a_node()).map(|config| config.service()).transpose()?;
    let file = file
        .or_else(|| settings.as_ref()?.policy.clone())
        .context("no `policy` is configured; name a file")?;
    let mut vocabulary = settings.as_ref().map(Settings::vocabulary).unwrap_or_default();
    vocabulary.idps =
        settings.as_ref().map(|it| it.access.idps.iter().map(|idp| idp.issuer.clone()).collect());
    let policy = keytrail_server::load_policy(&file, &vocabulary).map_err(|error| anyhow!(error))?;
    if !policy.warnings().is_empty() {
        policy.warnings().iter().for_each(|warning| tell(format!("{}, {warning}", file.display())));
        anyhow::bail!("a node would load this policy, but those rules never match");
    }
    tell(format!("{} is in order. Events will call it {}.", file.display(), policy.digest()));
    tell(format!("It costs about {} µs a decision on this host.", policy.cost().as_micros().max(1)));
    if policy.is_costly() {
        tell("warning: that is slow, so users take turns at it. docs/policy.md shows what is cheap.");
    }

    let journal = config.map(|config| config.journal.dir).filter(|dir| dir.is_dir());
    if let Some(trail) = replay.or(journal).filter(|_| !no_replay) {
        let mut replay = Replay::default();
        replay.read(&trail, &policy, settings.as_ref())?;
        replay.print(&policy, json)?;
    }
    Ok(ExitCode::SUCCESS)
}

#[derive(Default)]
struct Replay {
    judged: u64,
    newly_refused: u64,
    newly_allowed: u64,
    /// Decisions whose text was cut, and lines that are no event.
    doubtful: u64,
    /// By whether it is now refused, who, and the rule.
    groups: BTreeMap<(bool, String, String), Group>,
    claims_seen: BTreeSet<String>,
    /// A bit for each place of each numbered log, so that events may come in any order and count once.
    seen: HashMap<(usize, u64), u64>,
    logs: HashMap<String, usize>,
}

#[derive(Serialize)]
struct Group {
    would_be: &'static str,
    who: String,
    rule: String,
    count: u64,
    last: Timestamp,
    /// The first of them.
    request_id: Option<String>,
}

impl Replay {
    fn read(&mut self, trail: &Path, policy: &Policy, settings: Option<&Settings>) -> anyhow::Result<()> {
        trail::read(trail, 0, |item| {
            let event = if let Item::Record { bytes, .. } = item { Event::parse(bytes).ok() } else { None };
            let Some(Event { log, seq, time, body, .. }) = event else {
                self.doubtful += 1;
                return Ok(());
            };
            if let Body::Decision(mut decision) = body
                && self.is_new(log, seq)?
            {
                // By today's networks, so that a new one can be tried too.
                if let (Some(settings), Some(ip)) = (settings, decision.client_ip) {
                    decision.networks = settings.networks_of(ip);
                }
                self.judge(*decision, time, policy);
            }
            Ok(())
        })
    }

    fn is_new(&mut self, log: String, seq: u64) -> anyhow::Result<bool> {
        let logs = self.logs.len();
        anyhow::ensure!(
            logs < MAX_LOGS && self.seen.len() < MAX_SEEN_WORDS,
            "the trail is too long; replay a part of it"
        );
        let (word, bit) = (
            self.seen.entry((*self.logs.entry(log).or_insert(logs), seq / 64)).or_default(),
            1 << (seq % 64),
        );
        Ok(std::mem::replace(word, *word | bit) & bit == 0)
    }

    /// What Google's checks refused never reaches a policy.
    fn judge(&mut self, decision: Decision, time: Timestamp, policy: &Policy) {
        let was_refused = decision.cause() == Some(&Cause::PolicyRefused);
        if !was_refused && decision.outcome != Outcome::Allowed {
            return;
        }
        self.judged += 1;
        self.doubtful += u64::from(decision.truncated);
        self.claims_seen
            .extend(policy.claims().iter().filter(|name| decision.claims.contains_key(*name)).cloned());
        let refusal = policy.judge(&decision, time).err();
        let (is_refused, rule) = match refusal {
            Some(refusal) if !was_refused => {
                (true, refusal.rule.clone().unwrap_or_else(|| refusal.for_operator()))
            }
            None if was_refused => (false, decision.rule.unwrap_or_default()),
            _ => return,
        };
        *if is_refused { &mut self.newly_refused } else { &mut self.newly_allowed } += 1;

        let who = decision
            .email
            .or(decision.peer)
            .filter(|_| self.groups.len() < MAX_GROUPS)
            .unwrap_or_else(|| "(others)".into());
        let would_be = if is_refused { "refused" } else { "allowed" };
        let first = Group {
            would_be,
            who: who.clone(),
            rule: rule.clone(),
            count: 0,
            last: time,
            request_id: decision.request_id,
        };
        let group = self.groups.entry((is_refused, who, rule)).or_insert(first);
        (group.count, group.last) = (group.count + 1, group.last.max(time));
    }

    fn print(self, policy: &Policy, as_json: bool) -> anyhow::Result<()> {
        let Self { judged, newly_refused, newly_allowed, doubtful, .. } = self;
        let mut groups: Vec<_> = self.groups.into_values().collect();
        groups.sort_by_key(|group| std::cmp::Reverse(group.count));
        if as_json {
            groups.iter().try_for_each(json_line)?;
        } else if !groups.is_empty() {
            let row = |it: &Group| {
                [
                    it.who.clone(),
                    it.would_be.into(),
                    it.count.to_string(),
                    format!("{:.0}", it.last),
                    it.rule.clone(),
                ]
            };
            table(["who", "would be", "requests", "last", "rule"], groups.iter().take(MAX_ROWS).map(row))?;
            if groups.len() > MAX_ROWS {
                tell(format!(
                    "{} smaller groups are left out; --json has them all.",
                    groups.len() - MAX_ROWS
                ));
            }
        }
        tell(format!(
            "Of {judged} past decisions, {newly_refused} would now be refused and {newly_allowed} now allowed."
        ));
        if judged == 0 {
            tell("warning: the trail holds no decision that a policy would see, so this shows nothing.");
        }
        for name in policy.claims().iter().filter(|name| judged > 0 && !self.claims_seen.contains(*name)) {
            tell(format!(
                "warning: none of them has the claim {name}; events hold it only from when `claims` lists it."
            ));
        }
        if doubtful > 0 {
            tell(format!("warning: {doubtful} records were unreadable or cut short, and may be misjudged."));
        }
        Ok(())
    }
}
