//! The figures of reports, their formats, and what changes their verdicts.

use std::collections::BTreeMap;

use jiff::SignedDuration;
use keytrail_auditor::{Dimension, Format, Framework, Period, Report, TriageState};
use keytrail_event::{Body, Cause, Event, Outcome};
use serde_json::Value;

use crate::rig::{Kind, Rig, company, drain, is_refused, march, new_log, opens, time};

on_both_stores!(
    roll_ups_agree_with_a_plain_count_over_any_period,
    hostile_text_stays_text,
    damage_and_untriaged_findings_change_the_controls,
    a_narrowed_reading_sees_only_its_period,
);

fn csv_rows(text: &str) -> Vec<BTreeMap<String, String>> {
    csv::Reader::from_reader(text.as_bytes()).deserialize().map(Result::unwrap).collect()
}

fn roll_ups_agree_with_a_plain_count_over_any_period(kind: Kind) {
    let (reading, mut random) = (Rig::of_company(kind), fastrand::Rng::with_seed(3));
    let reading = reading.look();
    let events: Vec<_> = company()
        .iter()
        .flat_map(|log| &log.lines)
        .map(|line| Event::parse(line.as_bytes()).unwrap())
        .collect();
    for _ in 0..60 {
        let first = random.usize(..events.len());
        let near = (first + random.usize(..20)).min(events.len() - 1);
        let mut ends = [first, if random.bool() { near } else { random.usize(..events.len()) }]
            .map(|index| events[index].time + SignedDuration::from_micros(random.i64(0..2)));
        ends.sort();
        let mut expected = BTreeMap::<String, (u64, u64)>::new();
        for event in events.iter().filter(|event| (ends[0]..ends[1]).contains(&event.time)) {
            if let Body::Decision(decision) = &event.body {
                let counts = expected.entry(decision.email.clone().unwrap()).or_default();
                *counts = (counts.0 + 1, counts.1 + u64::from(decision.outcome == Outcome::Denied));
            }
        }
        let period = Period { start: ends[0], end: ends[1] };
        // First one person, whose counts must not be taken for everybody's.
        if let Some((email, counts)) = expected.first_key_value() {
            assert_eq!(reading.series(Dimension::Person, email, &ends).unwrap()[0].total, counts.0);
        }
        let people = reading.totals(Dimension::Person, &period).unwrap().into_iter();
        assert_eq!(
            people.map(|(email, it)| (email, (it.total, it.denied))).collect::<BTreeMap<_, _>>(),
            expected,
            "{period:?}"
        );
        let all = reading.series(Dimension::All, "", &ends).unwrap()[0].total;
        assert_eq!(all, expected.values().map(|counts| counts.0).sum::<u64>(), "{period:?}");
    }
}

#[test]
fn both_stores_give_the_same_bytes_and_the_formats_the_same_rows() {
    let rigs = [Kind::Sqlite, Kind::Postgres].map(Rig::of_company);
    let report = |format| Report { format, framework: Some(Framework::PciDss), ..march() };
    for format in [Format::Html, Format::Json, Format::Csv] {
        assert_eq!(rigs[0].report(&report(format)), rigs[1].report(&report(format)), "{format}");
    }
    let (json, csv) = (rigs[0].json(&report(Format::Json)), csv_rows(&rigs[0].report(&report(Format::Csv))));
    for (name, table) in json["tables"].as_object().unwrap() {
        let in_csv = csv.iter().filter(|row| row["table"] == *name).count();
        assert_eq!(
            (in_csv, table["rows"].as_array().unwrap().len()),
            (table["total"].as_u64().unwrap() as usize, in_csv),
            "{name}"
        );
    }
}

#[test]
fn long_tables_are_cut_and_say_so() {
    let rig = Rig::of_company(Kind::Sqlite);
    let table = &rig.json(&Report { max_rows: Some(7), ..march() })["tables"]["accesses"];
    assert_eq!((&table["whole"], table["rows"].as_array().unwrap().len()), (&Value::Bool(false), 7));
    assert!(rig.report(&march()).contains(&format!("Showing the first 100 of {} rows", table["total"])));
    let alone = rig.report(&Report { format: Format::Csv, table: Some("accesses".into()), ..march() });
    assert!(alone.starts_with("time,email,operation,outcome,"));
    assert_eq!(table["total"], csv_rows(&alone).len());
}

#[test]
fn days_begin_at_midnight_in_the_zone() {
    let (rig, mut log) = (Rig::new(Kind::Sqlite), new_log("a"));
    log.now = time("2024-03-04T18:14:59Z");
    rig.give(&log.add(opens("ann", 1)).wait(1).add(opens("ann", 2)).add(opens("ann", 3)).stop().lines);
    let report = rig.json(&Report { zone: "+05:45".parse().unwrap(), ..march() });
    let days = report["tables"]["days"]["rows"].as_array().unwrap().iter().filter(|day| day["requests"] != 0);
    let days: Vec<_> = days.map(|day| format!("{} {}", day["day"], day["requests"])).collect();
    assert_eq!(days, ["\"2024-03-05\" 2", "\"2024-03-04\" 1"]);
    assert_eq!(report["tables"]["accesses"]["rows"][0]["time"], "2024-03-05T00:00:00.000000+05:45");
}

fn hostile_text_stays_text(kind: Kind) {
    let text = "=cmd|' /C calc'!A0;@SUM(1)\r\n\"><script>alert(1)</script>'); DROP TABLE events; --\0\x1b[2J\u{202e}";
    let (rig, mut decision) = (Rig::new(kind), is_refused(text, text, Cause::Other(text.into())));
    for field in [&mut decision.reason, &mut decision.message_id, &mut decision.app, &mut decision.key_id] {
        *field = Some(text.into());
    }
    let mut log = new_log("a");
    (0..12).for_each(|_| _ = log.add(decision.clone()));
    rig.give(&log.add(Body::Unknown(text.into())).stop().lines);
    rig.auditor.triage(text, &rig.cases()[0].finding.id, TriageState::Resolved, Some(text)).unwrap();

    let all_time = |format| Report {
        format,
        period: Period { end: jiff::Timestamp::now(), ..march().period },
        ..march()
    };
    let (html, csv) = (rig.report(&all_time(Format::Html)), rig.report(&all_time(Format::Csv)));
    assert!(html.contains("alert(1)") && !html.contains("<script"));
    let json = rig.report(&all_time(Format::Json));
    assert!([&html, &csv, &json].iter().all(|text| !text.contains(['\0', '\x1b', '\u{202e}'])));
    let cells: Vec<_> = csv_rows(&csv).into_iter().flat_map(BTreeMap::into_values).collect();
    assert!(cells.iter().any(|cell| cell.starts_with("'=cmd")));
    assert!(
        !cells
            .iter()
            .flat_map(|cell| cell.split(';'))
            .any(|part| part.trim().starts_with(['=', '@', '+', '-']))
    );
    assert_eq!(rig.json(&march())["tables"]["refusals"]["rows"][11]["reason"], text);
}

fn damage_and_untriaged_findings_change_the_controls(kind: Kind) {
    let (rig, mut log) = (Rig::new(kind), new_log("a"));
    let in_question = || {
        Framework::ALL.map(|framework| {
            let report = rig.json(&Report { framework: Some(framework), ..march() });
            let controls = report["tables"]["controls"]["rows"].as_array().unwrap();
            let count = |status: &str| controls.iter().filter(|control| control["status"] == status).count();
            assert!(count("outside_this_product") > 0);
            (count("needs_attention"), count("supported"))
        })
    };
    assert!(in_question().iter().all(|(_, supported)| *supported == 0), "no data supports nothing");

    rig.give(&log.add(opens("ann", 1)).stop().lines);
    let clean = in_question();
    // Only PCI DSS asks for a year of history.
    assert_eq!(clean.map(|(attention, _)| attention), [0, 1, 0, 0, 0]);

    drain(log.wait(60).add(crate::rig::started()), 0..70);
    rig.give(&log.stop().lines);
    assert!(in_question().iter().zip(clean).all(|(now, before)| now.0 > before.0));
    rig.auditor.triage("ann", &rig.cases()[0].finding.id, TriageState::FalsePositive, None).unwrap();
    assert_eq!(in_question(), clean);

    log.add(opens("ann", 2)).lines.pop();
    rig.give(&log.stop().lines);
    assert!(in_question().iter().all(|(_, supported)| *supported == 0));
    assert!(rig.report(&march()).contains("The trail is damaged in this period"));
}

fn a_narrowed_reading_sees_only_its_period(kind: Kind) {
    let rig = Rig::of_company(kind);
    let week = Period { start: time("2024-03-04T00:00Z"), end: time("2024-03-11T00:00Z") };
    let (reading, mut out) = (rig.look().within(week).within(Period::default()), Vec::new());
    reading.report(&Report { format: Format::Csv, ..march() }, &mut out).unwrap();
    assert_eq!(
        String::from_utf8(out).unwrap(),
        rig.report(&Report { format: Format::Csv, period: week, ..march() })
    );

    let burst = rig.cases().into_iter().find(|case| case.finding.rule == "burst").unwrap().finding;
    let (log, seq) = (&burst.evidence[0].log, burst.evidence[0].seq);
    assert!(rig.look().event(log, seq).unwrap().is_some());
    assert!(reading.case(&burst.id).unwrap().is_none() && reading.event(log, seq).unwrap().is_none());
    assert!(reading.proof(log, seq).unwrap().is_none());
}
