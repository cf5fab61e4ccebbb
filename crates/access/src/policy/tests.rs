//! Leaving clauses out makes a list cheap, and changes no verdict.

use keytrail_event::Operation;
use proptest::prelude::*;

use super::*;

fn parse(source: &str) -> Policy {
    Policy::parse(source, &Vocabulary::default()).unwrap()
}

fn request(email: &str, groups: &[&str]) -> Decision {
    let mut decision = Decision::new(Operation::Unwrap);
    decision.email = Some(email.into());
    decision.claims.insert("groups".into(), groups.iter().map(|&group| group.into()).collect());
    decision
}

fn allows(policy: &Policy, decision: &Decision) -> bool {
    policy.judge(decision, Timestamp::UNIX_EPOCH).is_ok()
}

#[test]
fn a_request_is_judged_by_a_few_clauses_however_the_list_is_written() {
    let list = |entry: &str, separator: &str| {
        let entries = (0..300).map(|number| entry.replace('#', &format!("\"u{number}@example.com\"")));
        entries.collect::<Vec<_>>().join(separator)
    };
    for (source, is_allow_list) in [
        (format!("{} check if email($e), listed($e);", list("listed(#);", "\n")), true),
        (
            format!("{} ok(1) <- in(\"a\", $e), account($e); allow if ok(1);", list("in(\"a\", #);", "\n")),
            true,
        ),
        (format!("check if email($e), {{{}}}.contains($e);", list("#", ", ")), true),
        (format!("reject if email($e), true && [{}].contains($e);", list("#", ", ")), false),
        (format!("check if {};", list("email(#)", " or ")), true),
        (format!("reject if {};", list("email(#)", " or ")), false),
        (list("allow if operation(\"unwrap\"), email(#);", "\n"), true),
        (list("reject if email(#);", "\n"), false),
        (list("deny if email(#);", "\n"), false),
    ] {
        let policy = parse(&source);
        for (email, is_listed) in [("u150@example.com", true), ("eve@example.com", false)] {
            let decision = request(email, &[]);
            assert_eq!(allows(&policy, &decision), is_listed == is_allow_list, "{email}: {source:.80}");
            let facts = facts::of(&decision, Timestamp::UNIX_EPOCH, &policy.wanted);
            let selected = policy.program.select(facts, false).unwrap().builder.dump_code();
            assert!(selected.len() < 300, "{selected}");
        }
    }
}

#[test]
fn any_one_alternative_of_a_reject_refuses() {
    let policy =
        parse("check if true;\nreject if claim(\"groups\", \"a\") or claim(\"groups\", $g), $g == \"b\";");
    let verdicts = [&["a"][..], &["b"], &["a", "b"], &["c"]].map(|groups| {
        let refusal = policy.judge(&request("ann@example.com", groups), Timestamp::UNIX_EPOCH).err();
        refusal.is_some_and(|refusal| refusal.rule.unwrap().starts_with("line 2"))
    });
    assert_eq!(verdicts, [true, true, true, false]);
}

#[test]
fn an_unreadable_claim_could_be_any_entry_of_a_list() {
    let mut withheld = request("ann@example.com", &[]);
    withheld.unreadable_claims = vec!["groups".into()];
    for source in [
        r#"banned("a"); reject if claim("groups", $g), banned($g);"#,
        r#"reject if claim("groups", $g), {"a", "b", "c", "d", "e", "f", "g", "h"}.contains($g);"#,
        r#"allow if email("bob@example.com"); deny if claim("groups", "a"); allow if true;"#,
    ] {
        let policy = parse(source);
        assert!(
            !allows(&policy, &withheld) && allows(&policy, &request("ann@example.com", &["z"])),
            "{source}"
        );
    }
}

const CONDITIONS: &[&str] = &[
    r#"email("a@example.com")"#,
    r#"email("b@example.com"), claim("groups", "x")"#,
    r#"claim("groups", "y")"#,
    r#"email($e), listed($e)"#,
    r#"listed("c@example.com")"#,
    r#"listed($l), email($e), $l != $e"#,
    r#"email($e), member($e, $g), claim("groups", $g)"#,
    r#"member($anyone, $g), claim("groups", $g)"#,
    r#"email($e), member($e, "x")"#,
    r#"claim("groups", $g), !{"x", "1", "2", "3", "4", "5", "6", "7"}.contains($g)"#,
    r#"member($e, $g), ["y", "1", "2", "3", "4", "5", "6", "7"].contains($g)"#,
    r#"derived(true)"#,
];

fn statement() -> impl Strategy<Value = String> {
    let kinds = ["check if", "check all", "reject if", "allow if", "deny if", "derived(true) <-"];
    let conditions = prop::collection::vec(prop::sample::select(CONDITIONS), 1..3);
    (prop::sample::select(kinds.to_vec()), conditions).prop_map(|(kind, conditions)| match kind {
        "reject if" | "derived(true) <-" => format!("{kind} {};", conditions[0]),
        _ => format!("{kind} {};", conditions.join(" or ")),
    })
}

proptest! {
    #[test]
    fn the_verdict_is_the_librarys_on_the_whole_policy(
        statements in prop::collection::vec(statement(), 1..5),
        email in "[a-d]@example\\.com",
        groups in prop::sample::subsequence(vec!["x", "y", "z"], 0..=3),
    ) {
        let source = format!(
            r#"listed("a@example.com"); listed("c@example.com"); member("a@example.com", "x");
            member("b@example.com", "y"); derived(false); check if true; {}"#,
            statements.join("\n"),
        );
        let (policy, decision) = (parse(&source), request(&email, &groups));
        let fallback = if source.contains("allow if") { "" } else { "allow if true;" };
        let whole = AuthorizerBuilder::new().set_limits(LIMITS).code(format!("{source}{fallback}")).unwrap();
        let facts = facts::of(&decision, Timestamp::UNIX_EPOCH, &policy.wanted);
        let whole = facts.into_iter().try_fold(whole, AuthorizerBuilder::fact).unwrap();
        prop_assert_eq!(allows(&policy, &decision), whole.build_unauthenticated().unwrap().authorize().is_ok());
    }
}
