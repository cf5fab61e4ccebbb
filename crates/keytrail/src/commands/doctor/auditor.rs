//! What the auditor needs. The store is neither created nor migrated.

use std::net::TcpListener;

use jiff::{SignedDuration, Timestamp};
use keytrail_auditor::Settings;

use super::network::Network;
use super::report::Report;
use super::{certificate, keys, storage};
use crate::config::Config;
use crate::public_keys;

const RENEW_TOKEN_WITHIN: SignedDuration = SignedDuration::from_hours(14 * 24);

/// On a node, only what the file sets for an auditor is checked. Gives the auditor's Kafka consumer group, if it
/// has one and that is known.
pub(super) fn check(
    report: &mut Report,
    config: &Config,
    network: &Network,
    min_free_mib: u64,
) -> Option<String> {
    let settings = &config.auditor;
    if !config.describes_a_node() {
        keys::check_public_keys(report, config, None);
        check_port(report, settings, network);
        storage::check(report, "auditor", &settings.dir, min_free_mib);
        if let (None, Err(error)) = (&config.kafka, config.journal.dir.read_dir()) {
            let found = format!("it has no trail to read: {}: {error}", config.journal.dir.display());
            report.fail("auditor", found, "Add [kafka], or name a node's journal in `dir` under [journal]");
        }
    }
    if let Some(tls) = &settings.tls {
        certificate::check_files(report, tls);
    } else if !settings.listen.ip().is_loopback() && settings.proxies.is_empty() {
        let found = format!("tokens would cross the network in the clear to {}", settings.listen);
        report.fail("auditor", found, "Add [auditor.tls], or name the proxy that ends TLS in its `proxies`");
    }
    if let Err(error) = settings.check() {
        report.fail("auditor", error, "The auditor does not start with it");
    }
    let group = check_database(report, settings, network);
    check_containment(report, config);
    group.or_else(|| settings.group.clone())
}

fn check_port(report: &mut Report, settings: &Settings, network: &Network) {
    if let Some(Err(error)) =
        network.needed_for(report, "listeners").map(|_| TcpListener::bind(settings.listen))
    {
        let found = format!("cannot listen on {}: {error}", settings.listen);
        report.warn(
            "listeners",
            found,
            "Unless the auditor is running, free it or change `listen` under [auditor]",
        );
    }
}

fn check_containment(report: &mut Report, config: &Config) {
    const CHECK: &str = "containment";
    const MEND: &str = "Mint a responder's token whose --longest covers the sink's `duration`";
    // A file that cannot be read is the finding of `public keys`.
    let Ok(keys) = public_keys::operators(config) else { return };
    for token in config.auditor.notify.try_block_tokens(&keys) {
        match token {
            Err(why) => report.fail(CHECK, format!("its token is of no use: {why}"), MEND),
            Ok(end) if end.duration_since(Timestamp::now()) < RENEW_TOKEN_WITHIN => {
                report.warn(CHECK, format!("its token ends soon, at {end:.0}"), MEND);
            }
            Ok(end) => report.ok(CHECK, format!("its token can block people until {end:.0}")),
        }
    }
}

fn check_database(report: &mut Report, settings: &Settings, network: &Network) -> Option<String> {
    const CHECK: &str = "database";
    let text = match settings.database.as_ref()?.reveal() {
        Ok(text) => text,
        Err(error) => {
            report.fail(CHECK, error, "Run as the auditor's user, with its environment");
            return None;
        }
    };
    if !text.trim().starts_with("postgres") || !text.contains("://") {
        return None;
    }
    network.needed_for(report, CHECK)?;
    match settings.check_database() {
        Ok(group) => {
            report.ok(CHECK, "PostgreSQL takes connections, and lets this user sign in");
            group
        }
        Err(error) => {
            report.fail(CHECK, error, "Start PostgreSQL, or correct `database`");
            None
        }
    }
}
