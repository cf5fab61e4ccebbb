//! Who a request is from, when there may be proxies in between. Only what is declared is believed.

use std::net::IpAddr;

use arc_swap::ArcSwap;
use hyper::HeaderMap;
use hyper::header::{FORWARDED, HeaderName};
use ipnet::IpNet;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;
use serde::{Deserialize, Deserializer, de};

use crate::counter::LoggedCounter;
use crate::forwarded::{forwarded_hops, listed_hops};
use crate::handshake::Failure;
use crate::listener::Peer;

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// The proxies in front of a listener, and how they name their clients.
#[derive(Clone, Debug, Default)]
pub struct Proxies {
    networks: Vec<IpNet>,
    header: ForwardedHeader,
    pub(crate) proxy_protocol: Option<bool>,
}

impl Proxies {
    /// `header` is the one that they write; any other they pass on as the client sent it. `proxy_protocol` says
    /// whether their connections must start with a PROXY protocol header or must not, and `None` takes both.
    pub fn new(networks: Vec<IpNet>, header: ForwardedHeader, proxy_protocol: Option<bool>) -> Self {
        Self { networks, header, proxy_protocol }
    }

    /// Fails for settings that would have no effect.
    pub fn check(&self) -> Result<(), String> {
        let describes_one = self.proxy_protocol == Some(true) || self.header != ForwardedHeader::default();
        if describes_one && self.networks.is_empty() {
            return Err(
                "`proxy_protocol` and `forwarded_header` need the proxies' addresses in `proxies`".into()
            );
        }
        Ok(())
    }

    pub(crate) fn contains(&self, ip: IpAddr) -> bool {
        self.networks.iter().any(|network| network.contains(&ip))
    }
}

/// `Forwarded`, or the name of a header that lists addresses, such as the default `X-Forwarded-For`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ForwardedHeader(HeaderName);

impl Default for ForwardedHeader {
    fn default() -> Self {
        Self(X_FORWARDED_FOR)
    }
}

impl<'de> Deserialize<'de> for ForwardedHeader {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let name = String::deserialize(deserializer)?.trim().parse().map(Self);
        name.map_err(|_| de::Error::custom("write one header's name, such as X-Forwarded-For or Forwarded"))
    }
}

/// Where a request comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Source {
    /// The client's address, or the last proxy's if that named nobody.
    pub ip: IpAddr,
    /// The connection is from a declared proxy.
    pub is_proxied: bool,
    /// `ip` is a proxy's, so the client's is not known.
    pub is_unknown: bool,
}

/// What a listener and its handler share: the declared proxies, and counts of what went wrong before a request
/// could be served.
#[derive(Debug, Default)]
pub struct Edge {
    pub(crate) proxies: ArcSwap<Proxies>,
    failed_handshakes: [LoggedCounter; Failure::ALL.len()],
    unreadable_hops: LoggedCounter,
    other_headers: LoggedCounter,
    undeclared_proxies: LoggedCounter,
}

impl Edge {
    /// With all counts at zero.
    pub fn new(proxies: Proxies) -> Self {
        Self { proxies: ArcSwap::from_pointee(proxies), ..Self::default() }
    }

    /// Applies to new connections and new requests.
    pub fn set_proxies(&self, proxies: Proxies) {
        self.proxies.store(proxies.into());
    }

    /// Reads the declared header from the right, for as long as the speaker is a declared proxy. What is left of
    /// the first other address is that client's own claim.
    pub fn source(&self, peer: Peer, headers: &HeaderMap) -> Source {
        let proxies = self.proxies.load();
        let header = &proxies.header.0;
        if !proxies.contains(peer.ip) {
            if peer.via.is_none() && headers.contains_key(header) && self.undeclared_proxies.count() {
                tracing::warn!(from = %peer.ip, "{header} was ignored; if this is your proxy, add it to `proxies`");
            }
            return Source { ip: peer.ip, is_proxied: peer.via.is_some(), is_unknown: false };
        }
        let mut source = Source { ip: peer.ip, is_proxied: true, is_unknown: true };
        // The proxy's PROXY header named nobody else. It passes TCP through, so the headers are the client's.
        if peer.via == Some(peer.ip) {
            return source;
        }
        if !headers.contains_key(header) {
            let other = [X_FORWARDED_FOR, FORWARDED].into_iter().find(|name| headers.contains_key(name));
            if let Some(other) = other.filter(|_| self.other_headers.count()) {
                tracing::warn!(proxy = %peer.ip, "the proxy sent {other} and no {header}; check `forwarded_header`");
            }
        }
        for line in headers.get_all(header).iter().rev() {
            let is_done = match *header == FORWARDED {
                true => self.follow(forwarded_hops(line.as_bytes()), &proxies, &mut source),
                false => self.follow(listed_hops(line.as_bytes()), &proxies, &mut source),
            };
            if is_done {
                break;
            }
        }
        source
    }

    /// Moves `source` along `hops`. Says whether it stopped, at a client or at a hop that cannot be read.
    fn follow(
        &self,
        hops: impl Iterator<Item = Option<IpAddr>>,
        proxies: &Proxies,
        source: &mut Source,
    ) -> bool {
        for hop in hops {
            let Some(ip) = hop else {
                if self.unreadable_hops.count() {
                    let header = proxies.header.0.as_str();
                    tracing::warn!(proxy = %source.ip, header, "a forwarded address cannot be read, so its client is in no network");
                }
                return true;
            };
            source.ip = ip;
            source.is_unknown = proxies.contains(ip);
            if !source.is_unknown {
                return true;
            }
        }
        false
    }

    /// Adds the counts as they are now to the registry of one scrape.
    #[doc(hidden)]
    pub fn register(&self, registry: &mut Registry) {
        let handshakes = Failure::ALL.map(|it| (it.cause(), &self.failed_handshakes[it as usize]));
        let help = "Connections that ended before their first request";
        registry.register("handshake_failures", help, by_cause(&handshakes));
        let hops = [
            ("unreadable", &self.unreadable_hops),
            ("other_header", &self.other_headers),
            ("undeclared_proxy", &self.undeclared_proxies),
        ];
        registry.register("forwarding_failures", "Forwarded addresses that were not used", by_cause(&hops));
    }

    pub(crate) fn handshake_failed(&self, failure: Failure, from: IpAddr) {
        // A load balancer's TCP health check looks like a client that hangs up.
        if self.failed_handshakes[failure as usize].count() && failure != Failure::Closed {
            tracing::warn!(%from, cause = failure.cause(), "a handshake failed: {}", failure.advice());
        }
    }
}

fn by_cause(
    counters: &[(&'static str, &LoggedCounter)],
) -> Family<[(&'static str, &'static str); 1], Counter> {
    let family = Family::<_, Counter>::default();
    for (cause, counter) in counters {
        family.get_or_create(&[("cause", *cause)]).inc_by(counter.total());
    }
    family
}

#[cfg(test)]
mod tests {
    use super::*;

    fn source(peer: &str, via: Option<&str>, lines: &[&str]) -> (String, bool) {
        let edge =
            Edge::new(Proxies { networks: vec!["10.0.0.0/24".parse().unwrap()], ..Proxies::default() });
        let headers = lines.iter().map(|line| (X_FORWARDED_FOR, line.parse().unwrap())).collect();
        let peer = Peer { ip: peer.parse().unwrap(), tls: false, via: via.map(|ip| ip.parse().unwrap()) };
        let source = edge.source(peer, &headers);
        (source.ip.to_string(), source.is_unknown)
    }

    #[test]
    fn only_declared_proxies_are_believed() {
        let client = ("192.0.2.1".to_owned(), false);
        assert_eq!(source("192.0.2.1", None, &["10.9.9.9"]), client);
        assert_eq!(source("10.0.0.1", None, &["10.9.9.9, 192.0.2.1:443", "10.0.0.2"]), client);
        assert_eq!(source("192.0.2.1", Some("10.0.0.1"), &["10.9.9.9"]), client);
        assert_eq!(source("10.0.0.2", Some("10.0.0.1"), &["192.0.2.1"]), client);
    }

    #[test]
    fn a_proxy_that_names_nobody_leaves_the_client_unknown() {
        let unknown = ("10.0.0.1".to_owned(), true);
        assert_eq!(source("10.0.0.1", None, &[]), unknown);
        assert_eq!(source("10.0.0.1", None, &["10.9.9.9", "unknown"]), unknown);
        assert_eq!(source("10.0.0.1", Some("10.0.0.1"), &["10.9.9.9"]), unknown);
    }
}
