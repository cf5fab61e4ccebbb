//! How clients reach the console: its certificate, and the proxies in front of it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use keytrail_auditor::Settings;
use keytrail_http::{Certificate, Edge, Proxies, Security, Tls};
use prometheus_client::registry::Registry;

const POLL_CERTIFICATE_EVERY: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct Entrance {
    pub(crate) edge: Arc<Edge>,
    tls: Option<(Arc<Certificate>, Tls)>,
    /// When each certificate of `outbound.ca` and `database_ca` expires.
    authorities: Vec<(&'static str, Vec<jiff::Timestamp>)>,
}

impl Entrance {
    pub(crate) fn new(settings: &Settings) -> Result<Self, String> {
        let networks = settings.proxies.iter().map(|text| network(text)).collect::<Result<_, _>>()?;
        let proxies = Proxies::new(networks, settings.forwarded_header.clone(), settings.proxy_protocol);
        proxies.check().map_err(|mistake| format!("[auditor]: {mistake}"))?;
        let certificate = settings.tls.as_ref().map(Certificate::load).transpose();
        let certificate = certificate.map_err(|error| format!("[auditor.tls]: {error}"))?;
        let files = [("outbound.ca", &settings.outbound.ca), ("auditor.database_ca", &settings.database_ca)];
        Ok(Self {
            edge: Arc::new(Edge::new(proxies)),
            tls: certificate.zip(settings.tls.clone()),
            authorities: files.map(|(key, path)| (key, keytrail_http::expiries_in(path.as_deref()))).into(),
        })
    }

    pub(crate) fn security(&self) -> Security {
        self.tls.as_ref().map_or(Security::Plain, |(certificate, _)| Security::Tls(Arc::clone(certificate)))
    }

    /// Takes a renewed certificate without a restart. A broken one leaves the old one in use.
    pub(crate) async fn keep_certificate_fresh(self) {
        while let Some((certificate, tls)) = self.tls.clone() {
            tokio::time::sleep(POLL_CERTIFICATE_EVERY).await;
            let refreshed = tokio::task::spawn_blocking(move || certificate.refresh(&tls, None)).await;
            if let Ok(Some(Err(error))) = refreshed {
                tracing::warn!(%error, "the console keeps its old certificate");
            }
        }
    }

    pub(crate) fn register(&self, registry: &mut Registry) {
        let served = self.tls.iter().map(|(certificate, _)| ("auditor.tls", certificate.expiries()));
        keytrail_http::register_expiries(registry, served.chain(self.authorities.clone()));
        self.edge.register(registry);
    }
}

fn network(text: &str) -> Result<IpNet, String> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| format!("auditor.proxies: {text:?} is not an address or a range like 192.0.2.0/24"))
}
