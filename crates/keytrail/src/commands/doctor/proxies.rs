//! Whether the node learns its clients' addresses, and whether browsers may call its own.

use std::net::IpAddr;

use keytrail_server::Settings;
use url::Host;

use super::network::{Network, Online};
use super::report::Report;

const CHECK: &str = "proxies";
/// Failures that a scanner on the internet does not cause, as series of the node's metrics.
const SYMPTOMS: [(&str, &str, &str); 7] = [
    (
        r#"handshake_failures_total{cause="proxy_undeclared"}"#,
        "PROXY protocol headers from an address that is not declared",
        "Add the load balancer to `proxies`",
    ),
    (
        r#"handshake_failures_total{cause="proxy_header_missing"}"#,
        "connections from a proxy without a PROXY protocol header",
        "Make it send one, in health checks too, or remove `proxy_protocol`",
    ),
    (
        r#"handshake_failures_total{cause="proxy_header_unexpected"}"#,
        "PROXY protocol headers while `proxy_protocol` is false",
        "Set it to true",
    ),
    (
        r#"forwarding_failures_total{cause="unreadable"}"#,
        "forwarded addresses that cannot be read",
        "Its log names the proxy that wrote them",
    ),
    (
        r#"forwarding_failures_total{cause="other_header"}"#,
        "requests whose proxy wrote another header than the declared one",
        "Set `forwarded_header`",
    ),
    (
        r#"forwarding_failures_total{cause="undeclared_proxy"}"#,
        "forwarded addresses from an undeclared sender",
        "If its log names your proxy, add that to `proxies`",
    ),
    (
        "cors_refusals_total",
        "requests from web pages that are not in `cors_origins`",
        "Its log names the origin",
    ),
];

pub(super) fn check_settings(report: &mut Report, settings: &Settings) {
    if let Some(everybody) = settings.proxies.iter().find(|network| network.prefix_len() == 0) {
        let found = format!("with {everybody} in `proxies`, any client can choose its own address");
        report.warn(CHECK, found, "List only the load balancers");
    }
    for (name, ranges) in &settings.networks {
        let is_hidden = |range: &&ipnet::IpNet| settings.proxies.iter().any(|proxy| proxy.contains(*range));
        if let Some(range) = ranges.iter().find(is_hidden) {
            let found = format!("{range} of the network `{name}` is within `proxies`, so no client is in it");
            report.warn(CHECK, found, "Narrow `proxies` to the load balancers");
        }
    }
    let is_public = !keytrail_http::is_loopback(settings.access.url.url());
    if is_public && settings.listen.ip().is_loopback() && settings.proxies.is_empty() {
        let found = "only a proxy on this host can reach `listen`, so every event would have its address";
        report.warn(CHECK, found, format!("Set `proxies = [\"{}\"]`", settings.listen.ip()));
    }
}

/// Chromium's Local Network Access keeps a public page, as Workspace's are, from calling a private address.
pub(super) fn check_address(report: &mut Report, settings: &Settings, network: &Network) {
    let url = settings.access.url.url();
    let needs_lookup = matches!(url.host(), Some(Host::Domain(_)));
    if keytrail_http::is_loopback(url) || needs_lookup && network.online().is_none() {
        return;
    }
    // A name that does not resolve is the finding of `url`.
    let addresses = url.socket_addrs(|| None).unwrap_or_default();
    if let Some(ip) = addresses.iter().map(|address| address.ip()).find(|&ip| is_local(ip)) {
        report.warn(
            "url",
            format!("its host has the private address {ip} here, which Google's servers cannot reach and Chrome's Local Network Access blocks"),
            "Give it a public address, in internal DNS too, or allow Google's origins in Chrome's policy LocalNetworkAccessAllowedForUrls",
        );
    }
}

fn is_local(ip: IpAddr) -> bool {
    match ip.to_canonical() {
        IpAddr::V4(ip) => {
            // 100.64.0.0/10 is the shared address space, which VPNs use.
            let is_shared = matches!(ip.octets(), [100, 64..128, ..]);
            ip.is_private() || ip.is_loopback() || ip.is_link_local() || is_shared
        }
        IpAddr::V6(ip) => ip.is_loopback() || ip.is_unique_local() || ip.is_unicast_link_local(),
    }
}

/// Reports what the running node has counted since its start.
pub(super) fn check_counts(report: &mut Report, admin: &url::Url, online: Online<'_>) {
    let answer = admin.join("/metrics").ok().and_then(|url| online.call("GET", &url, &[]).ok());
    let Some(answer) = answer else { return report.skip(CHECK, "the node's metrics cannot be read") };
    let metrics = String::from_utf8_lossy(&answer.body);
    for (series, what, fix) in SYMPTOMS {
        let value = metrics.lines().find_map(|line| line.strip_prefix("keytrail_")?.strip_prefix(series));
        if let Some(count @ 1..) = value.and_then(|value| value.trim().parse::<u64>().ok()) {
            report.warn(CHECK, format!("since its start the node has seen {what} ({count})"), fix);
        }
    }
}
