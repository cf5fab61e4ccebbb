//! Fails closed on a claim whose values are not known.
//!
//! Datalog takes a missing fact as false. That is safe where a claim lets somebody in (`check if`, `allow if`),
//! and unsafe where it keeps them out (`reject if`, `deny if`, `check all`). So each statement of the second
//! kind is asked again without its conditions on that claim. If the rest of it holds, it might have refused.

use std::collections::BTreeSet;

use biscuit_parser::builder::{CheckKind, Op, PolicyKind, Predicate, Rule, Term};
use biscuit_parser::parser::SourceResult;

use super::expressions::variables;

/// The parts of a policy through which a claim can cause a refusal.
pub(super) struct Refusers {
    rules: Vec<Rule>,
    queries: Vec<Refuser>,
}

/// One alternative of a statement that refuses when it matches.
struct Refuser {
    /// The statement's line and text.
    label: String,
    /// For a `deny`: its place among the verdicts, as an earlier `allow` overrides it.
    verdict: Option<usize>,
    query: Rule,
}

impl Refusers {
    pub(super) fn new(source: &SourceResult<'_>, label: impl Fn(&str) -> String) -> Self {
        let mut queries = Vec::new();
        for (text, check) in source.checks.iter().filter(|(_, check)| check.kind != CheckKind::One) {
            for mut query in check.queries.iter().cloned() {
                if check.kind == CheckKind::All {
                    // Any match of its facts could be the one that fails its expressions.
                    query.expressions.clear();
                }
                queries.push(Refuser { label: label(text), verdict: None, query });
            }
        }
        for (index, (text, policy)) in source.policies.iter().enumerate() {
            for query in policy.queries.iter().filter(|_| policy.kind == PolicyKind::Deny) {
                queries.push(Refuser { label: label(text), verdict: Some(index), query: query.clone() });
            }
        }
        Self { rules: source.rules.iter().map(|(_, rule)| rule.clone()).collect(), queries }
    }

    /// The statements that depend on one of `claims`, each with a query for what is left of it.
    /// `allowed_by` is the place of the verdict that allowed the request.
    pub(super) fn depending_on(&self, claims: &[String], allowed_by: usize) -> Vec<(&str, Rule)> {
        let derived = self.derived_from(claims);
        let reached = self.queries.iter().filter(|it| it.verdict.is_none_or(|index| index < allowed_by));
        let relax = |refuser: &Refuser| without(&refuser.query, |used| is_unknown(used, claims, &derived));
        reached.filter_map(|refuser| Some((refuser.label.as_str(), relax(refuser)?))).collect()
    }

    /// The policy's own predicates that follow from `claims`, through any chain of rules.
    fn derived_from(&self, claims: &[String]) -> BTreeSet<&str> {
        let mut derived = BTreeSet::new();
        while let Some(rule) = self.rules.iter().find(|rule| {
            !derived.contains(rule.head.name.as_str())
                && rule.body.iter().any(|used| is_unknown(used, claims, &derived))
        }) {
            derived.insert(rule.head.name.as_str());
        }
        derived
    }
}

fn is_unknown(used: &Predicate, claims: &[String], derived: &BTreeSet<&str>) -> bool {
    match (used.name.as_str(), used.terms.first()) {
        ("claim", Some(Term::Str(name))) => claims.contains(name),
        ("claim", _) => true,
        (name, _) => derived.contains(name),
    }
}

/// `query` without some predicates, and without the expressions that need them. `None` if it has none of them.
fn without(query: &Rule, is_dropped: impl Fn(&Predicate) -> bool) -> Option<Rule> {
    let (dropped, kept): (Vec<_>, Vec<_>) = query.body.iter().cloned().partition(is_dropped);
    if dropped.is_empty() {
        return None;
    }
    let is_unbound = |name: &&String| !kept.iter().flat_map(variables).any(|bound| bound == *name);
    let unbound: Vec<_> = dropped.iter().flat_map(variables).filter(is_unbound).collect();
    let mut relaxed = query.clone();
    relaxed.expressions.retain(|expression| !mentions(&expression.ops, &unbound));
    relaxed.body = kept;
    Some(relaxed)
}

fn mentions(ops: &[Op], names: &[&String]) -> bool {
    ops.iter().any(|op| match op {
        Op::Value(Term::Variable(name)) => names.contains(&name),
        Op::Closure(_, inner) => mentions(inner, names),
        _ => false,
    })
}
