//! Finds conditions that can never hold. Datalog takes them silently, and a `reject if` with one guards nothing.

use std::collections::HashSet;

use biscuit_parser::builder::{Predicate, Rule, Term};
use biscuit_parser::parser::SourceResult;
use keytrail_event::Operation;

use super::expressions;
use super::facts::{BUILT_IN, BuiltIn, Type, Wanted};

const ROLES: &[&str] = &["reader", "writer", "upgrader", "decrypter", "signer", "migrator", "verifier"];

/// The names that the configuration defines. `None` takes any name.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Vocabulary {
    pub claims: Option<Vec<String>>,
    pub networks: Option<Vec<String>>,
}

/// The statement, and what is wrong with it.
type Mistake<'a> = (&'a str, String);

pub(super) fn check<'a>(source: &SourceResult<'a>, vocabulary: &Vocabulary) -> Result<Wanted, Mistake<'a>> {
    let facts = source.facts.iter().map(|(text, fact)| (*text, &fact.predicate));
    let mut defined = HashSet::new();
    for (text, head) in facts.chain(source.rules.iter().map(|(text, rule)| (*text, &rule.head))) {
        if BUILT_IN.iter().any(|built_in| built_in.name == head.name) {
            return Err((text, format!("`{}` comes from the request; give yours another name", head.name)));
        }
        defined.insert((&head.name, head.terms.len()));
    }

    let mut wanted = Wanted::default();
    for (text, query) in queries(source) {
        expressions::check(query).map_err(|message| (text, message))?;
        for used in &query.body {
            if let Some(index) = BUILT_IN.iter().position(|built_in| built_in.name == used.name) {
                check_terms(used, &BUILT_IN[index], vocabulary).map_err(|message| (text, message))?;
                wanted.add(index);
                if let ("claim", Some(Term::Str(name))) = (&*used.name, used.terms.first()) {
                    wanted.claims.insert(name.clone());
                }
            } else if !defined.contains(&(&used.name, used.terms.len())) {
                let known: Vec<_> = BUILT_IN.iter().map(|built_in| built_in.name).collect();
                let (name, count, known) = (&used.name, used.terms.len(), known.join(", "));
                return Err((
                    text,
                    format!("nothing defines `{name}` with {count} term(s); a request has {known}"),
                ));
            }
        }
    }
    Ok(wanted)
}

/// Each rule, and each alternative of each check and verdict, with its statement.
pub(super) fn queries<'a, 'b>(source: &'b SourceResult<'a>) -> impl Iterator<Item = (&'a str, &'b Rule)> {
    let rules = source.rules.iter().map(|(text, rule)| (*text, std::slice::from_ref(rule)));
    let checks = source.checks.iter().map(|(text, check)| (*text, &check.queries[..]));
    let verdicts = source.policies.iter().map(|(text, policy)| (*text, &policy.queries[..]));
    rules
        .chain(checks)
        .chain(verdicts)
        .flat_map(|(text, queries)| queries.iter().map(move |query| (text, query)))
}

fn check_terms(used: &Predicate, built_in: &BuiltIn, vocabulary: &Vocabulary) -> Result<(), String> {
    let fits = |(term, wanted): (&Term, &Type)| {
        matches!(
            (term, wanted),
            (Term::Variable(_), _)
                | (Term::Str(_), Type::Text)
                | (Term::Bool(_), Type::Flag)
                | (Term::Integer(_), Type::Number)
                | (Term::Date(_), Type::Date)
        )
    };
    if used.terms.len() != built_in.terms.len() || !used.terms.iter().zip(built_in.terms).all(fits) {
        return Err(format!("`{}` takes {:?}", built_in.name, built_in.terms).to_ascii_lowercase());
    }
    let Some(Term::Str(value)) = used.terms.first() else { return Ok(()) };
    let lacks = |names: &Option<Vec<String>>| names.as_ref().is_some_and(|names| !names.contains(value));
    let mistake = match built_in.name {
        "operation" if !Operation::ALL.contains(&value.as_str().into()) => "is not a method's name",
        "role" if !ROLES.contains(&value.as_str()) => "is not one of Google's roles",
        "email" | "domain" if value.bytes().any(|byte| byte.is_ascii_uppercase()) => "must be in lower case",
        "claim" if lacks(&vocabulary.claims) => "is not among the `claims` of any [[idp]]",
        "network" if lacks(&vocabulary.networks) => "is not under [networks]",
        _ => return Ok(()),
    };
    Err(format!("{value:?} {mistake}"))
}
