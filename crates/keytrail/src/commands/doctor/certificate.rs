//! A listener's certificate: its key, its dates, its name and who vouches for it.

use std::path::Path;

use jiff::{SignedDuration, Timestamp};
use keytrail_certs::{Bundle, Chain};
use keytrail_http::{Certificate, Tls, validity};
use keytrail_server::Settings;
use rustls::RootCertStore;
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::server::ParsedCertificate;
use rustls_pki_types::{CertificateDer, ServerName, UnixTime};

use super::report::{Level, Report};
use crate::config::Config;

const CHECK: &str = "certificate";
const RENEW_WITHIN: SignedDuration = SignedDuration::from_hours(21 * 24);

pub(super) fn check_node(report: &mut Report, settings: &Settings) {
    let Some(tls) = &settings.tls else {
        return report.skip(CHECK, "there is no [tls], so a proxy must end TLS");
    };
    let chain = check_files(report, tls);
    let Some((own, intermediates)) = chain.split_first() else { return };
    let Ok(own) = ParsedCertificate::try_from(own) else { return };

    let host = settings.access.url.url().host_str().unwrap_or_default().trim_matches(['[', ']']);
    // Behind a proxy, clients see the proxy's certificate.
    let is_seen = settings.proxies.is_empty();
    match ServerName::try_from(host).map(|name| verify_server_name(&own, &name)) {
        Ok(Ok(())) => report.ok(CHECK, format!("it names {host}")),
        _ => report.add(
            if is_seen { Level::Fail } else { Level::Warn },
            CHECK,
            format!("{} does not name {host}", tls.cert.display()),
            "Get one with that host among its subject alternative names, or correct `url`",
        ),
    }
    if is_seen {
        check_trust(report, &own, intermediates);
    }
}

/// Gives the chain, which is empty if it cannot be used.
pub(super) fn check_files(report: &mut Report, tls: &Tls) -> Vec<CertificateDer<'static>> {
    let chain = match Certificate::load(tls) {
        Ok(certificate) => certificate.chain(),
        Err(error) => {
            report.fail(CHECK, error, "`cert` has the chain, `key` its key, and `passphrase` opens either");
            return Vec::new();
        }
    };
    for (index, der) in chain.iter().enumerate() {
        check_dates(report, tls, index, der);
    }
    let passphrase = tls.passphrase.as_ref().and_then(|secret| secret.reveal().ok());
    if let Ok(bundle) = Bundle::read_certificates(&tls.cert, passphrase.as_ref().map(|it| it.as_str())) {
        report_skipped(report, &tls.cert, &bundle);
    }
    check_order(report, tls, &chain);
    chain
}

/// What follows the chain is sent too, and is usually the wrong intermediate.
fn check_order(report: &mut Report, tls: &Tls, sent: &[CertificateDer<'_>]) {
    let sent: Vec<_> = sent.iter().filter_map(|der| keytrail_certs::Certificate::from_der(der)).collect();
    let Some(chain) = sent.first().map(|leaf| Chain::build(leaf, &sent, Timestamp::now())) else { return };
    for stray in sent.iter().filter(|it| chain.iter().all(|used| used != *it)) {
        let found = format!("{} in {} is not in the server's chain", stray.subject(), tls.cert.display());
        report.warn(CHECK, found, format!("The chain ends with a certificate from {}", chain.top().issuer()));
    }
}

/// The files of authorities that calls out and the database are checked against.
pub(super) fn check_authorities(report: &mut Report, config: &Config) {
    for path in config.outbound.ca.iter().chain(&config.auditor.database_ca) {
        let bundle = match Bundle::read_certificates(path, None) {
            Ok(bundle) => bundle,
            Err(error) => {
                report.fail(CHECK, error, "Name a file of the authorities to trust");
                continue;
            }
        };
        report_skipped(report, path, &bundle);
        let now = Timestamp::now();
        let last = bundle.certificates.iter().map(|it| it.not_after()).max();
        let (level, found) = match last {
            None => (Level::Fail, "holds no certificate".to_owned()),
            Some(end) if end.duration_since(now) < RENEW_WITHIN => {
                (Level::Warn, format!("holds no certificate that is valid after {end:.0}"))
            }
            Some(_) => continue,
        };
        report.add(level, CHECK, format!("{} {found}", path.display()), "Get the authority's present one");
    }
}

fn report_skipped(report: &mut Report, path: &Path, bundle: &Bundle) {
    for what in &bundle.skipped {
        report.warn(CHECK, format!("{} {what}", path.display()), "That part is not used; export it again");
    }
}

fn check_dates(report: &mut Report, tls: &Tls, index: usize, der: &[u8]) {
    const RENEW: &str = "Replace the files; they are taken without a restart";
    // Clients may know another path than the one through a stale intermediate.
    let (name, grave) = match index {
        0 => (tls.cert.display().to_string(), Level::Fail),
        _ => (format!("certificate {} in {}", index + 1, tls.cert.display()), Level::Warn),
    };
    let Some((from, until)) = validity(der) else {
        return report.add(grave, CHECK, format!("{name} has no readable dates"), RENEW);
    };
    let now = Timestamp::now();
    // Short-lived certificates are renewed with a third of their life left, so that is no cause for alarm.
    let margin = RENEW_WITHIN.min(until.duration_since(from) / 4);
    if now > until {
        report.add(grave, CHECK, format!("{name} expired at {until}"), RENEW);
    } else if now < from {
        report.add(
            grave,
            CHECK,
            format!("{name} is not valid until {from}"),
            "Check this host's clock, or wait",
        );
    } else if until.duration_since(now) < margin {
        report.warn(CHECK, format!("{name} expires soon, at {until}"), RENEW);
    } else if index == 0 {
        report.ok(CHECK, format!("{name} fits its key and is valid until {until:.0}"));
    }
}

fn check_trust(report: &mut Report, own: &ParsedCertificate<'_>, intermediates: &[CertificateDer<'_>]) {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let algorithms = rustls::crypto::aws_lc_rs::default_provider().signature_verification_algorithms.all;
    match verify_server_cert_signed_by_trust_anchor(own, &roots, intermediates, UnixTime::now(), algorithms) {
        Ok(()) => report.ok(CHECK, "its chain leads to a root that this host trusts"),
        // The library's reason can be about an unrelated root of the same name.
        Err(_) => report.warn(
            CHECK,
            "this host's roots do not vouch for it: it is self-signed, from a private authority, or lacks an intermediate",
            "Google needs a public authority's certificate, with the intermediates in `cert`",
        ),
    }
}
