//! What a policy is told about a request. Values enter as terms, so no text of a caller's is ever parsed.

use std::collections::BTreeSet;

use biscuit_auth::builder::{Fact, Term, fact};
use jiff::Timestamp;
use jiff::tz::Offset;
use keytrail_event::Decision;

use crate::jwt::domain_of;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Type {
    Text,
    Flag,
    Number,
    Date,
}

pub(super) struct BuiltIn {
    pub(super) name: &'static str,
    pub(super) terms: &'static [Type],
    values: fn(&Decision, Timestamp) -> Vec<Vec<Term>>,
}

const fn built_in(
    name: &'static str,
    terms: &'static [Type],
    values: fn(&Decision, Timestamp) -> Vec<Vec<Term>>,
) -> BuiltIn {
    BuiltIn { name, terms, values }
}

const TEXT: &[Type] = &[Type::Text];
const FLAG: &[Type] = &[Type::Flag];

pub(super) const BUILT_IN: &[BuiltIn] = &[
    built_in("operation", TEXT, |it, _| texts([it.operation.as_str()])),
    built_in("privileged", FLAG, |it, _| one(Term::Bool(it.operation.is_privileged()))),
    built_in("app", TEXT, |it, _| texts(&it.app)),
    built_in("role", TEXT, |it, _| texts(&it.role)),
    built_in("email", TEXT, |it, _| texts(&it.email)),
    built_in("account", TEXT, |it, _| texts(it.addresses())),
    built_in("domain", TEXT, |it, _| texts(it.email.as_deref().map(domain_of))),
    built_in("guest", FLAG, |it, _| one(Term::Bool(it.is_guest()))),
    built_in("delegated", FLAG, |it, _| one(Term::Bool(it.delegated))),
    built_in("resource", TEXT, |it, _| texts(&it.resource_name)),
    built_in("perimeter", TEXT, |it, _| texts(it.sealed_perimeter_id.iter().chain(&it.perimeter_id))),
    built_in("sealed_perimeter", TEXT, |it, _| texts(&it.sealed_perimeter_id)),
    built_in("token_perimeter", TEXT, |it, _| texts(&it.perimeter_id)),
    built_in("signed_in", FLAG, |it, _| one(Term::Bool(it.idp.is_some()))),
    built_in("idp", TEXT, |it, _| texts(&it.idp)),
    built_in("claim", &[Type::Text, Type::Text], |it, _| claims(it)),
    built_in("peer", TEXT, |it, _| texts(&it.peer)),
    built_in("network", TEXT, |it, _| texts(&it.networks)),
    built_in("time", &[Type::Date], |_, time| one(Term::Date(time.as_second().try_into().unwrap_or(0)))),
    built_in("hour", &[Type::Number], |_, time| {
        one(Term::Integer(Offset::UTC.to_datetime(time).hour().into()))
    }),
    built_in("weekday", &[Type::Number], |_, time| {
        one(Term::Integer(Offset::UTC.to_datetime(time).weekday().to_monday_one_offset().into()))
    }),
];

/// The built-in facts that a policy mentions, by index. The others are not worth building.
#[derive(Default)]
pub(super) struct Wanted {
    mask: u32,
    /// The claims that it names.
    pub(super) claims: BTreeSet<String>,
}

impl Wanted {
    pub(super) fn add(&mut self, index: usize) {
        self.mask |= 1 << index;
    }
}

pub(super) fn of(decision: &Decision, time: Timestamp, wanted: &Wanted) -> Vec<Fact> {
    let mut facts = Vec::new();
    for (_, built_in) in BUILT_IN.iter().enumerate().filter(|(index, _)| wanted.mask >> index & 1 == 1) {
        facts.extend((built_in.values)(decision, time).iter().map(|terms| fact(built_in.name, terms)));
    }
    facts
}

/// A `claim` fact for each part of a claim that is a single text with separators, as some IdPs join a list.
pub(super) fn split_claims(decision: &Decision, wanted: &Wanted) -> Vec<Fact> {
    let mut facts = Vec::new();
    let claim_index = BUILT_IN.iter().position(|built_in| built_in.name == "claim");
    if claim_index.is_none_or(|index| wanted.mask >> index & 1 == 0) {
        return facts;
    }
    for (name, values) in &decision.claims {
        let [joined] = &values[..] else { continue };
        let part = |text: &str| fact("claim", &[Term::Str(name.clone()), Term::Str(text.into())]);
        facts.extend(parts_of(name, joined).into_iter().map(part));
    }
    facts
}

/// What `joined` holds if it is a list that was printed, with whatever brackets and quotes.
fn parts_of<'a>(name: &str, joined: &'a str) -> BTreeSet<&'a str> {
    const LIST_NAMES: [&str; 5] = ["groups", "roles", "permissions", "scope", "scp"];
    let is_wrapping = |c: char| c.is_whitespace() || "[]{}\"'".contains(c);
    // The commas and spaces of a distinguished name, such as `CN=Staff,DC=example`, separate nothing.
    let is_distinguished = joined.contains('=');
    let is_separator = |c| ";|\n\t".contains(c) || (c == ',' && !is_distinguished);
    let mut parts: BTreeSet<_> = joined.split(is_separator).map(|it| it.trim_matches(is_wrapping)).collect();
    if parts.len() == 1 && !is_distinguished && LIST_NAMES.iter().any(|it| name.ends_with(it)) {
        parts.extend(joined.split(' ').map(|it| it.trim_matches(is_wrapping)));
    }
    parts.retain(|part| !part.is_empty() && *part != joined);
    parts
}

fn one(term: Term) -> Vec<Vec<Term>> {
    vec![vec![term]]
}

fn texts(values: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Vec<Term>> {
    values.into_iter().map(|value| vec![Term::Str(value.as_ref().to_owned())]).collect()
}

fn claims(decision: &Decision) -> Vec<Vec<Term>> {
    let pairs =
        decision.claims.iter().flat_map(|(name, values)| values.iter().map(move |value| (name, value)));
    pairs.map(|(name, value)| vec![Term::Str(name.clone()), Term::Str(value.clone())]).collect()
}
