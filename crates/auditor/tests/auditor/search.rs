//! Every way through the indexes must find what a plain scan finds.

use keytrail_auditor::{Dimension, Filter, OutcomeFilter, Period};
use keytrail_event::{Body, Decision, Event, Outcome};

use crate::rig::{Kind, Rig, company, time};

on_both_stores!(
    pages_hold_each_match_once_and_newest_first,
    a_search_that_runs_out_of_time_goes_on_where_it_stopped,
    one_persons_count_is_exact_between_any_two_moments,
    a_look_that_cannot_be_recorded_is_refused,
);

type IsWanted = fn(&Decision) -> bool;

fn some(text: &str) -> Option<String> {
    Some(text.into())
}

fn pages_hold_each_match_once_and_newest_first(kind: Kind) {
    let (rig, any) = (Rig::of_company(kind), Filter::default);
    let events: Vec<_> = company()
        .iter()
        .flat_map(|log| &log.lines)
        .map(|line| Event::parse(line.as_bytes()).unwrap())
        .collect();
    let is_file_3: IsWanted = |it| it.resource_name == some("//googleapis.com/drive/files/3");
    let cases: [(Filter, IsWanted); 12] = [
        (any(), |_| true),
        (Filter { email: some(" Ann@Example.com"), ..any() }, |it| it.email == some("ann@example.com")),
        (Filter { resource: some("//googleapis.com/drive/files/3"), ..any() }, is_file_3),
        (Filter { resource: some("3"), ..any() }, is_file_3),
        (
            Filter { resource: some("https://docs.google.com/document/u/0/d/3/edit?tab=t.0"), ..any() },
            is_file_3,
        ),
        (Filter { resource: some("https://drive.google.com/open?id=3&usp=x"), ..any() }, is_file_3),
        (Filter { message_id: some("m5@example.com"), ..any() }, |it| {
            it.message_id == some("<m5@example.com>")
        }),
        (Filter { role: some("decrypter"), app: some("gmail"), ..any() }, |it| it.message_id.is_some()),
        (Filter { outcome: Some(OutcomeFilter::Refused), ..any() }, |it| it.outcome != Outcome::Allowed),
        (Filter { outcome: Some(OutcomeFilter::Failed), ..any() }, |it| it.outcome == Outcome::Failed),
        (Filter { email: some("bob@example.com"), outcome: Some(OutcomeFilter::Denied), ..any() }, |it| {
            it.email == some("bob@example.com") && it.outcome == Outcome::Denied
        }),
        (Filter { privileged: true, ..any() }, |it| it.operation.is_privileged()),
    ];
    let (reading, period) =
        (rig.look(), Period { start: time("2024-03-05T09:07Z"), end: time("2024-03-19T09:20Z") });
    for (filter, wanted) in cases {
        let (filter, mut found, mut from) = (Filter { period, ..filter }, Vec::new(), None);
        loop {
            let page = reading.search(&filter, from, 7).unwrap();
            found.extend(page.events.into_iter().map(|event| (event.time, event.log, event.seq)));
            let Some(next) = page.next else { break };
            from = Some(next.to_string().parse().unwrap());
        }
        let is_wanted = |event: &&Event| matches!(&event.body, Body::Decision(it) if wanted(it));
        let expected =
            events.iter().filter(|event| (period.start..period.end).contains(&event.time)).filter(is_wanted);
        let mut expected: Vec<_> = expected.map(|event| (event.time, event.log.clone(), event.seq)).collect();
        expected.sort_by(|a, b| b.cmp(a));
        assert!(!expected.is_empty(), "{filter}");
        assert_eq!(found, expected, "{filter}");
    }
}

fn a_look_that_cannot_be_recorded_is_refused(kind: Kind) {
    let rig = Rig::new(kind);
    std::thread::scope(|scope| {
        for name in ["ann", "bob", "eve"] {
            scope.spawn(|| drop(rig.reopen("").unwrap().read(name, "search", "user zoë").unwrap()));
        }
    });
    rig.catch_up();
    let reads = rig.decisions(&Filter { types: vec!["trail.read".into()], ..Filter::default() });
    assert_eq!(reads.iter().filter(|read| read.detail() == "search: user zoë").count(), 3);

    std::fs::remove_dir_all(rig.path("auditor/journal")).unwrap();
    std::fs::write(rig.path("auditor/journal"), "not a folder").unwrap();
    assert!(rig.auditor.read("ann", "search", "").err().unwrap().to_string().starts_with("nothing was done"));
}

fn a_search_that_runs_out_of_time_goes_on_where_it_stopped(kind: Kind) {
    let rig = Rig::of_company(kind);
    let (reading, filter) = (rig.look(), Filter { role: some("decrypter"), ..Filter::default() });
    let (mut lines, mut from, mut stops) = (Vec::new(), None, 0);
    loop {
        let page = reading.search_for(&filter, from, 5000, std::time::Duration::ZERO).unwrap();
        assert!(page.events.iter().all(|event| Some(event.time) >= page.stopped_at));
        lines.extend(page.events.into_iter().map(|event| event.line));
        (from, stops) = (page.next, stops + usize::from(page.stopped_at.is_some()));
        if from.is_none() {
            break;
        }
    }
    let whole = reading.search(&filter, None, 5000).unwrap().events;
    assert!(stops > 1 && lines.into_iter().eq(whole.into_iter().map(|event| event.line)));
}

fn one_persons_count_is_exact_between_any_two_moments(kind: Kind) {
    let rig = Rig::of_company(kind);
    let events = rig.decisions(&Filter { email: some("ann@example.com"), ..Filter::default() });
    let bounds = [events[events.len() - 2].time, events[1].time];
    let between = events.iter().filter(|event| (bounds[0]..bounds[1]).contains(&event.time)).count();
    let counted = rig.look().series(Dimension::Person, "ann@example.com", &bounds).unwrap();
    assert_eq!(counted[0].total, between as u64);
}

#[test]
fn padding_cannot_keep_the_subject_of_a_search_off_the_record() {
    let padding = "<".repeat(500);
    let resource = Some(format!("https://docs.google.com/{padding}/d/FILE"));
    let recorded =
        Filter { resource, message_id: Some(format!("{padding}mail")), ..Filter::default() }.to_string();
    assert_eq!(recorded, "resource FILE, message <mail>, all time");
}
