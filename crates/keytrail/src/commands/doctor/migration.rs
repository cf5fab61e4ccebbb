//! The other key services under `[migration]`: whether keys can flow each way, and whether they answer.

use keytrail_access::{KaclsUrl, Migration};
use serde_json::Value;

use super::network::{Network, Online};
use super::report::Report;

const CHECK: &str = "migration";

/// `migration` is the one in force, in which each `backup` is under `from` and `to` as well.
pub(super) fn check(report: &mut Report, migration: &Migration, network: &Network) {
    const IF_BACKUP: &str =
        "If either service is the other's backup in the Admin console, list it under `backup`";
    for peer in migration.from.iter().filter(|peer| !migration.to.contains(peer)) {
        report.warn(
            CHECK,
            format!("keys may come from {peer}, but its own requests would be refused"),
            IF_BACKUP,
        );
    }
    for peer in migration.to.iter().filter(|peer| !migration.backup.contains(peer)) {
        let found = match migration.from.contains(peer) {
            true => format!("keys may go both ways with {peer}, and those that leave raise a high finding"),
            false => format!("keys may go to {peer}, but a rewrap from it would be refused"),
        };
        report.warn(CHECK, found, IF_BACKUP);
    }
    if let Some(online) = migration.from.first().and_then(|_| network.needed_for(report, CHECK)) {
        migration.from.iter().for_each(|peer| check_status(report, peer, online));
    }
}

fn check_status(report: &mut Report, peer: &KaclsUrl, online: Online<'_>) {
    const MEND: &str = "Check the address, and let this host reach it; until then, a rewrap from it fails";
    let answer = match online.call("GET", &peer.method("status"), &[]) {
        Ok(answer) => answer,
        Err(error) => return report.warn(CHECK, format!("{peer} cannot be reached: {error}"), MEND),
    };
    let status: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
    // Older services do not list their methods.
    let methods = status["operations_supported"].as_array();
    if answer.status != 200 || status["server_type"] != "KACLS" {
        report.warn(
            CHECK,
            format!("{peer} answered `status` with {}, and not as a key service", answer.status),
            MEND,
        );
    } else if methods.is_some_and(|methods| !methods.contains(&"privilegedunwrap".into())) {
        report.warn(CHECK, format!("{peer} does not offer privilegedunwrap"), "Turn on migration there");
    } else {
        report
            .ok(CHECK, format!("{peer} answers as a key service; whether it trusts this one was not tried"));
    }
}
