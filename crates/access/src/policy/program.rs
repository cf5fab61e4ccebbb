//! A policy in a form whose cost does not grow with its lists.
//!
//! The library interns every string by linear search, on each run, so a list of thousands takes tens of
//! milliseconds. Each request therefore gets only the clauses that could match it. A clause is left out only if
//! it needs a text that is in none of the request's facts, which cannot change the verdict.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use biscuit_auth::datalog::ExternFunc;
use biscuit_auth::{AuthorizerBuilder, builder, error};
use biscuit_parser::builder::{Binary, CheckKind, Op, Predicate, Rule, Term, Unary};
use biscuit_parser::parser::SourceResult;

use super::facts::{BUILT_IN, Type};
use super::{LIMITS, lint};

pub(super) struct Program {
    /// The limits, and a function for each set that [`hoist_sets`] took out.
    base: AuthorizerBuilder,
    /// In the order of the source, within each kind.
    clauses: Vec<Clause>,
    /// Indexes into `clauses`: of those that every request gets, and of those that need a text.
    always: Vec<usize>,
    by_text: HashMap<String, Vec<usize>>,
    /// Facts that are looked up by a claim. If a claim is unreadable, any of them could match.
    by_claim: Vec<usize>,
}

/// A fact, a rule, or one alternative of the check or the verdict with this index.
enum Clause {
    Fact(builder::Fact),
    Rule(builder::Rule),
    Check(usize, builder::CheckKind, builder::Rule),
    Verdict(usize, builder::PolicyKind, builder::Rule),
}

/// What one request is judged by.
pub(super) struct Selection {
    pub(super) builder: AuthorizerBuilder,
    /// The index in the source of each of its checks, and of each of its verdicts.
    pub(super) checks: Vec<usize>,
    pub(super) verdicts: Vec<usize>,
}

/// A column of one of the policy's own predicates that is only ever compared with the request or with constants.
struct Key<'a> {
    column: usize,
    constants: HashSet<&'a Term>,
    is_claim: bool,
}

impl Program {
    /// `source` loses its set literals.
    pub(super) fn new(source: &mut SourceResult<'_>) -> Self {
        let base = hoist_sets(source);
        let source = &*source;
        let mut program = Self {
            base,
            clauses: Vec::new(),
            always: Vec::new(),
            by_text: HashMap::new(),
            by_claim: Vec::new(),
        };

        let mut keys = HashMap::new();
        for (_, fact) in &source.facts {
            let Predicate { name, terms } = &fact.predicate;
            let key = keys.entry((name, terms.len())).or_insert_with(|| key_of(&fact.predicate, source));
            let needs = key.as_ref().and_then(|key| match terms.get(key.column)? {
                term @ Term::Str(text) if !key.constants.contains(term) => Some(text),
                _ => None,
            });
            if key.as_ref().is_some_and(|key| key.is_claim) {
                program.by_claim.push(program.clauses.len());
            }
            program.push(Clause::Fact(fact.clone().into()), needs);
        }

        let mut uses = HashMap::<_, usize>::new();
        for text in lint::queries(source).flat_map(|(_, query)| needed_texts(query)) {
            *uses.entry(text).or_default() += 1;
        }
        let rarest = |query| needed_texts(query).min_by_key(|text| uses.get(text));
        for (_, rule) in &source.rules {
            program.push(Clause::Rule(rule.clone().into()), rarest(rule));
        }
        for (index, (_, check)) in source.checks.iter().enumerate() {
            for (nth, query) in check.queries.iter().enumerate() {
                // A check that nothing satisfies must still be there to fail.
                let needs = rarest(query).filter(|_| nth > 0 || check.kind == CheckKind::Reject);
                let kind = match check.kind {
                    CheckKind::One => builder::CheckKind::One,
                    CheckKind::All => builder::CheckKind::All,
                    CheckKind::Reject => builder::CheckKind::Reject,
                };
                program.push(Clause::Check(index, kind, query.clone().into()), needs);
            }
        }
        for (index, (_, verdict)) in source.policies.iter().enumerate() {
            for query in &verdict.queries {
                let kind = match verdict.kind {
                    biscuit_parser::builder::PolicyKind::Allow => builder::PolicyKind::Allow,
                    biscuit_parser::builder::PolicyKind::Deny => builder::PolicyKind::Deny,
                };
                program.push(Clause::Verdict(index, kind, query.clone().into()), rarest(query));
            }
        }
        program
    }

    /// The request's facts, with the clauses that could match them.
    pub(super) fn select(
        &self,
        facts: Vec<builder::Fact>,
        has_unreadable_claims: bool,
    ) -> Result<Selection, error::Token> {
        let mut chosen = self.always.clone();
        for term in facts.iter().flat_map(|fact| &fact.predicate.terms) {
            if let builder::Term::Str(text) = term {
                chosen.extend(self.by_text.get(text).into_iter().flatten());
            }
        }
        if has_unreadable_claims {
            chosen.extend(&self.by_claim);
        }
        chosen.sort_unstable();
        chosen.dedup();

        let mut builder = facts.into_iter().try_fold(self.base.clone(), AuthorizerBuilder::fact)?;
        let mut checks: Vec<(usize, builder::Check)> = Vec::new();
        let mut verdicts = Vec::new();
        for clause in chosen.into_iter().filter_map(|index| self.clauses.get(index)) {
            match clause {
                Clause::Fact(fact) => builder = builder.fact(fact.clone())?,
                Clause::Rule(rule) => builder = builder.rule(rule.clone())?,
                Clause::Check(index, kind, query) => match checks.last_mut() {
                    // The library passes `reject if A or B` unless both hold, so those become a check each.
                    Some((last, check)) if last == index && *kind != builder::CheckKind::Reject => {
                        check.queries.push(query.clone());
                    }
                    _ => checks
                        .push((*index, builder::Check { queries: vec![query.clone()], kind: kind.clone() })),
                },
                Clause::Verdict(index, kind, query) => {
                    verdicts.push(*index);
                    builder = builder
                        .policy(builder::Policy { queries: vec![query.clone()], kind: kind.clone() })?;
                }
            }
        }
        let (indexes, checks): (_, Vec<_>) = checks.into_iter().unzip();
        let builder = checks.into_iter().try_fold(builder, AuthorizerBuilder::check)?;
        Ok(Selection { builder, checks: indexes, verdicts })
    }

    fn push(&mut self, clause: Clause, needs: Option<&String>) {
        let list = match needs {
            Some(text) => self.by_text.entry(text.clone()).or_default(),
            None => &mut self.always,
        };
        list.push(self.clauses.len());
        self.clauses.push(clause);
    }
}

/// The terms of a query that stand for texts of the request, each with the name of its fact.
fn request_terms(body: &[Predicate]) -> impl Iterator<Item = (&str, &Term)> {
    let is_text = |used: &&Predicate| {
        BUILT_IN.iter().any(|it| it.name == used.name && it.terms.iter().all(|kind| *kind == Type::Text))
    };
    body.iter().filter(is_text).flat_map(|used| used.terms.iter().map(|term| (used.name.as_str(), term)))
}

/// The query matches only a request that has all of these.
fn needed_texts(query: &Rule) -> impl Iterator<Item = &String> {
    request_terms(&query.body)
        .filter_map(|(_, term)| if let Term::Str(text) = term { Some(text) } else { None })
}

/// Of the columns of `fact`'s predicate that could serve, the one with the most different values.
fn key_of<'a>(fact: &Predicate, source: &'a SourceResult<'_>) -> Option<Key<'a>> {
    let is_same = |other: &&Predicate| other.name == fact.name && other.terms.len() == fact.terms.len();
    let as_key = |column: usize| {
        let mut key = Key { column, constants: HashSet::new(), is_claim: false };
        for (_, query) in lint::queries(source) {
            for term in query.body.iter().filter(is_same).filter_map(|used| used.terms.get(column)) {
                if matches!(term, Term::Variable(_)) {
                    let (binder, _) = request_terms(&query.body).find(|(_, bound)| *bound == term)?;
                    key.is_claim |= binder == "claim";
                } else {
                    key.constants.insert(term);
                }
            }
        }
        Some(key)
    };
    let variety = |key: &Key<'_>| {
        let facts = source.facts.iter().map(|(_, fact)| &fact.predicate).filter(is_same);
        facts.filter_map(|fact| fact.terms.get(key.column)).collect::<HashSet<_>>().len()
    };
    (0..fact.terms.len()).filter_map(as_key).max_by_key(variety)
}

/// Turns each `{"a", "b"}.contains($text)` about the request into a call of a function that holds the set.
fn hoist_sets(source: &mut SourceResult<'_>) -> AuthorizerBuilder {
    let rules = source.rules.iter_mut().map(|(_, rule)| rule);
    let checks = source.checks.iter_mut().flat_map(|(_, check)| &mut check.queries);
    let verdicts = source.policies.iter_mut().flat_map(|(_, verdict)| &mut verdict.queries);
    let mut functions = HashMap::new();
    for Rule { body, expressions, .. } in rules.chain(checks).chain(verdicts) {
        for expression in expressions {
            hoist(&mut expression.ops, body, &mut functions);
        }
    }
    AuthorizerBuilder::new().set_limits(LIMITS).set_extern_funcs(functions)
}

fn hoist(ops: &mut Vec<Op>, body: &[Predicate], functions: &mut HashMap<String, ExternFunc>) {
    /// A smaller set costs less than a function.
    const MIN_MEMBERS: usize = 8;
    for mut op in std::mem::take(ops) {
        if let Op::Closure(_, inner) = &mut op {
            hoist(inner, body, functions);
        }
        ops.push(op);
        let [.., Op::Value(list), Op::Value(tested @ Term::Variable(_)), Op::Binary(Binary::Contains)] =
            &ops[..]
        else {
            continue;
        };
        let members: Vec<_> = match list {
            Term::Set(members) => members.iter().collect(),
            Term::Array(members) => members.iter().collect(),
            _ => continue,
        };
        if members.len() < MIN_MEMBERS || !request_terms(body).any(|(_, term)| term == tested) {
            continue;
        }
        let members: HashSet<builder::Term> =
            members.into_iter().map(|member| member.clone().into()).collect();
        let (name, tested) = (format!("set {}", functions.len()), tested.clone());
        let contains = move |text, _| Ok(builder::Term::Bool(members.contains(&text)));
        functions.insert(name.clone(), ExternFunc::new(Arc::new(contains)));
        ops.truncate(ops.len() - 3);
        ops.extend([Op::Value(tested), Op::Unary(Unary::Ffi(name))]);
    }
}
