//! Whether a request gets from a browser to this node: its ports, its readiness, the public URL and CORS.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};

use keytrail_server::Settings;
use serde_json::Value;

use super::network::{Network, Online, header};
use super::report::{Level, Report};
use crate::config::Config;

pub(super) const GOOGLE_ORIGIN: &str = "https://client-side-encryption.google.com";

pub(super) fn check(report: &mut Report, config: &Config, settings: &Settings, network: &Network) {
    let url = &settings.access.url;
    if url.url().scheme() != "https" || keytrail_http::is_loopback(url.url()) {
        report.warn(
            "url",
            format!("Google cannot use {url}"),
            "For real work, set `url` to a public https address",
        );
    }
    if !settings.admin_listen.ip().is_loopback() && settings.tls.is_none() {
        report.warn(
            "listeners",
            "without [tls], `admin_listen` serves probes and metrics, but takes no token from other hosts",
            "Add [tls], or give orders on this host",
        );
    }
    let allows_google = settings.cors_origins.iter().any(|origin| origin == GOOGLE_ORIGIN);
    if !allows_google {
        let mend = format!("Add {GOOGLE_ORIGIN} to `cors_origins`");
        report.fail("cors", "browsers may not call this service from Workspace", mend);
    }
    let Some(online) = network.needed_for(report, "url") else { return };
    let is_running = check_node(report, config, settings, online);
    if check_url(report, settings, is_running, online) && allows_google {
        check_preflight(report, settings, online);
    }
}

/// Says whether a node is known to run here.
fn check_node(report: &mut Report, config: &Config, settings: &Settings, online: Online<'_>) -> bool {
    let Some(admin) = config.admin_url().ok().filter(keytrail_http::is_loopback) else {
        report.skip(
            "node",
            format!("`admin_listen` is not on loopback; ask {} for /readyz", settings.admin_listen),
        );
        return false;
    };
    let answer = admin.join("/readyz").ok().and_then(|url| online.call("GET", &url, &[]).ok());
    let answer: Value = answer.and_then(|it| serde_json::from_slice(&it.body).ok()).unwrap_or_default();
    let Some(reasons) = answer["reasons"].as_array() else {
        let ports = [("listen", settings.listen), ("admin_listen", settings.admin_listen)];
        if ports.map(|(key, address)| is_free(report, key, address)) == [true; 2] {
            report.ok("node", "it is not running, and its ports are free");
        }
        return false;
    };
    super::proxies::check_counts(report, &admin, online);
    if reasons.is_empty() {
        report.ok("node", "it is running and ready");
    }
    for reason in reasons.iter().filter_map(Value::as_str) {
        let mend = "The other lines or its log have the cause; SIGHUP makes it read a mended configuration";
        report.fail("node", format!("it is running and not ready: {reason}"), mend);
    }
    true
}

fn is_free(report: &mut Report, key: &str, address: SocketAddr) -> bool {
    let Err(error) = TcpListener::bind(address) else { return true };
    let found = format!("cannot listen on {address}: {error}");
    match error.kind() {
        ErrorKind::PermissionDenied => {
            report.warn("node", found, "The service needs CAP_NET_BIND_SERVICE, which the packaged unit has");
        }
        _ => report.fail("node", found, format!("Free it, or change `{key}`")),
    }
    false
}

/// Says whether Keytrail answers there.
fn check_url(report: &mut Report, settings: &Settings, is_running: bool, online: Online<'_>) -> bool {
    let url = &settings.access.url;
    // A node counts calls of `status` in an event. The wrong verb on a method proves the path and leaves none.
    let answer = match online.call("GET", &url.method("unwrap"), &[]) {
        Ok(answer) => answer,
        Err(error) if is_running => {
            let mend = "Check its DNS name, port, firewall and certificate, and any proxy in between";
            report.fail("url", format!("the node runs, and {url} cannot be reached: {error}"), mend);
            return false;
        }
        Err(error) => {
            report.warn(
                "url",
                format!("{url} cannot be reached: {error}"),
                "Run this again once a node is up",
            );
            return false;
        }
    };
    let is_ours = header(&answer, "x-request-id").is_some()
        && serde_json::from_slice::<Value>(&answer.body).is_ok_and(|body| body["code"] == answer.status);
    let (level, mend) = match (is_ours, answer.status) {
        (true, 405) => {
            report.ok("url", format!("Keytrail answers under {url}"));
            return true;
        }
        (true, 404) => {
            (Level::Fail, "Keytrail is there under another path; a proxy must pass the path unchanged")
        }
        (true, 403) => (Level::Fail, "Keytrail takes no plain HTTP from that proxy; list it in `proxies`"),
        (_, 300..400) => (Level::Fail, "Clients follow no redirect; set `url` to the final address"),
        (_, 502..=504) if !is_running => (Level::Warn, "Run this again once a node is up"),
        _ => (Level::Fail, "Something else answers there; point the name or the proxy at `listen`"),
    };
    report.add(level, "url", format!("{url} answered {}", answer.status), mend);
    false
}

fn check_preflight(report: &mut Report, settings: &Settings, online: Online<'_>) {
    let asking = [
        ("origin", GOOGLE_ORIGIN),
        ("access-control-request-method", "POST"),
        ("access-control-request-headers", "content-type"),
    ];
    let answer = online.call("OPTIONS", &settings.access.url.method("unwrap"), &asking);
    let passes = answer.is_ok_and(|answer| {
        // A browser refuses two of these, which is what a proxy that adds its own makes.
        let origins: Vec<_> = answer.headers.get_all("access-control-allow-origin").iter().collect();
        let headers = header(&answer, "access-control-allow-headers").unwrap_or_default().to_lowercase();
        (200..300).contains(&answer.status)
            && matches!(origins[..], [origin] if origin == GOOGLE_ORIGIN || origin == "*")
            && headers.split(',').any(|name| matches!(name.trim(), "content-type" | "*"))
    });
    if passes {
        report.ok("cors", format!("a preflight from {GOOGLE_ORIGIN} passes"));
    } else {
        report.fail(
            "cors",
            format!("a preflight from {GOOGLE_ORIGIN} does not pass"),
            "Reload the nodes; a proxy must pass OPTIONS on, and leave Access-Control-* headers alone",
        );
    }
}
