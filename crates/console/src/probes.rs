//! Readiness and metrics, for anybody who can reach the listener. They name no person and no resource.

use std::time::{Duration, Instant};

use hyper::StatusCode;
use jiff::Timestamp;
use keytrail_auditor::{Gauges, Health, TriageState, WitnessCoverage};
use keytrail_detect::Severity;
use parking_lot::Mutex;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use serde_json::json;

use crate::app::App;
use crate::reply::{self, Reply};

pub(crate) const PATHS: [&str; 2] = ["/readyz", "/metrics"];
/// However often strangers ask, the store is asked no more often than this.
const GAUGES_LAST: Duration = Duration::from_secs(2);
const WAIT_FOR_STORE: Duration = Duration::from_secs(3);

type Label = [(&'static str, String); 1];

#[derive(Default)]
pub(crate) struct Probes {
    replies: Family<Label, Counter>,
    gauges: Mutex<Option<(Instant, Option<Gauges>)>>,
}

impl Probes {
    pub(crate) fn count(&self, status: StatusCode) {
        self.replies.get_or_create(&[("status", status.as_str().into())]).inc();
    }
}

/// A source that is down does not make it unready: that is when people need the console.
pub(crate) fn readiness(app: &App) -> Reply {
    let health = app.running.health();
    let checks = [
        (gauges(app).is_none(), "the store cannot be read"),
        (health.read_up_to.is_none(), "the trail has never been read to its end"),
    ];
    let reasons: Vec<_> = checks.into_iter().filter_map(|(fails, reason)| fails.then_some(reason)).collect();
    let status = if reasons.is_empty() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    reply::with_type(
        status,
        reply::JSON,
        json!({"ready": reasons.is_empty(), "reasons": reasons}).to_string(),
    )
}

pub(crate) fn metrics(app: &App) -> Reply {
    let (mut registry, gauges) = (Registry::with_prefix("keytrail_auditor"), gauges(app));
    registry.register("console_replies", "Replies of the console", app.probes.replies.clone());
    registry.register("store_up", "The store can be read", ConstGauge::new(i64::from(gauges.is_some())));
    let dropped = keytrail_http::DROPPED_LOG_LINES.load(std::sync::atomic::Ordering::Relaxed);
    registry.register(
        "log_lines_dropped",
        "Log lines that standard error did not take",
        ConstCounter::new(dropped),
    );
    app.entrance.register(&mut registry);
    register_health(&mut registry, &app.running.health());
    gauges.iter().for_each(|gauges| register_gauges(&mut registry, gauges));
    let mut text = String::new();
    // Writing to a string cannot fail.
    let _ = encode(&mut text, &registry);
    reply::with_type(StatusCode::OK, "application/openmetrics-text; version=1.0.0; charset=utf-8", text)
}

fn gauges(app: &App) -> Option<Gauges> {
    // If the store hangs, the first to ask hangs with it, and the others say that it is down.
    let mut held = app.probes.gauges.try_lock_for(WAIT_FOR_STORE)?;
    held.take_if(|(at, _)| at.elapsed() >= GAUGES_LAST);
    held.get_or_insert_with(|| (Instant::now(), app.auditor.gauges().ok())).1.clone()
}

fn register_health(registry: &mut Registry, health: &Health) {
    if let Some(time) = health.read_up_to {
        let lag = Timestamp::now().duration_since(time).as_secs_f64().max(0.0);
        registry.register(
            "lag_seconds",
            "Time since the source was last read to its end",
            ConstGauge::new(lag),
        );
    }
    registry.register("leads", "This process detects and delivers", ConstGauge::new(i64::from(health.leads)));
    let tasks = ["consume", "lead", "schedule"].into_iter().chain(health.faults.keys().copied());
    let tasks = tasks.map(|task| (task, u64::from(health.faults.contains_key(task))));
    registry.register("task_failing", "A part of the work is failing", by("task", tasks));

    let sinks = health.sinks.iter().map(|sink| (&*sink.name, u64::from(sink.failing_since.is_some())));
    registry.register("sink_failing", "A receiver is not taking deliveries", by("sink", sinks));
    let (delivered, rejected) = <(Family<Label, Counter>, Family<Label, Counter>)>::default();
    for sink in &health.sinks {
        delivered.get_or_create(&label("sink", &sink.name)).inc_by(sink.delivered);
        rejected.get_or_create(&label("sink", &sink.name)).inc_by(sink.rejected);
    }
    registry.register("sink_delivered", "Items that a receiver took", delivered);
    registry.register("sink_rejected", "Items that a receiver will never take", rejected);
}

fn register_gauges(registry: &mut Registry, gauges: &Gauges) {
    registry.register("events", "Verified events", ConstCounter::new(gauges.verified));
    let doubts = gauges.unverified.iter().map(|(doubt, count)| (doubt.as_str(), *count));
    registry.register("unverified_records", "Records that no checkpoint vouches for", by("doubt", doubts));
    let open = Severity::ALL.map(|severity| {
        let found = gauges.findings.iter().find(|it| (it.0, it.1) == (TriageState::Open, severity));
        (severity.as_str(), found.map_or(0, |it| it.2))
    });
    registry.register("open_findings", "Findings that nobody has triaged", by("severity", open));

    let nodes = gauges.nodes.iter().map(|node| (&*node.url, u64::from(node.problem.is_none())));
    registry.register(
        "node_confirmed",
        "The store holds all that this node says it has signed",
        by("node", nodes),
    );
    let per_witness = |value: fn(&WitnessCoverage) -> u64| {
        by("witness", gauges.witnesses.iter().map(|witness| (&*witness.name, value(witness))))
    };
    let up = per_witness(|witness| u64::from(witness.problem.is_none()));
    registry.register("witness_up", "A witness cosigned when it was last asked", up);
    let conflict = per_witness(|witness| u64::from(witness.conflict));
    registry.register("witness_conflict", "A witness knows another history", conflict);
    let reach = per_witness(|witness| witness.up_to.map_or(0, |time| time.as_second().max(0) as u64));
    registry.register("witnessed_timestamp_seconds", "The trail is witnessed up to this time", reach);
}

fn by<'a>(name: &'static str, values: impl IntoIterator<Item = (&'a str, u64)>) -> Family<Label, Gauge> {
    let family = Family::<Label, Gauge>::default();
    for (key, value) in values {
        family.get_or_create(&label(name, key)).set(value.try_into().unwrap_or(i64::MAX));
    }
    family
}

fn label(name: &'static str, value: &str) -> Label {
    [(name, value.replace(['\\', '"', '\n'], "_"))]
}
