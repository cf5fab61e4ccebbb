//! Prometheus metrics. No label holds anything that a caller chose.

use std::fmt::{self, Write};
use std::sync::atomic::Ordering;
use std::time::Duration;

use jiff::Timestamp;
use keytrail_event::{Cause, Operation};
use keytrail_http::LoggedCounter;
use keytrail_keys::Purpose;
use parking_lot::Mutex;
use prometheus_client::encoding::text::{encode, encode_registry};
use prometheus_client::encoding::{EncodeLabelSet, EncodeLabelValue, LabelValueEncoder};
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use crate::app::App;
use crate::health;
use crate::settings::Settings;

const LATENCY_BUCKETS: [f64; 12] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.2, 0.5, 1.0, 5.0];

pub(crate) struct Metrics {
    registry: Registry,
    decisions: Family<Decided, Counter>,
    latency: Histogram,
    fetches: Family<[(&'static str, Label<String>); 2], Counter>,
    reloads: Family<[(&'static str, &'static str); 2], Counter>,
    pub(crate) unlisted_origins: LoggedCounter,
    /// When each certificate of `outbound.ca` expires.
    authorities: Mutex<Vec<Timestamp>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Decided {
    operation: Label<Operation>,
    outcome: Label<keytrail_event::Outcome>,
    cause: Option<Label<Cause>>,
}

/// A label's value, escaped as the text format needs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Label<T>(T);

impl<T: fmt::Display> EncodeLabelValue for Label<T> {
    fn encode(&self, encoder: &mut LabelValueEncoder<'_>) -> fmt::Result {
        encoder.write_str(&self.0.to_string().replace(['\\', '"', '\n'], "_"))
    }
}

impl Metrics {
    pub(crate) fn new(settings: &Settings) -> Self {
        let (decisions, fetches, reloads) = (Family::default(), Family::default(), Family::default());
        let (mut registry, latency) = (Registry::with_prefix("keytrail"), Histogram::new(LATENCY_BUCKETS));
        registry.register("decisions", "Requests by what became of them", decisions.clone());
        registry.register("decision_seconds", "Time from a request's headers to its reply", latency.clone());
        registry.register("key_set_fetches", "Fetches of an issuer's key set", fetches.clone());
        registry.register("reloads", "Files that were read again", reloads.clone());
        let unlisted_origins = LoggedCounter::default();
        let authorities = Mutex::new(keytrail_http::expiries_in(settings.outbound.ca.as_deref()));
        Self { registry, decisions, latency, fetches, reloads, unlisted_origins, authorities }
    }

    /// To be called when `outbound.ca` has been read again.
    pub(crate) fn note_authorities(&self, settings: &Settings) {
        *self.authorities.lock() = keytrail_http::expiries_in(settings.outbound.ca.as_deref());
    }

    pub(crate) fn decided(&self, operation: Operation, cause: Option<Cause>, took: Duration) {
        let outcome = Label(cause.as_ref().map_or(keytrail_event::Outcome::Allowed, Cause::outcome));
        self.decisions
            .get_or_create(&Decided { operation: Label(operation), outcome, cause: cause.map(Label) })
            .inc();
        self.latency.observe(took.as_secs_f64());
    }

    pub(crate) fn key_set_fetched(&self, issuer: &str, is_ok: bool) {
        self.fetches
            .get_or_create(&[("issuer", Label(issuer.into())), ("result", Label(result(is_ok).into()))])
            .inc();
    }

    pub(crate) fn reloaded(&self, file: &'static str, is_ok: bool) {
        self.reloads.get_or_create(&[("file", file), ("result", result(is_ok))]).inc();
    }
}

fn result(is_ok: bool) -> &'static str {
    if is_ok { "ok" } else { "error" }
}

/// In the OpenMetrics text format.
pub(crate) fn render(app: &App) -> Result<String, fmt::Error> {
    let mut text = String::new();
    encode_registry(&mut text, &app.metrics.registry)?;
    encode(&mut text, &readings(app))?;
    Ok(text)
}

/// What is read at the moment of the scrape.
fn readings(app: &App) -> Registry {
    let (live, keys, journal, now) =
        (app.live.load(), app.keys.load(), app.journal.status(), Timestamp::now());
    let age = |since: Timestamp| now.duration_since(since).as_secs();
    let mut registry = Registry::with_prefix("keytrail");
    let mut gauge = |name: &str, help: &str, value: Option<i64>| {
        value.into_iter().for_each(|value| registry.register(name, help, ConstGauge::new(value)));
    };
    let if_kafka = |value: i64| live.settings.has_kafka.then_some(value);
    gauge("ready", "1 if /readyz is content", Some(health::not_ready(app, &live).is_empty().into()));
    gauge("journal_writable", "1 if the journal takes events", Some(journal.fault.is_none().into()));
    gauge("journal_events", "Durable events in this node's log", Some(journal.durable as i64));
    gauge(
        "journal_free_bytes",
        "Room left on the journal's disk",
        app.journal.free_bytes().ok().map(|bytes| bytes as i64),
    );
    gauge(
        "relay_lag_events",
        "Durable events that Kafka has not acknowledged",
        if_kafka(app.journal.backlog() as i64),
    );
    gauge(
        "controls_in_force",
        "Blocks, lockdowns, approvals and revocations",
        Some(app.state.controls().in_force(now).count() as i64),
    );
    gauge(
        "controls_age_seconds",
        "Time since controls were last known to be current",
        app.state.synced().map(age).and_then(if_kafka),
    );
    gauge(
        "controls_ignored",
        "Records of controls that the loaded keyring did not vouch for",
        if_kafka(app.ignored_controls.load(Ordering::Relaxed) as i64),
    );
    gauge(
        "keyring_generation",
        "Changes in the loaded keyring; equal on all nodes once they have it",
        Some(keys.ring.generation() as i64),
    );
    registry.register(
        "log_lines_dropped",
        "Log lines that standard error did not take",
        ConstCounter::new(keytrail_http::DROPPED_LOG_LINES.load(Ordering::Relaxed)),
    );
    registry.register("journal_syncs", "Durable writes", ConstCounter::new(journal.syncs));
    registry.register(
        "journal_sync_seconds",
        "Time spent in durable writes",
        ConstCounter::new(journal.time_syncing.as_secs_f64()),
    );

    let mut gauges = |name: &str, help: &str, label: &'static str, values: Vec<(String, i64)>| {
        let family = Family::<[(&str, Label<String>); 1], Gauge>::default();
        values.into_iter().for_each(|(of, value)| _ = family.get_or_create(&[(label, Label(of))]).set(value));
        registry.register(name, help, family);
    };
    gauges(
        "keyring_info",
        "Names the loaded keyring; equal on all nodes once they have it",
        "fingerprint",
        vec![(keys.ring.fingerprint(), 1)],
    );
    let key_ages =
        Purpose::ALL.iter().map(|&purpose| (purpose.to_string(), age(keys.ring.active(purpose).created)));
    gauges("key_age_seconds", "Age of the active key", "purpose", key_ages.collect());
    let set_ages = live.trust.key_sets().filter_map(|set| {
        Some((keytrail_event::redact(set.issuer()).into_owned(), age(set.installed_at()?)))
    });
    gauges("key_set_age_seconds", "Age of the copy of an issuer's key set", "issuer", set_ages.collect());
    register_edge(&mut registry, app);
    registry
}

/// Certificates, and what went wrong before a request could be decided.
fn register_edge(registry: &mut Registry, app: &App) {
    let served = app.certificate.as_ref().map(|it| it.expiries()).unwrap_or_default();
    let authorities = app.metrics.authorities.lock().clone();
    keytrail_http::register_expiries(registry, [("tls", served), ("outbound.ca", authorities)]);
    app.edge.register(registry);
    let unlisted = ConstCounter::new(app.metrics.unlisted_origins.total());
    registry.register("cors_refusals", "Requests from an origin that is not in cors_origins", unlisted);
}
