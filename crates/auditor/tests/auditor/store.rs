//! The stored formats, and the ways to reach a database.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use keytrail_auditor::{Filter, Format, Framework, Report};
use keytrail_testbed::Postgres;

use crate::rig::{Kind, Rig, march, short_log};

on_both_stores!(a_store_from_a_later_release_is_left_alone);

fn refusal(rig: &Rig, section: &str) -> String {
    rig.reopen(section).err().unwrap().to_string()
}

fn a_store_from_a_later_release_is_left_alone(kind: Kind) {
    let rig = Rig::new(kind);
    rig.tamper("INSERT INTO migrations VALUES (99)");
    assert!(refusal(&rig, "").contains("version 99"));
}

/// The golden store is a dump of an SQLite file. Add one for each new version, and never change an old one.
#[test]
fn a_version_1_store_gives_the_golden_reports_before_and_after_a_rebuild() {
    let rig = Rig::new(Kind::Sqlite);
    let golden = rusqlite::Connection::open(rig.path("v1.db")).unwrap();
    golden.execute_batch(include_str!("../golden/store-v1.sql")).unwrap();
    let auditor = rig.reopen("database = 'v1.db'").unwrap();
    let report = |format| {
        let (report, mut out) =
            (Report { format, framework: Some(Framework::Iso27001), ..march() }, Vec::new());
        auditor.report("ann", &report, &mut out).unwrap();
        String::from_utf8(out).unwrap()
    };
    assert_eq!(report(Format::Json), include_str!("../golden/report-v1.json"));
    assert_eq!(report(Format::Csv), include_str!("../golden/report-v1.csv"));
    let by_hash =
        Filter { resource: Some("1".into()), message_id: Some("m1@example.com".into()), ..Filter::default() };
    assert_eq!(auditor.read("ann", "search", "").unwrap().search(&by_hash, None, 9).unwrap().events.len(), 1);

    let schema = |db: &rusqlite::Connection| -> String {
        db.query_row("SELECT group_concat(sql ORDER BY name) FROM sqlite_schema", [], |row| row.get(0))
            .unwrap()
    };
    assert_eq!(schema(&golden), schema(&rusqlite::Connection::open(rig.path("auditor/auditor.db")).unwrap()));
    assert_eq!(auditor.rebuild("ann", |_, _| {}).unwrap().lost, 0);
}

#[test]
fn a_version_1_signing_key_reads_however_it_was_saved() {
    let rig = Rig::new(Kind::Sqlite);
    std::fs::create_dir(rig.path("other")).unwrap();
    std::fs::write(
        rig.path("other/signing.key"),
        format!("\u{feff}keytrail-auditor-key-v1 {}\r\n", "07".repeat(32)),
    )
    .unwrap();
    rig.reopen("dir = 'other'").unwrap();
    let public = std::fs::read_to_string(rig.path("other/log.pub")).unwrap();
    assert_eq!(public, include_str!("../golden/auditor-key-v1.pub"));
}

#[test]
fn postgres_over_tls_needs_a_certificate_that_we_trust() {
    let (server, rig) = (Postgres::shared(), Rig::new(Kind::Sqlite));
    let url = server.fresh_database();
    assert!(refusal(&rig, &format!("database = '{url}?sslmode=require'")).contains("certificate"));

    let rig = Rig::on(Some(url.clone()), &format!("database_ca = {:?}", server.certificate()), None);
    rig.give(&short_log().lines);
    let _connected = rig.look();
    let sql = "SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) \
        WHERE application_name = 'keytrail' AND datname = current_database()";
    assert_eq!(server.run(&url, sql), "t");
}

#[test]
fn verify_ca_checks_the_authority_and_not_the_name() {
    let server = Postgres::start_as(Vec::new(), &["fsync=off"]);
    let url = server.fresh_database();
    let section = |mode, signer: &Postgres| {
        format!("database = '{url}?sslmode={mode}'\ndatabase_ca = {:?}", signer.certificate())
    };
    let rig = Rig::with(Kind::Sqlite, &section("verify-ca", &server), None);
    assert!(refusal(&rig, &section("verify-ca", Postgres::shared())).contains("invalid peer certificate"));
    for mode in ["verify-full", "require"] {
        assert!(refusal(&rig, &section(mode, &server)).contains("subjectAltName"));
    }
}

#[test]
fn what_postgres_cannot_do_for_us_is_refused_at_the_start_with_its_cause() {
    let url = Postgres::shared().fresh_database();
    let rig = Rig::on(Some(format!("{url}?target_session_attrs=primary&connect_timeout=9")), "", None);
    let latin = "CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0";
    Postgres::shared().run(&url, latin);
    let cases = [
        (format!("{}/latin", url.rsplit_once('/').unwrap().0), "encoding LATIN1"),
        (format!("{url}?target_session_attrs=standby"), "use primary"),
        (format!("{url}?sslrootcert=swordfish"), "database_ca"),
        (format!("{url}?sslmode=disable&sslpassword=swordfish"), "option sslpassword"),
    ];
    for (url, words) in cases {
        let why = refusal(&rig, &format!("database = '{url}'"));
        assert!(why.contains(words) && !why.contains("swordfish"), "{why}");
    }
}

#[test]
fn rotated_postgres_credentials_are_used_without_a_restart_but_another_store_is_not() {
    let server = Postgres::shared();
    let url = server.fresh_database();
    server.run(&url, "CREATE ROLE earlier LOGIN SUPERUSER; CREATE ROLE later LOGIN SUPERUSER");
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, url.replace("keytrail@", "earlier@")).unwrap();
    let section = format!("database = {{ file = {:?} }}", file.path());
    let rig = Rig::with(Kind::Sqlite, &section, None);
    let failure = || rig.auditor.read("tester", "test", "").err().map(|error| error.to_string());

    server.run(&url, "ALTER ROLE earlier NOLOGIN");
    assert!(failure().unwrap().contains("not permitted to log in"));
    std::fs::write(&file, url.replace("keytrail@", "later@")).unwrap();
    assert_eq!(failure(), None);
    std::fs::write(&file, "").unwrap();
    assert_eq!(failure(), None);
    std::fs::write(&file, Rig::new(Kind::Postgres).url.unwrap()).unwrap();
    assert!(failure().unwrap().contains("another store"));
}

/// The URL of a new database behind a relay, which swallows everything while `is_frozen`.
fn behind_a_relay(is_frozen: &Arc<AtomicBool>) -> String {
    let (url, relay) = (Postgres::shared().fresh_database(), TcpListener::bind("127.0.0.1:0").unwrap());
    let server = url.split(['@', '/']).nth(3).unwrap().to_owned();
    let url = url.replace(&server, &relay.local_addr().unwrap().to_string());
    let is_frozen = Arc::clone(is_frozen);
    let pass = move |from: &TcpStream, to: &TcpStream| {
        let (mut from, mut to, is_frozen) = (from.try_clone()?, to.try_clone()?, Arc::clone(&is_frozen));
        io::Result::Ok(thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok(length @ 1..) = from.read(&mut bytes) {
                to.write_all(&bytes[..if is_frozen.load(SeqCst) { 0 } else { length }])?;
            }
            to.shutdown(Shutdown::Write)
        }))
    };
    thread::spawn(move || {
        for client in relay.incoming().flatten() {
            let server = TcpStream::connect(&server).unwrap();
            pass(&client, &server).and(pass(&server, &client)).unwrap();
        }
    });
    url
}

#[test]
fn a_postgres_that_stops_answering_is_given_up_and_used_again_later() {
    let is_frozen = Arc::default();
    let rig = Rig::on(Some(behind_a_relay(&is_frozen) + "?connect_timeout=2"), "", None);
    rig.give(&short_log().lines);
    let (stored, reading) = (rig.decisions(&Filter::default()).len(), rig.look());

    is_frozen.store(true, SeqCst);
    assert!(refusal(&rig, "").contains("does not answer"));
    let error = reading.search(&Filter::default(), None, 9).err().unwrap();
    assert!(error.to_string().contains("does not answer"), "{error}");

    is_frozen.store(false, SeqCst);
    assert!(reading.search(&Filter::default(), None, 9).is_err());
    assert_eq!(rig.decisions(&Filter::default()).len(), stored);
}

#[test]
fn a_slow_statement_is_waited_for_while_postgres_answers_others() {
    let (server, url) = (Postgres::shared(), Postgres::shared().fresh_database());
    let rig = Rig::on(Some(format!("{url}?connect_timeout=2")), "", None);
    rig.tamper("CREATE FUNCTION dawdle() RETURNS trigger AS 'BEGIN PERFORM pg_sleep(9); RETURN NULL; END' LANGUAGE plpgsql");
    rig.tamper(
        "CREATE TRIGGER slow AFTER INSERT ON events FOR EACH ROW WHEN (NEW.id = 1) EXECUTE FUNCTION dawdle()",
    );
    rig.give(&short_log().lines);
    assert_eq!(server.run(&url, "SELECT MIN(id) FROM events"), "1");
}

#[test]
fn a_wrong_database_setting_never_shows_its_password() {
    let (rig, closed) = (Rig::new(Kind::Sqlite), keytrail_testbed::Port::reserve());
    for database in [
        &format!("postgres://ann:swordfish@{closed}/trail"),
        "postgres://ann:swordfish@127.0.0.1:port/trail",
        "mysql://ann:swordfish@127.0.0.1/trail",
        "host=127.0.0.1 password=swordfish",
    ] {
        let said = refusal(&rig, &format!("database = '{database}'"));
        assert!(said.contains("auditor.database") && !said.contains("swordfish"), "{said}");
    }
}
