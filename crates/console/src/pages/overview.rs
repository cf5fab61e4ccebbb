//! The first page.

use askama::Template;
use keytrail_access::operator::Action;
use keytrail_auditor::{Case, CaseFilter, Filter, Reading, TriageState};
use keytrail_detect::Severity;
use keytrail_event::{Control, ControlAction};

use super::Section;
use super::chart::Chart;
use super::rows::{CaseList, EventTable};
use super::trail::{self, Headline, TrailPanel};
use super::words::{self, Choice};
use crate::ask::activity::{Bucket, Window};
use crate::ask::overview::{self, Overview};
use crate::call::Fields;
use crate::failure::Result;
use crate::reply::{Reply, WithHeader};
use crate::visitor::Visitor;

const REFRESH_SECONDS: &str = "30";
const SHORT_LIST: usize = 5;

#[derive(Template)]
#[template(path = "overview.html")]
struct Page {
    overview: Overview,
    ranges: Vec<Choice>,
    refreshes: bool,
    refresh_link: String,
    headline: Headline,
    troubles: Vec<String>,
    figures: Vec<Figure>,
    chart: Chart,
    urgent: CaseList,
    trail: TrailPanel,
    privileged: EventTable,
    may_list: bool,
    controls: Vec<Control>,
    /// For those that are shown, the nodes that have confirmed each.
    reaches: Vec<String>,
    /// The overview's period as a search.
    search: Fields,
}

struct Figure {
    name: &'static str,
    number: u64,
    remark: String,
    link: String,
}

pub(crate) fn show(visitor: &Visitor<'_>, query: &Fields) -> Result<Reply> {
    let (overview, reading) = overview::ask(visitor, query)?;
    let (health, refreshes) = (visitor.app.running.health(), query.text("refresh") != "off");
    let Overview { window, period, .. } = overview;
    let search = Fields::default().with("from", period.start).with("to", period.end);
    let privileged =
        reading.search(&Filter { period, privileged: true, ..Filter::default() }, None, SHORT_LIST)?;
    let range = |it: Window| Choice {
        value: query.with("range", it.name).link("/"),
        text: it.title.into(),
        is_chosen: it == window,
    };
    let is_containment = |it: &Control| {
        matches!(it.action, ControlAction::BlockUser | ControlAction::BlockResource | ControlAction::Lockdown)
    };
    let may_list = visitor.may(Action::List);
    let mut controls = if may_list { visitor.app.standing.in_force(is_containment) } else { Vec::new() };
    controls.sort_by_key(|control| control.action != ControlAction::Lockdown);
    let page = Page {
        ranges: Window::ALL.map(range).into(),
        refreshes,
        refresh_link: query.with("refresh", if refreshes { "off" } else { "" }).link("/"),
        headline: Headline::new(&overview.trail, &health),
        troubles: if visitor.operator.period.is_none() { trail::troubles(&health) } else { Vec::new() },
        figures: figures(&overview, &search),
        chart: Chart::new("Decisions", &overview.activity, &Fields::default()),
        urgent: CaseList { cases: most_urgent(&reading)?, shows_state: false },
        trail: TrailPanel::new(&overview.trail),
        privileged: EventTable::new(&privileged.events),
        may_list,
        reaches: controls.iter().take(SHORT_LIST).map(|it| visitor.app.standing.reach(it)).collect(),
        controls,
        search,
        overview,
    };
    let reply = super::page(visitor, Section::OVERVIEW, "Overview", &page)?;
    Ok(if refreshes { reply.with("refresh", REFRESH_SECONDS) } else { reply })
}

fn figures(overview: &Overview, search: &Fields) -> Vec<Figure> {
    let sum = |part: fn(&Bucket) -> u64| overview.activity.iter().map(part).sum::<u64>();
    let total = sum(Bucket::total);
    let share = |name, outcome, number: u64| Figure {
        name,
        number,
        remark: match 100.0 * number as f64 / total.max(1) as f64 {
            share if number > 0 && share < 0.05 => "under 0.1% of decisions".into(),
            share => format!("{share:.1}% of decisions"),
        },
        link: search.with("outcome", outcome).link("/search"),
    };
    vec![
        share("Allowed", "allowed", sum(|it| it.allowed)),
        share("Denied", "denied", sum(|it| it.denied)),
        share("Failed", "failed", sum(|it| it.failed)),
        Figure {
            name: "Privileged calls",
            number: overview.privileged_calls,
            remark: "outside Google's sharing rules".into(),
            link: search.with("privileged", true).link("/search"),
        },
    ]
}

/// The gravest first, and of equals the newest.
fn most_urgent(reading: &Reading) -> Result<Vec<Case>> {
    let mut urgent = Vec::new();
    for severity in Severity::ALL.into_iter().rev() {
        if urgent.len() < SHORT_LIST {
            let filter = CaseFilter {
                state: Some(TriageState::Open),
                min_severity: Some(severity),
                ..CaseFilter::default()
            };
            let cases = reading.cases(&filter, 0, SHORT_LIST)?;
            urgent.extend(cases.into_iter().filter(|case| case.finding.severity == severity));
        }
    }
    urgent.truncate(SHORT_LIST);
    Ok(urgent)
}
