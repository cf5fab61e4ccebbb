//! Perimeters, in Biscuit Datalog. A policy sees a request only as its event has it, so a replay of recorded
//! decisions judges them as the service would have.

mod allowed;
mod expressions;
mod facts;
mod lint;
mod source;
mod unreadable;

use std::collections::BTreeSet;
use std::time::Duration;

use biscuit_auth::builder::{Fact, Rule};
use biscuit_auth::error::{FailedCheck, Logic, MatchedPolicy, Token};
use biscuit_auth::{AuthorizerBuilder, AuthorizerLimits};
use biscuit_parser::builder::PolicyKind;
use biscuit_parser::parser::parse_source;
use jiff::Timestamp;
use keytrail_event::{Cause, Decision};
use ring::digest::{SHA256, digest};

use self::allowed::{Allowed, Fingerprint};
use self::facts::Wanted;
pub use self::lint::Vocabulary;
use self::unreadable::Refusers;
use crate::refusal::Refusal;

/// Facts and iterations are the real bounds. The time only has to outlast a busy host.
const LIMITS: AuthorizerLimits =
    AuthorizerLimits { max_facts: 20_000, max_iterations: 100, max_time: Duration::from_secs(2) };

const MAX_WARNINGS: usize = 20;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {message}")]
pub struct PolicyError {
    line: usize,
    message: String,
}

pub struct Policy {
    digest: String,
    program: AuthorizerBuilder,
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
        let parsed = parse_source(source).map_err(|errors| {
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
        let program = checks
            .clone()
            .chain(verdicts.clone())
            .chain((!has_allow).then_some("allow if true"))
            .try_fold(definitions, add)?;
        let name = |part: &str| {
            format!(
                "line {}: {}",
                line_of(part, source),
                part.split_whitespace().collect::<Vec<_>>().join(" ")
            )
        };
        Ok(Self {
            digest: hex::encode(&digest(&SHA256, text.as_bytes()).as_ref()[..8]),
            program,
            wanted,
            checks: checks.map(name).collect(),
            verdicts: verdicts.map(name).collect(),
            refusers: Refusers::new(&parsed, name),
            allowed: Allowed::default(),
            warnings: lint::unmatchable(&parsed)
                .into_iter()
                .take(MAX_WARNINGS)
                .map(|(part, why)| at(part, why))
                .collect(),
        })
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
        self.evaluate(facts.iter().cloned(), unreadable).map_err(|refusal| match unreadable.is_empty() {
            false if refusal.detail.is_none() => {
                refusal.detail(format!("the IdP withheld the claims {unreadable:?}, or they are not text"))
            }
            _ => refusal,
        })?;
        // "staff,contractors" may be one group or two, so it must be allowed as both.
        let split = facts::split_claims(decision, &self.wanted);
        if !split.is_empty() {
            self.evaluate(facts.into_iter().chain(split), unreadable).map_err(|refusal| {
                refusal.detail("a claim is one text that reads as a list; have the IdP send a JSON array")
            })?;
        }
        self.allowed.insert(fingerprint);
        Ok(())
    }

    fn evaluate(&self, mut facts: impl Iterator<Item = Fact>, unreadable: &[String]) -> Result<(), Refusal> {
        // If the policy allows the request: the first statement that an unreadable claim could make refuse.
        let mut run = || {
            let program = facts.try_fold(self.program.clone(), AuthorizerBuilder::fact)?;
            let mut authorizer = program.build_unauthenticated()?;
            let allowed_by = authorizer.authorize()?;
            if !unreadable.is_empty() {
                for (statement, rest) in self.refusers.depending_on(unreadable, allowed_by) {
                    let matches: Vec<Fact> = authorizer.query(Rule::from(rest))?;
                    if !matches.is_empty() {
                        return Ok(Some(statement));
                    }
                }
            }
            Ok(None)
        };
        let (checks, verdict) = match run() {
            Ok(None) => return Ok(()),
            Ok(Some(statement)) => return Err(refused_by(statement)),
            Err(Token::FailedLogic(Logic::Unauthorized { checks, policy: MatchedPolicy::Deny(index) })) => {
                (checks, self.verdicts.get(index))
            }
            Err(Token::FailedLogic(
                Logic::Unauthorized { checks, .. } | Logic::NoMatchingPolicy { checks },
            )) => (checks, None),
            Err(error) => {
                let refusal =
                    Refusal::new(Cause::PolicyFailed, "the organisation's policy could not be applied");
                return Err(refusal.detail(format!("{error:?}")));
            }
        };
        let failed = checks.iter().find_map(|check| match check {
            FailedCheck::Authorizer(check) => self.checks.get(check.check_id as usize),
            FailedCheck::Block(_) => None,
        });
        Err(refused_by(failed.or(verdict).map_or("no `allow if` matched", String::as_str)))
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
