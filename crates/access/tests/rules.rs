//! The parts that decide without a request: controls, policy files and operators' tokens.

#![allow(clippy::unwrap_used)]

use std::time::Duration;

use biscuit_auth::{BlockBuilder, KeyPair, PrivateKey, UnverifiedBiscuit};
use jiff::Timestamp;
use keytrail_access::operator::{self, Action, Narrowing, OperatorKeys, Request, Role, TokenError};
use keytrail_access::{Controls, Policy, Vocabulary};
use keytrail_event::{Cause, Control, ControlAction, Decision, Operation};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const SEED: [u8; 32] = [7; 32];

fn at(seconds: i64) -> Timestamp {
    Timestamp::from_second(1_800_000_000 + seconds).unwrap()
}

fn orders() -> impl Strategy<Value = Vec<Control>> {
    let order = (any::<bool>(), 0..2u8, 0..8i64, prop::option::of(0..8i64));
    prop::collection::vec(order, 0..12).prop_map(|orders| {
        let control =
            |(index, (blocks, user, issued, until)): (usize, (bool, u8, i64, Option<i64>))| Control {
                id: index.to_string(),
                issued: at(issued * 1000),
                action: if blocks { ControlAction::BlockUser } else { ControlAction::UnblockUser },
                target: format!("{user}@example.com"),
                until: until.filter(|_| blocks).map(|lasts| at((issued + lasts) * 1000)),
                operator: "soc".into(),
                reason: String::new(),
                token_ids: Vec::new(),
            };
        orders.into_iter().enumerate().map(control).collect()
    })
}

fn fold<'a>(controls: impl IntoIterator<Item = &'a Control>, now: Timestamp) -> Controls {
    let mut state = Controls::default();
    controls.into_iter().for_each(|control| state.apply(control.clone(), now));
    state
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn nodes_converge_whatever_the_order_and_the_repeats(
        (given, delivered) in orders().prop_flat_map(|all| (Just(all.clone()), Just([all.clone(), all].concat()).prop_shuffle()))
    ) {
        let now = at(8000);
        let (one, other) = (fold(&given, now), fold(&delivered, now));
        prop_assert!(one.all(now).eq(other.all(now)));
        prop_assert!(fold(one.all(now), now).all(now).eq(one.all(now)));

        let is_lift = |control: &Control| control.action == ControlAction::UnblockUser;
        let lifts = |lift: &Control, block: &Control| is_lift(lift) && lift.target == block.target && (lift.issued, &lift.id) > (block.issued, &block.id);
        let holds = |block: &Control| !is_lift(block) && block.until.is_none_or(|end| end > now) && !given.iter().any(|lift| lifts(lift, block));
        let mut decision = Decision::new(Operation::Unwrap);
        decision.email = Some("0@example.com".into());
        prop_assert_eq!(other.judge(&decision, false, now).is_err(), given.iter().any(|it| it.target == "0@example.com" && holds(it)));
    }

    #[test]
    fn no_edit_of_a_policy_panics(at in 0..90usize, text in r#"[ -~\n"$(){}]{0,6}"#) {
        let mut source = String::from("eu($u) <- email($u), claim(\"g\", $g), $g.matches(\"eu.*\"); check if eu($u) or hour($h), $h < 9;");
        source.insert_str(at, &text);
        if let Ok(policy) = Policy::parse(&source, &Vocabulary::default()) {
            let _ = policy.judge(&Decision::new(Operation::Wrap), Timestamp::UNIX_EPOCH);
        }
    }
}

#[test]
fn a_new_order_wins_even_if_this_nodes_clock_is_behind() {
    let (action, target) = (ControlAction::BlockUser, "ann@example.com".to_owned());
    let block = Control {
        id: "b".into(),
        issued: at(100),
        action,
        target,
        until: None,
        operator: "soc".into(),
        reason: String::new(),
        token_ids: Vec::new(),
    };
    let state = fold([&block], at(0));
    let issued = state.next_issue(&ControlAction::UnblockUser, &block.target, at(0));
    let lift = Control { id: "a".into(), issued, action: ControlAction::UnblockUser, ..block.clone() };
    assert_eq!(fold([&lift, &block], at(0)).in_force(at(0)).count(), 0);
}

#[test]
fn a_rule_that_could_never_work_is_refused_with_its_line() {
    let mut vocabulary = Vocabulary::default();
    vocabulary.claims = Some(vec!["groups".into()]);
    vocabulary.apps = Some(Vec::new());
    vocabulary.idps = Some(vec!["https://login.example.com".into()]);
    for (rule, words) in [
        ("reject if gest(true);", "nothing defines `gest`"),
        ("reject if guest(\"true\");", "`guest` takes [flag]"),
        ("reject if claim(\"groups\");", "`claim` takes [text, text]"),
        ("reject if operation(\"unwarp\");", "is not a method's name"),
        ("reject if role(\"descrypter\");", "is not one of Google's roles"),
        ("reject if email(\"Ann@example.com\");", "must be in lower case"),
        ("reject if claim(\"group\", \"x\");", "is not among the `claims`"),
        ("reject if app(\"docs\");", "is not an app"),
        ("reject if idp(\"https://login.example.com/\");", "is not the `issuer`"),
        ("reject if weekday(0);", "from 1 to 7"),
        ("reject if domain(\"@example.org\");", "is not a domain"),
        ("reject if operation($o), {\"wrap\", \"unwarp\"}.contains($o);", "is not a method's name"),
        ("reject if email($e), false || $e == \"Ann@example.com\";", "must be in lower case"),
        ("reject if claim(\"groups\", $g), $g == 5;", "`claim` takes [text, text]"),
        ("allow if true; deny if guest(true);", "never reached"),
        ("network(\"office\");", "comes from the request"),
        ("check if hour($h), $x > 3;", "$x"),
        ("reject if operation(\"wrap\"), hour($h), $h === \"3\";", "`hour` takes [number]"),
        ("late($h) <- hour($h), $h.starts_with(\"2\");", "cannot be evaluated"),
        ("reject if email($e), $e.matches(\"*@example.com\");", "is not a regular expression"),
        ("check if email($e) trusting ed25519/00;", "`trusting`"),
        ("reject if email({name});", "takes"),
        ("check if ((((((((((true))))))))));", "nested too deeply"),
        ("check if guest(false) reject if guest(true);", "near"),
    ] {
        let error = Policy::parse(&format!("// A comment\nallow if true;\n{rule}\n"), &vocabulary)
            .err()
            .unwrap()
            .to_string();
        assert!(error.starts_with("line 3: ") && error.contains(words), "{rule}: {error}");
    }
}

#[test]
fn time_is_in_utc_and_an_allow_makes_the_default_a_refusal() {
    let policy =
        Policy::parse("allow if weekday($d), hour($h), $d <= 5, $h >= 8;", &Vocabulary::default()).unwrap();
    let rule = |time: &str| {
        policy.judge(&Decision::new(Operation::Wrap), time.parse().unwrap()).err().and_then(|it| it.rule)
    };
    assert_eq!(rule("2026-12-21T08:00:00Z"), None);
    for refused in ["2026-12-21T08:30:00+01:00", "2026-12-20T12:00:00Z"] {
        assert_eq!(rule(refused).unwrap(), "no `allow if` matched");
    }
}

#[test]
fn an_unreadable_claim_refuses_exactly_where_some_value_of_it_would() {
    for (source, is_allowed) in [
        (r#"reject if claim("groups", "x");"#, false),
        (r#"reject if claim($name, "x");"#, false),
        (r#"reject if claim("groups", $g), $g.starts_with("x"), operation($o), $o == "wrap";"#, false),
        (r#"a($g) <- claim("groups", $g); b($g) <- a($g); deny if b("x");"#, false),
        (r#"check all claim("groups", $g), $g == "staff";"#, false),
        (r#"check if claim("groups", "x");"#, false),
        (r#"check if claim("groups", "staff");"#, true),
        (r#"reject if claim("amr", "x");"#, true),
        (r#"reject if claim("groups", "x"), claim("amr", "x");"#, true),
        (r#"reject if claim("groups", $g), operation($o), $o == "unwrap";"#, true),
        (r#"allow if operation("wrap"); deny if claim("groups", "x");"#, true),
    ] {
        let policy = Policy::parse(source, &Vocabulary::default()).unwrap();
        let mut decision = Decision::new(Operation::Wrap);
        decision.claims.insert("groups".into(), vec!["staff".into()]);
        // An earlier verdict for the same readable facts must not be reused.
        let _ = policy.judge(&decision, at(0));
        decision.unreadable_claims.push("groups".into());
        let cause = policy.judge(&decision, at(0)).err().map(|refusal| refusal.cause);
        assert_eq!(cause, (!is_allowed).then_some(Cause::PolicyRefused), "{source}");
    }
}

fn keys() -> OperatorKeys {
    let key = PrivateKey::from_bytes(&SEED, biscuit_auth::Algorithm::Ed25519).unwrap();
    OperatorKeys::from_ed25519(&[KeyPair::from(&key).public().to_bytes()]).to_string().parse().unwrap()
}

fn with_block(token: &str, datalog: &str) -> String {
    let block = BlockBuilder::new().code(datalog).unwrap();
    UnverifiedBiscuit::from_base64(token).unwrap().append(block).unwrap().to_base64().unwrap()
}

#[test]
fn a_holder_cannot_change_whose_a_token_is_its_role_or_its_life() {
    let token = operator::mint(&SEED, "ann@example.com", Role::Auditor, at(100)).unwrap();
    let claims = "keytrail(1); operator(\"root\"); role(\"admin\"); expires(2999-01-01T00:00:00Z); time(2020-01-01T00:00:00Z);";
    let holder = keys().identify(&with_block(&token, claims)).unwrap();
    assert_eq!((&*holder.name, holder.role, holder.expires), ("ann@example.com", Role::Auditor, at(100)));
    assert_eq!(holder.may(&Action::Read.into(), |_| false, at(99)), Ok(()));
    assert_eq!(holder.may(&Action::Read.into(), |_| false, at(100)), Err(TokenError::Expired(at(100))));
    assert_eq!(
        holder.may(&Action::Block.into(), |_| false, at(0)),
        Err(TokenError::Role(Role::Auditor, Action::Block))
    );
}

#[test]
fn a_period_can_only_shrink() {
    let mut narrowing = Narrowing::default();
    narrowing.period = Some(at(10)..at(20));
    let token = operator::attenuate(&operator::mint(&SEED, "ann", Role::Admin, at(100)).unwrap(), &narrowing)
        .unwrap();
    let wider = "period(2020-01-01T00:00:00Z, 2999-01-01T00:00:00Z); reads(2027-01-15T08:00:11Z, 2027-01-15T08:00:12Z);";
    let holder = keys().identify(&with_block(&token, wider)).unwrap();
    assert_eq!(holder.period, narrowing.period);
    let may = |reads| {
        let mut request = Request::from(Action::Read);
        request.reads = reads;
        holder.may(&request, |_| false, at(0)).is_ok()
    };
    let just_after = at(20) + Duration::from_millis(1);
    assert_eq!(
        [Some(at(10)..at(20)), Some(at(9)..at(20)), Some(at(10)..just_after), None].map(may),
        [true, false, false, false]
    );
}

#[test]
fn datalog_that_could_run_for_ever_is_not_run() {
    let token = operator::mint(&SEED, "ann", Role::Admin, at(100)).unwrap();
    for datalog in [
        "n(1); pair($a, $b) <- n($a), n($b);",
        "n(1); check if n($a), n($b);",
        "check if true && [1].all($a -> [1].all($b -> true));",
        "check if \"a\".matches(\"a\");",
    ] {
        assert_eq!(
            keys().identify(&with_block(&token, datalog)).err(),
            Some(TokenError::Malformed),
            "{datalog}"
        );
    }
    assert!(
        keys()
            .identify(&with_block(&token, "check if action($a), $a == \"read\" || $a == \"list\";"))
            .is_ok()
    );
}

#[test]
fn no_flood_of_orders_keeps_out_a_block() {
    let order = |number: usize, action: &ControlAction| Control {
        id: number.to_string(),
        issued: at(0),
        action: action.clone(),
        target: format!("{number}@example.com"),
        until: None,
        operator: "thief".into(),
        reason: String::new(),
        token_ids: Vec::new(),
    };
    let (block, unblock) = (ControlAction::BlockUser, ControlAction::UnblockUser);
    let flood = |action| fold(&(0..100_000).map(|number| order(number, action)).collect::<Vec<_>>(), at(0));
    let admits = |state: &Controls, who, action| state.admits(who, action, "ann@example.com", at(0));

    let state = flood(&unblock);
    assert!(!admits(&state, "thief", &unblock));
    assert!(admits(&state, "thief", &block) && admits(&state, "soc", &block));
    let state = flood(&block);
    assert!(!admits(&state, "thief", &block));
    assert!(admits(&state, "soc", &block) && admits(&state, "soc", &ControlAction::ApproveExport));
    assert!(state.admits("thief", &unblock, "7@example.com", at(0)));
}
