//! The trail before real outside witnesses.

use std::fs;

use keytrail_testbed::{Port, Scratch};
use keytrail_tests::{Node, Setup, Witness, eventually};

use crate::support::*;

const KEYS: &str = "--key log.pub --key auditor/log.pub";

/// A running node whose auditor is registered with `witnesses`.
fn witnessed_by(witnesses: &[&Witness], more: &str) -> Node {
    let servers: Vec<_> = witnesses.iter().map(|witness| witness.config()).collect();
    let config =
        format!("[auditor]\n{more}\n[auditor.witness]\ninterval = '1s'\nservers = [{}]", servers.join(", "));
    let node = Node::start(Setup { sections: &config, ..Setup::default() });
    decide(&node, 3);
    run(&node, "auditor witness sync").fails_with("does not know this log");
    let list = run(&node, "auditor witness register --contact security@example.com").ok();
    witnesses.iter().for_each(|witness| witness.register(&list));
    node
}

#[test]
fn a_quorum_can_be_demanded_offline_of_a_trail_and_of_one_event() {
    let [first, mut second] = ["w1.example.com", "w2.example.com"].map(Witness::start);
    let mut node = witnessed_by(&[&first, &second], "");
    let log = node.events()[0]["log"].as_str().unwrap().to_owned();
    run(&node, "auditor witness export").fails_with("no witness has cosigned");
    run(&node, "auditor witness sync").ok();
    // From here on, every request needs a consistency proof.
    second.stop();
    decide(&node, 2);
    node.stop();
    run(&node, "auditor witness sync").fails_with("w2.example.com: witnessed up to");
    save(&node, "auditor witness export", "witnessed");
    let last = node.events_of("decision").pop().unwrap()["seq"].clone();
    save(&node, &format!("auditor witness prove {last} --log {log}"), "late.proof");
    save(&node, &format!("auditor witness prove 0 --log {log}"), "early.proof");
    save(&node, "log prove 0", "plain.proof");

    let both = format!("{KEYS} --witness {} --witness {}", first.key, second.key);
    let verify = |more: &str| run(&node, &format!("log verify {both} --witnessed witnessed {more}journal"));
    let events = node.events().len() - 1;
    assert!(
        verify("--quorum 1 --strict ").ok().ends_with(&format!("as signed; {events} of them witnessed\n"))
    );
    assert!(!verify("").ok().contains(&format!("{events} of them")));
    verify("--strict ").fails_with("not witnessed");
    run(&node, &format!("log check-proof {both} early.proof")).ok();
    run(&node, &format!("log check-proof {both} --quorum 1 late.proof")).ok();
    run(&node, &format!("log check-proof {both} late.proof"))
        .fails_with("no valid cosignature by w2.example.com");
    run(&node, &format!("log check-proof {both} plain.proof")).fails_with("has no cosignature");
    run(&node, &format!("log verify {both} journal")).fails_with("--witnessed");

    // Another checkpoint's witnesses do not vouch for this one.
    let part = |file: &str, index: usize| {
        let text = fs::read_to_string(node.path(file)).unwrap();
        format!("c2sp.org{}", text.split("c2sp.org").nth(index).unwrap())
    };
    fs::write(node.path("mixed.proof"), part("late.proof", 1) + &part("early.proof", 2)).unwrap();
    run(&node, &format!("log check-proof {both} --quorum 1 mixed.proof")).fails_with("does not record");

    fs::write(node.path("two.proof"), part("late.proof", 1) + &part("early.proof", 1)).unwrap();
    run(&node, &format!("log check-proof {KEYS} two.proof")).fails_with("one at a time");

    let policy = format!("witness a {}\nwitness b {}\ngroup g any a b\nquorum g\n", first.key, second.key);
    fs::write(node.path("policy"), policy).unwrap();
    let by_policy =
        format!("log verify {KEYS} --witness-policy policy --witnessed witnessed --strict journal");
    run(&node, &by_policy).ok();
    let evidence = fs::read_to_string(node.path("witnessed")).unwrap();
    fs::write(node.path("witnessed"), evidence.replace("checkpoints.recorded", "checkpoints.recordeD"))
        .unwrap();
    run(&node, &by_policy).fails_with("not the ones that were cosigned");
}

#[test]
fn a_node_that_rewrites_its_log_or_begins_another_is_caught_by_what_was_witnessed() {
    let witness = Witness::start("w1.example.com");
    let (mut node, backup) = (witnessed_by(&[&witness], ""), Scratch::create());
    node.stop();
    copy(&node.path("journal"), backup.path());
    node.launch();
    decide(&node, 2);
    node.stop();
    run(&node, "auditor witness sync").ok();
    save(&node, "auditor witness export", "witnessed");
    let demand = format!("log verify {KEYS} --witness {} --witnessed witnessed", witness.key);

    // The node itself signs the second history, so nothing in its journal is wrong.
    roll_back(&node, "journal", backup.path());
    run(&node, &format!("{demand} journal")).fails_with("cut tail");
    node.launch();
    decide(&node, 9);
    node.stop();
    run(&node, "log verify --key log.pub --require-start --strict journal").ok();
    run(&node, &format!("{demand} journal")).fails_with("rewrite");

    fs::remove_dir_all(node.path("journal")).unwrap();
    node.launch();
    node.stop();
    run(&node, &format!("{demand} journal")).fails_with("not witnessed");
    run(&node, "auditor witness sync").ok();
    save(&node, "auditor witness export", "witnessed");
    save(&node, "log export", "export");
    run(&node, &format!("{demand} export")).fails_with("is not here");
    run(&node, &format!("{demand} --partial export")).ok();
}

#[test]
fn a_fresh_store_is_held_to_what_was_witnessed_and_so_is_a_trail_without_its_start() {
    let witness = Witness::start("w1.example.com");
    let (mut node, backup) = (witnessed_by(&[&witness], ""), Scratch::create());
    node.stop();
    copy(&node.path("journal"), backup.path());
    node.launch();
    node.stop();
    run(&node, "auditor witness sync").ok();
    let witnessed_size = node.events().len() - 1;
    let with_fresh_store = |node: &Node| {
        for file in ["auditor.db", "auditor.db-wal", "auditor.db-shm"] {
            let _ = fs::remove_file(node.path("auditor").join(file));
        }
        (report(node)["trail"]["verdict"].as_str().unwrap().to_owned(), alarms(node).join(", "))
    };
    assert_eq!(with_fresh_store(&node), ("whole".into(), String::new()));

    roll_back(&node, "journal", backup.path());
    assert_eq!(with_fresh_store(&node), ("damaged".into(), "high: Witnessed events are missing".into()));
    node.launch();
    decide(&node, 9);
    node.stop();
    assert_eq!(with_fresh_store(&node), ("damaged".into(), "critical: A witnessed log was rewritten".into()));

    // Wherever the second history is made to begin, it passes only by saying that it is a part.
    run(&node, "auditor witness sync").ok();
    save(&node, "auditor witness export", "witnessed");
    let demand = format!("log verify {KEYS} --witness {} --witnessed witnessed", witness.key);
    let export = run(&node, "log export").ok();
    for start in 0..export.lines().count() {
        fs::write(node.path("part"), export.split_inclusive('\n').skip(start).collect::<String>()).unwrap();
        let flag = if start <= witnessed_size { "--partial " } else { "" };
        run(&node, &format!("{demand} {flag}part")).fails_with("FAILED");
    }
}

#[test]
fn a_witnessed_log_is_missed_even_if_its_key_is_not_given() {
    let witness = Witness::start("w1.example.com");
    let mut node = witnessed_by(&[&witness], "");
    node.stop();
    run(&node, "auditor witness sync").ok();
    let old_key = fs::read_to_string(node.path("log.pub")).unwrap();
    fs::remove_dir_all(node.path("journal")).unwrap();
    run(&node, "keys rotate --purpose checkpoint --now").ok();
    node.launch();
    node.stop();
    run(&node, "auditor witness sync").ok();
    save(&node, "auditor witness export", "witnessed");
    save(&node, "log export", "export");
    let keys = fs::read_to_string(node.path("log.pub")).unwrap();
    let new_key: String = keys.split_inclusive('\n').filter(|line| !old_key.contains(line)).collect();
    fs::write(node.path("log.pub"), new_key).unwrap();
    run(&node, &format!("log verify {KEYS} --witness {} --witnessed witnessed export", witness.key))
        .fails_with("is not here");
}

#[test]
fn an_auditor_that_rewrites_its_own_log_gets_no_cosignature_and_a_critical_finding() {
    // The second history is shorter than the witnessed one, or longer.
    for more_reads in [0, 8] {
        let witness = Witness::start("w1.example.com");
        let (mut node, backup) = (witnessed_by(&[&witness], ""), Scratch::create());
        node.stop();
        run(&node, "auditor witness sync").ok();
        copy(&node.path("auditor"), backup.path());
        (0..3).for_each(|_| drop(run(&node, "search --user ann@example.com").ok()));
        run(&node, "auditor witness sync").ok();

        // The store goes back too, so only the witness knows.
        roll_back(&node, "auditor", backup.path());
        (0..more_reads).for_each(|_| drop(run(&node, "search --user bob@example.com").ok()));
        run(&node, "auditor witness sync").fails_with("knows another history");
        assert_eq!(alarms(&node), ["critical: A witness knows another history"]);
        assert_eq!(report(&node)["trail"]["verdict"], "damaged");
    }
}

#[test]
fn a_witness_that_hangs_delays_nothing_and_shows() {
    let [good, mut hung] = ["good.example.com", "hung.example.com"].map(Witness::start);
    let console = Port::reserve();
    let mut node = witnessed_by(&[&good, &hung], &format!("listen = '{console}'"));
    hung.signal("STOP");
    let _auditor = start_auditor(&node);
    decide(&node, 2);
    node.stop();
    let await_metric = |line: &str| {
        eventually(line, || {
            let page = node.http.get(format!("http://{console}/metrics")).send().ok()?.text().ok()?;
            page.contains(&format!("keytrail_auditor_{line}\n")).then_some(())
        })
    };
    await_metric("witness_up{witness=\"good.example.com\"} 1");
    let report = eventually("the hung witness to be given up", || {
        Some(report(&node))
            .filter(|report| report["tables"]["attention"].to_string().contains("no answer within"))
    });
    await_metric("witness_up{witness=\"hung.example.com\"} 0");
    let statement = report["trail"]["statement"].as_str().unwrap();
    assert!(statement.contains("by good.example.com. Not witnessed by hung.example.com."), "{statement}");
    assert_eq!((&report["trail"]["verdict"], &report["summary"]["allowed"]), (&"whole".into(), &5.into()));

    hung.signal("CONT");
    await_metric("witness_up{witness=\"hung.example.com\"} 1");
    assert_eq!(alarms(&node), [""; 0]);
}
