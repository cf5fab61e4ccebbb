//! What the auditor needs. The store is not opened, as that would create or migrate it.

use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use keytrail_auditor::Settings;
use url::Url;

use super::network::Network;
use super::report::Report;
use super::{certificate, keys, storage};
use crate::config::Config;
use crate::public_keys;

const CONNECT_FOR: Duration = Duration::from_secs(5);
const POSTGRES_PORT: u16 = 5432;
const RENEW_TOKEN_WITHIN: SignedDuration = SignedDuration::from_hours(14 * 24);

/// On a node, only what the file sets for an auditor is checked.
pub(super) fn check(report: &mut Report, config: &Config, network: &Network, min_free_mib: u64) {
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
    check_database(report, settings, network);
    check_containment(report, config);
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

fn check_database(report: &mut Report, settings: &Settings, network: &Network) {
    const CHECK: &str = "database";
    let text = match settings.database.as_ref().map(|database| database.reveal()) {
        None => return,
        Some(Ok(text)) => text,
        Some(Err(error)) => {
            return report.fail(CHECK, error, "Run as the auditor's user, with its environment");
        }
    };
    if !text.trim().starts_with("postgres")
        || !text.contains("://")
        || network.needed_for(report, CHECK).is_none()
    {
        return;
    }
    // The URL holds a password, so only its host and port are ever shown.
    let url = Url::parse(text.trim()).ok();
    let Some(url) = url.filter(|url| url.host_str().is_some_and(|host| !host.contains(['%', ',']))) else {
        return report.skip(CHECK, "its URL does not name a single TCP host");
    };
    let place = format!("{}:{}", url.host_str().unwrap_or_default(), url.port().unwrap_or(POSTGRES_PORT));
    let addresses = url.socket_addrs(|| Some(POSTGRES_PORT)).unwrap_or_default();
    if addresses.iter().any(|address| TcpStream::connect_timeout(address, CONNECT_FOR).is_ok()) {
        report.ok(CHECK, format!("{place} takes connections; signing in was not tried"));
    } else {
        report.fail(CHECK, format!("{place} takes no connection"), "Start PostgreSQL, or correct `database`");
    }
}
