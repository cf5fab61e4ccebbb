//! Finds conditions that can never hold. Datalog takes them silently, and a `reject if` with one guards nothing.

use std::collections::HashSet;

use biscuit_parser::builder::{Binary, Op, Predicate, Rule, Term};
use biscuit_parser::parser::SourceResult;
use keytrail_event::{Operation, names};

use super::expressions;
use super::facts::{BUILT_IN, BuiltIn, Type, Wanted};
use crate::settings::GOOGLE_ISSUERS;

const ROLES: &[&str] = &["reader", "writer", "upgrader", "decrypter", "signer", "migrator", "verifier"];

/// The names that the configuration defines. `None` takes any name.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Vocabulary {
    pub claims: Option<Vec<String>>,
    pub networks: Option<Vec<String>>,
    pub idps: Option<Vec<String>>,
    /// Beside Google's own.
    pub apps: Option<Vec<String>>,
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

    let is_always = |query: &Rule| {
        query.body.is_empty() && query.expressions.iter().all(|it| it.ops == [Op::Value(Term::Bool(true))])
    };
    let mut unreached = source
        .policies
        .iter()
        .map(|(text, it)| (text, it.queries.iter().any(is_always)))
        .skip_while(|it| !it.1);
    if let Some((text, _)) = unreached.find(|it| !it.1) {
        return Err((
            text,
            "an earlier line always decides, so this one is never reached; move it up".into(),
        ));
    }

    let mut wanted = Wanted::default();
    for (text, query) in queries(source) {
        expressions::check(query).map_err(|message| (text, message))?;
        for used in &query.body {
            if let Some(index) = BUILT_IN.iter().position(|built_in| built_in.name == used.name) {
                check_terms(used, query, &BUILT_IN[index], vocabulary).map_err(|message| (text, message))?;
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

/// People and resources that no request can have, each with its statement. They do not stop a policy from loading.
pub(super) fn unmatchable<'a>(source: &SourceResult<'a>) -> Vec<Mistake<'a>> {
    let mut mistakes = Vec::new();
    for (text, query) in queries(source) {
        for (used, term) in query.body.iter().filter_map(|used| Some((used, used.terms.first()?))) {
            let read = match &*used.name {
                "email" | "account" => names::person,
                "resource" => names::resource,
                _ => continue,
            };
            let expressions = query.expressions.iter().filter(|_| matches!(term, Term::Variable(_)));
            let compared = expressions.flat_map(|it| compared_with(term, &it.ops));
            let listed = listed_for(term, query, source);
            for value in [term].into_iter().chain(compared).chain(listed) {
                let Term::Str(written) = value else { continue };
                let advice = match read(written) {
                    Ok(name) if name == *written => continue,
                    Ok(name) => format!("write {name:?}"),
                    Err(error) => error.to_string(),
                };
                mistakes.push((text, format!("no request has the {} {written:?}; {advice}", used.name)));
            }
        }
    }
    mistakes
}

/// The values that the policy's own facts give `variable`, as in `email($e), contractor($e)`.
fn listed_for<'a>(variable: &Term, query: &Rule, source: &'a SourceResult<'_>) -> Vec<&'a Term> {
    let mut values = Vec::new();
    for used in query.body.iter().filter(|_| matches!(variable, Term::Variable(_))) {
        let Some(place) = used.terms.iter().position(|term| term == variable) else { continue };
        let facts =
            source.facts.iter().map(|(_, fact)| &fact.predicate).filter(|fact| fact.name == used.name);
        values.extend(facts.filter_map(|fact| fact.terms.get(place)));
    }
    values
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

fn check_terms(
    used: &Predicate,
    query: &Rule,
    built_in: &BuiltIn,
    vocabulary: &Vocabulary,
) -> Result<(), String> {
    let wrong_types = || format!("`{}` takes {:?}", built_in.name, built_in.terms).to_ascii_lowercase();
    if used.terms.len() != built_in.terms.len() {
        return Err(wrong_types());
    }
    for (place, (term, wanted)) in used.terms.iter().zip(built_in.terms).enumerate() {
        let expressions = query.expressions.iter().filter(|_| matches!(term, Term::Variable(_)));
        let compared = expressions.flat_map(|it| compared_with(term, &it.ops));
        for value in [term].into_iter().chain(compared) {
            match (value, wanted) {
                (Term::Str(text), Type::Text) if place == 0 => check_text(built_in.name, text, vocabulary)?,
                (Term::Integer(number), Type::Number) => check_number(built_in.name, *number)?,
                (Term::Variable(_), _)
                | (Term::Str(_), Type::Text)
                | (Term::Bool(_), Type::Flag)
                | (Term::Date(_), Type::Date) => {}
                _ => return Err(wrong_types()),
            }
        }
    }
    Ok(())
}

/// The values that an expression tests `variable` for, as in `$x == "a"` and `{"a", "b"}.contains($x)`.
fn compared_with<'a>(variable: &Term, ops: &'a [Op]) -> Vec<&'a Term> {
    use Binary::{Contains, Equal, HeterogeneousEqual, HeterogeneousNotEqual, NotEqual};
    let mut values = Vec::new();
    for op in ops {
        if let Op::Closure(_, inner) = op {
            values.extend(compared_with(variable, inner));
        }
    }
    for step in ops.windows(3) {
        let [Op::Value(left), Op::Value(right), Op::Binary(test)] = step else { continue };
        match (left, test) {
            (Term::Set(members), Contains) if right == variable => values.extend(members),
            (Term::Array(members), Contains) if right == variable => values.extend(members),
            (_, Equal | NotEqual | HeterogeneousEqual | HeterogeneousNotEqual) if left == variable => {
                values.push(right)
            }
            (_, Equal | NotEqual | HeterogeneousEqual | HeterogeneousNotEqual) if right == variable => {
                values.push(left)
            }
            _ => {}
        }
    }
    values
}

fn check_number(fact: &str, number: i64) -> Result<(), String> {
    let (least, most) = if fact == "hour" { (0, 23) } else { (1, 7) };
    (least..=most)
        .contains(&number)
        .then_some(())
        .ok_or_else(|| format!("`{fact}` is from {least} to {most}"))
}

fn check_text(fact: &str, value: &String, vocabulary: &Vocabulary) -> Result<(), String> {
    let lacks = |names: &Option<Vec<String>>| names.as_ref().is_some_and(|names| !names.contains(value));
    let is_app = GOOGLE_ISSUERS.iter().any(|(_, app)| app == value) || !lacks(&vocabulary.apps);
    let mistake = match fact {
        "operation" if !Operation::ALL.contains(&value.as_str().into()) => "is not a method's name",
        "role" if !ROLES.contains(&value.as_str()) => "is not one of Google's roles",
        "app" if !is_app => {
            "is not an app; they are drive, which covers Docs, meet, calendar, gmail and migration"
        }
        "email" | "account" | "domain" if value.bytes().any(|byte| byte.is_ascii_uppercase()) => {
            "must be in lower case"
        }
        "domain" if value.contains(['@', '*']) => "is not a domain like example.com",
        "idp" if lacks(&vocabulary.idps) => "is not the `issuer` of any [[idp]]",
        "claim" if lacks(&vocabulary.claims) => "is not among the `claims` of any [[idp]]",
        "network" if lacks(&vocabulary.networks) => "is not under [networks]",
        _ => return Ok(()),
    };
    Err(format!("{value:?} {mistake}"))
}
