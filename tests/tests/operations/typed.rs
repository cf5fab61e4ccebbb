//! Settings and searches as people type them: understood, or refused with the fix.

use std::fs;

use keytrail_tests::*;
use serde_json::json;

use crate::support::*;

#[test]
fn a_configuration_whose_meaning_is_plain_works() {
    let mut node = Node::prepare(Setup {
        top: "two_person_rule = 'no'\nowner_domains = 'example.com'",
        idp: &format!("admins = ['bob@example.com, {ADMIN}']"),
        sections: "[limits]\nconnections = '500'\nuser_journal_mb = '100'\n[keys]\ndestroy_after = '13 months'",
        ..Setup::default()
    });
    let text = fs::read_to_string(node.path("keytrail.toml")).unwrap();
    let unlist = |line: &str| match line.starts_with("audiences") {
        true => line.replace(['[', ']'], ""),
        false => line.replace("[[idp]]", "[idp]").replace("listen = \"127.0.0.1", "listen = \"localhost"),
    };
    fs::write(node.path("keytrail.toml"), text.lines().map(unlist).collect::<Vec<_>>().join("\n")).unwrap();
    node.launch();
    let wrapped_key = node.wrap(ANN, FILE).field("wrapped_key");
    let export =
        json!({"authentication": node.sign_in(ADMIN), "resource_name": FILE, "wrapped_key": wrapped_key});
    node.post("privilegedunwrap", &export).field("key");
    assert!(!node.log().contains("WARN"), "{}", node.log());

    // The audit log has the settings as they were understood.
    let loose = fs::read_to_string(node.path("keytrail.toml")).unwrap();
    fs::write(node.path("keytrail.toml"), loose.replace("bob@", "eve@")).unwrap();
    node.signal(rustix::process::Signal::HUP);
    let added = node.await_event("config.changed")["added"].to_string();
    assert!(added.contains("idp.admins: eve@example.com (of") && !added.contains(ADMIN), "{added}");

    fs::write(node.path("keytrail.toml"), text.replace(&format!("\"{}\"", node.port), "':443'")).unwrap();
    doctor(&node, "--offline").says("FAIL configuration", "in the clear on 0.0.0.0:443");
}

#[test]
fn any_other_is_refused_with_its_line_and_the_fix() {
    let node = Node::prepare(Setup::default());
    for (text, words) in [
        ("[tls]\ncert = 'a'\n\npolicy = 'p'", "line 4: `policy` is a top-level key; move it above"),
        ("[networks]\npolicy = 'p'", "line 2: `policy` is a top-level key"),
        ("admins = ['ann@example.com']", "line 1: unknown key `admins` here; it belongs under [[idp]]"),
        ("listen = 443", "line 1: `listen` must be an IP address and a port"),
        ("listen = 'kacls.example.com:443'", "line 1: `listen` must be an IP address and a port"),
        ("[limits]\nin_flight = -1", "line 2: `in_flight` must be a whole number"),
        ("[keys]\ndestroy_after = 30", "line 2: \"30\" needs a unit"),
        ("[keys]\ndestroy_after = 30d", "go in \"quotes\""),
        ("[keys]\ndestroy_after = '6M'", "6mo or 6min"),
        ("[[idp]]\nissuer = 'a'", "line 1: this section needs `audiences`"),
        ("policy = \"C:\\Users\\p\"", "'single quotes'"),
        ("url: https://kacls.example.com", "this is TOML"),
        ("```toml\nname = 'a'\n```", "is Markdown"),
        ("[[tls]]\ncert = 'a'", "single brackets"),
        ("[kafka]\nbrokers = ['a:9092', 'b:9092']\nwait_for_ack = '5'", "line 3: \"5\" needs a unit"),
        ("two_person_rule = 'maybe'", "must be true or false"),
    ] {
        fs::write(node.path("keytrail.toml"), text).unwrap();
        node.run(&["keys", "list"]).fails_with(words);
    }
}

#[test]
fn what_loads_and_is_probably_a_slip_is_warned_of_everywhere() {
    let mut node = Node::prepare(Setup {
        top: "owner_domains = ['@example.com']",
        idp: "admins = ['*@example.com', 'ann@example.org']\ndomains = ['example.com']\nmax_token_age = '1m'",
        sections: "[keys]\ndestroy_after = '1m'\n[networks]\nproxies = ['10.0.0.0/24']",
        ..Setup::default()
    });
    node.launch();
    let diagnosis = doctor(&node, "--offline");
    let said = node.run(&["keys", "list"]).stderr;
    for words in [
        "`keys.destroy_after` is only 1m",
        "matches nobody",
        "matches no domain",
        "below [networks]",
        "cannot sign in",
        "under 15 minutes",
    ] {
        diagnosis.says("warn configuration", words);
        assert!(said.contains(words) && node.log().contains(words), "{words}: {said}");
    }
    assert!(node.log().lines().all(|line| line.starts_with('{')));
}

#[test]
fn a_search_is_understood_or_refused_and_an_empty_one_says_what_it_asked() {
    let mut node = Node::start(Setup::default());
    node.wrap(ANN, FILE).field("wrapped_key");
    node.stop();
    let search = |flags: &str| Output::of(node.command(["search"]).args(flags.split('|')));
    for flags in ["--user|ann@example.com,", "--app|Drive|--period|6M", "--from|yesterday 14:00|--zone|UTC+2"]
    {
        assert!(search(flags).ok().contains(FILE), "{flags}");
    }
    for (flags, words) in [
        ("--app|docs", "recorded as drive"),
        ("--role|editor|--format|csv", "recorded as writer"),
        ("--user|contractor", "one whole address"),
        ("--user|ann@example.com, bob@example.com", "one whole address"),
        ("--user|", "one whole address"),
        ("--operation|decrypt", "privatekeydecrypt"),
        ("--type|decision|--type|keys.change", "keys.change"),
        ("--type|trail.read|--role|reader", "only a user and a period"),
        ("--privileged|--operation|wrap", "not a privileged one"),
        ("--resource|https://drive.google.com/drive/folders/1AbC", "no Drive file's id"),
        ("--resource|Budget 2026", "no titles"),
    ] {
        let output = search(flags);
        assert!(output.code == Some(2) && output.stderr.contains(words), "{flags}: {output:?}");
        assert!(!output.stdout.contains(ANN));
    }
    for format in ["table", "jsonl"] {
        let said =
            search(&format!("--user|Bob@example.com|--period|2020Q4|--zone|UTC+2|--format|{format}")).stderr;
        let asked =
            "nothing matches: user bob@example.com, from 2020-09-30T22:00:00Z to 2020-12-31T22:00:00Z";
        assert!(said.contains(asked), "{said}");
    }
}
