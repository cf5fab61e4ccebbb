//! Finds expressions that would fail, or silently never match, once a request reaches them.

use biscuit_auth::AuthorizerBuilder;
use biscuit_auth::error::Token;
use biscuit_parser::builder::{Binary, Check, CheckKind, Op, Predicate, Rule, Term};
use jiff::Timestamp;
use keytrail_event::{Decision, Operation};

use super::facts::{self, Wanted};

pub(super) fn check(query: &Rule) -> Result<(), String> {
    if !query.scopes.is_empty() {
        return Err("`trusting` is for tokens with several blocks, and means nothing here".into());
    }
    let bound: Vec<_> = query.body.iter().flat_map(variables).collect();
    query.expressions.iter().try_for_each(|expression| check_ops(&expression.ops, &bound))
}

/// Evaluates the query's expressions on a request that has every fact, which shows mismatched types.
/// `definitions` holds the policy's own facts and rules.
pub(super) fn try_out(query: &Rule, definitions: &AuthorizerBuilder, wanted: &Wanted) -> Result<(), String> {
    let mut query = query.clone();
    // A condition with no variable could only keep the expressions from being reached.
    query.body.retain(|predicate| variables(predicate).next().is_some());
    let run = || {
        let program = definitions.clone().check(biscuit_auth::builder::Check::from(Check {
            queries: vec![query],
            kind: CheckKind::One,
        }))?;
        let mut facts = facts::of(&sample(wanted), Timestamp::UNIX_EPOCH, wanted).into_iter();
        facts.try_fold(program, AuthorizerBuilder::fact)?.build_unauthenticated()?.authorize()
    };
    match run() {
        Err(Token::Execution(error)) => Err(format!("this cannot be evaluated: {error}")),
        _ => Ok(()),
    }
}

pub(super) fn variables(predicate: &Predicate) -> impl Iterator<Item = &String> {
    predicate.terms.iter().filter_map(|term| if let Term::Variable(name) = term { Some(name) } else { None })
}

fn check_ops(ops: &[Op], bound: &[&String]) -> Result<(), String> {
    for (op, next) in ops.iter().zip(ops.iter().skip(1).map(Some).chain([None])) {
        match (op, next) {
            (Op::Value(Term::Variable(name)), _) if !bound.contains(&name) => {
                return Err(format!("no fact gives ${name} a value"));
            }
            (Op::Value(Term::Str(pattern)), Some(Op::Binary(Binary::Regex)))
                if regex::Regex::new(pattern).is_err() =>
            {
                return Err(format!("{pattern:?} is not a regular expression, so it would match nothing"));
            }
            (Op::Closure(parameters, inner), _) => {
                check_ops(inner, &bound.iter().copied().chain(parameters).collect::<Vec<_>>())?
            }
            _ => {}
        }
    }
    Ok(())
}

/// A request that has every fact.
pub(super) fn sample(wanted: &Wanted) -> Decision {
    let (mut it, text) = (Decision::new(Operation::Unwrap), || "someone@example.com".to_owned());
    for field in [&mut it.app, &mut it.role, &mut it.email, &mut it.resource_name, &mut it.perimeter_id] {
        *field = Some(text());
    }
    (it.sealed_perimeter_id, it.idp, it.peer, it.networks) =
        (Some(text()), Some(text()), Some(text()), vec![text()]);
    it.claims = wanted.claims.iter().cloned().chain([text()]).map(|name| (name, vec![text()])).collect();
    it
}
