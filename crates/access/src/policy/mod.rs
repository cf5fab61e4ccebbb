//! Perimeters, in Biscuit Datalog. A policy sees a request only as its event has it, so a replay of recorded
//! decisions judges them as the service would have.

mod allowed;
mod expressions;
mod facts;
mod lint;
mod program;
mod source;
#[cfg(test)]
mod tests;
mod unreadable;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use biscuit_auth::builder::{Fact, Rule};
use biscuit_auth::error::{FailedCheck, Logic, MatchedPolicy, Token};
use biscuit_auth::{AuthorizerBuilder, AuthorizerLimits};
use biscuit_parser::builder::PolicyKind;
use biscuit_parser::parser::parse_source;
use jiff::Timestamp;
use keytrail_event::{Cause, Decision, clip};
use ring::digest::{SHA256, digest};

use self::allowed::{Allowed, Fingerprint};
use self::facts::Wanted;
pub use self::lint::Vocabulary;
use self::program::{Program, Selection};
use self::unreadable::Refusers;
use crate::refusal::Refusal;

/// Facts and iterations are the real bounds. The time only has to outlast a busy host.
const LIMITS: AuthorizerLimits =
    AuthorizerLimits { max_facts: 20_000, max_iterations: 100, max_time: Duration::from_secs(2) };

const MAX_WARNINGS: usize = 20;
/// Several times the cost of a request, and far more than the cost of a change of thread.
const COSTLY: Duration = Duration::from_micros(250);
/// The cost is a mean over about this many runs, so that one interruption does not count for much.
const COST_RUNS: u64 = 256;
/// More than an event keeps of a statement, and much less than a list.
const MAX_LABEL_BYTES: usize = 1024;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {message}")]
pub struct PolicyError {
    line: usize,
    message: String,
}

pub struct Policy {
    digest: String,
    program: Program,
    cost_nanos: AtomicU64,
    wanted: Wanted,
    /// The line and text of each `check` or `reject`, and of each `allow` or `deny`.
    checks: Vec<String>,
    verdicts: Vec<String>,
    refusers: Refusers,
    allowed: Allowed,
    warnings: Vec<PolicyError>,
}

impl Policy {
    pub fn parse(text: &str, vocabulary: &Vocabulary) -> Result<Self, PolicyError> {
        let too_deep =
            |line| PolicyError { line, message: "this is nested too deeply; split it into rules".into() };
        let prepared = source::prepare(text).map_err(too_deep)?;
        let source = prepared.trim_end();
        let at = |part: &str, message: String| PolicyError { line: line_of(part, source), message };
        let mut parsed = parse_source(source).map_err(|errors| {
            let (part, why) =
                errors.first().map_or((source, None), |error| (error.input, error.message.as_deref()));
            let near: String = part.trim().lines().next().unwrap_or_default().chars().take(60).collect();
            at(part, format!("{} near {near:?}", why.unwrap_or("this is not Datalog, or a ; is missing")))
        })?;
        if parsed.checks.is_empty() && parsed.policies.is_empty() {
            // A file that is being saved is empty for a moment, and must not open the perimeter.
            return Err(at(
                source,
                "there is no rule; to allow every request, write `allow if true;`".into(),
            ));
        }
        let wanted = lint::check(&parsed, vocabulary).map_err(|(part, message)| at(part, message))?;

        let has_allow = parsed.policies.iter().any(|(_, policy)| policy.kind == PolicyKind::Allow);
        let (facts, rules) = (parsed.facts.iter().map(|it| it.0), parsed.rules.iter().map(|it| it.0));
        let (checks, verdicts) = (parsed.checks.iter().map(|it| it.0), parsed.policies.iter().map(|it| it.0));
        let add = |program: AuthorizerBuilder, statement| {
            program.code(statement).map_err(|error| at(statement, error.to_string()))
        };
        let empty = AuthorizerBuilder::new().set_limits(LIMITS);
        let (only_facts, definitions) = facts
            .clone()
            .try_fold(empty, add)
            .and_then(|it| Ok((it.clone(), rules.clone().try_fold(it, add)?)))?;
        for (index, (statement, query)) in lint::queries(&parsed).enumerate() {
            // Rules come first, and are tried alone, so that a bad one is blamed on its own line.
            let base = if index < parsed.rules.len() { &only_facts } else { &definitions };
            expressions::try_out(query, base, &wanted).map_err(|message| at(statement, message))?;
        }
        checks.clone().chain(verdicts.clone()).try_fold(definitions, add)?;
        let name = |part: &str| {
            let text = part.split_whitespace().collect::<Vec<_>>().join(" ");
            clip(format!("line {}: {text}", line_of(part, source)), MAX_LABEL_BYTES)
        };
        let (checks, verdicts) = (checks.map(name).collect(), verdicts.map(name).collect());
        let unmatchable = lint::unmatchable(&parsed).into_iter().take(MAX_WARNINGS);
        let warnings = unmatchable.map(|(part, why)| at(part, why)).collect();
        if !has_allow {
            parsed.policies.extend(parse_source("allow if true;").into_iter().flat_map(|it| it.policies));
        }
        let program = Program::new(&mut parsed);
        let policy = Self {
            digest: hex::encode(&digest(&SHA256, text.as_bytes()).as_ref()[..8]),
            program,
            cost_nanos: AtomicU64::new(0),
            wanted,
            checks,
            verdicts,
            refusers: Refusers::new(&parsed, name),
            allowed: Allowed::default(),
            warnings,
        };
        policy.measure();
        Ok(policy)
    }

    /// The time that one run takes: at first on a sample request, and then the mean of recent runs.
    pub fn cost(&self) -> Duration {
        Duration::from_nanos(self.cost_nanos.load(Relaxed))
    }

    /// Whether it should be kept off the threads that serve requests.
    pub fn is_costly(&self) -> bool {
        self.cost() > COSTLY
    }

    /// Rules that name a person or a resource which no request can have, and so guard nothing.
    pub fn warnings(&self) -> &[PolicyError] {
        &self.warnings
    }

    /// The first 16 hex digits of the SHA-256 of the text.
    pub fn digest(&self) -> &str {
        &self.digest
    }

    /// The IdP claims that it names.
    pub fn claims(&self) -> &BTreeSet<String> {
        &self.wanted.claims
    }

    /// Refuses unless the policy allows the request, whatever its unreadable claims may hold.
    pub fn judge(&self, decision: &Decision, time: Timestamp) -> Result<(), Refusal> {
        let facts = facts::of(decision, time, &self.wanted);
        let fingerprint = Fingerprint::of(&facts, &decision.unreadable_claims);
        if self.allowed.contains(&fingerprint) {
            return Ok(());
        }
        let unreadable = &decision.unreadable_claims;
        self.evaluate(facts.clone(), unreadable).map_err(|refusal| match unreadable.is_empty() {
            false if refusal.detail.is_none() => {
                refusal.detail(format!("the IdP withheld the claims {unreadable:?}, or they are not text"))
            }
            _ => refusal,
        })?;
        // "staff,contractors" may be one group or two, so it must be allowed as both.
        let split = facts::split_claims(decision, &self.wanted);
        if !split.is_empty() {
            self.evaluate([facts, split].concat(), unreadable).map_err(|refusal| {
                refusal.detail("a claim is one text that reads as a list, and a part of it is refused; have the IdP send a JSON array")
            })?;
        }
        self.allowed.insert(fingerprint);
        Ok(())
    }

    /// Takes the quickest of a few runs, which leaves out interruptions.
    fn measure(&self) {
        const MEASURE_FOR: Duration = Duration::from_millis(50);
        let facts = facts::of(&expressions::sample(&self.wanted), Timestamp::UNIX_EPOCH, &self.wanted);
        let (began, mut quickest) = (Instant::now(), Duration::MAX);
        for _ in (0..10).take_while(|&run| run == 0 || began.elapsed() < MEASURE_FOR) {
            let started = Instant::now();
            let _ = self.run(facts.clone(), &[]);
            quickest = quickest.min(started.elapsed());
        }
        self.cost_nanos.store(quickest.as_nanos() as u64, Relaxed);
    }

    fn evaluate(&self, facts: Vec<Fact>, unreadable: &[String]) -> Result<(), Refusal> {
        let started = Instant::now();
        let refuser = self.run(facts, unreadable);
        // Two threads may lose each other's update, which a mean can bear.
        let (mean, took) = (self.cost_nanos.load(Relaxed), started.elapsed().as_nanos() as u64);
        self.cost_nanos.store(mean - mean / COST_RUNS + took / COST_RUNS, Relaxed);
        match refuser {
            Ok(None) => Ok(()),
            Ok(Some(statement)) => Err(refused_by(statement)),
            Err(error) => {
                let refusal =
                    Refusal::new(Cause::PolicyFailed, "the organisation's policy could not be applied");
                Err(refusal.detail(format!("{error:?}")))
            }
        }
    }

    /// The statement that refuses the request, or that an unreadable claim could make refuse it.
    fn run(&self, facts: Vec<Fact>, unreadable: &[String]) -> Result<Option<&str>, Token> {
        let Selection { builder, checks, verdicts } = self.program.select(facts, !unreadable.is_empty())?;
        let mut authorizer = builder.build_unauthenticated()?;
        let (failed, denied_by) = match authorizer.authorize() {
            Ok(_) if unreadable.is_empty() => return Ok(None),
            Ok(index) => {
                let allowed_by = verdicts.get(index).copied().unwrap_or(usize::MAX);
                for (statement, rest) in self.refusers.depending_on(unreadable, allowed_by) {
                    let matches: Vec<Fact> = authorizer.query(Rule::from(rest))?;
                    if !matches.is_empty() {
                        return Ok(Some(statement));
                    }
                }
                return Ok(None);
            }
            Err(Token::FailedLogic(Logic::Unauthorized { checks, policy: MatchedPolicy::Deny(index) })) => {
                (checks, verdicts.get(index).and_then(|&index| self.verdicts.get(index)))
            }
            Err(Token::FailedLogic(
                Logic::Unauthorized { checks, .. } | Logic::NoMatchingPolicy { checks },
            )) => (checks, None),
            Err(error) => return Err(error),
        };
        let failed = failed.iter().find_map(|check| match check {
            FailedCheck::Authorizer(check) => self.checks.get(*checks.get(check.check_id as usize)?),
            FailedCheck::Block(_) => None,
        });
        Ok(Some(failed.or(denied_by).map_or("no `allow if` matched", String::as_str)))
    }
}

fn refused_by(rule: &str) -> Refusal {
    let refusal = Refusal::new(Cause::PolicyRefused, "the organisation's policy does not allow this");
    Refusal { rule: Some(rule.to_owned()), ..refusal }
}

/// The line on which `part`, a slice of `source`, has its first word.
fn line_of(part: &str, source: &str) -> usize {
    let offset = part.trim_start().as_ptr().addr().saturating_sub(source.as_ptr().addr());
    source.get(..offset).unwrap_or(source).split('\n').count()
}
