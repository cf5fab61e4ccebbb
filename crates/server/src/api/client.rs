//! Where a request comes from.

use std::net::{IpAddr, SocketAddr};

use hyper::HeaderMap;
use ipnet::IpNet;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Client {
    /// A proxy's own, if it named nobody.
    pub(crate) ip: IpAddr,
    /// The connection is from a declared proxy.
    pub(super) is_proxied: bool,
}

impl Client {
    /// Reads `X-Forwarded-For` from the right, for as long as the speaker is a declared proxy. What is left of
    /// the first stranger is that stranger's own claim.
    pub(crate) fn of(peer: IpAddr, headers: &HeaderMap, proxies: &[IpNet]) -> Self {
        let is_proxy = |ip: &IpAddr| proxies.iter().any(|network| network.contains(ip));
        let mut client = Self { ip: peer, is_proxied: is_proxy(&peer) };
        let lines = headers.get_all("x-forwarded-for").into_iter().rev();
        let mut hops = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b',')).map(read_hop);
        while is_proxy(&client.ip) {
            let Some(hop) = hops.next().flatten() else { break };
            client.ip = hop;
        }
        client
    }
}

fn read_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    let ip: IpAddr = hop.parse().or_else(|_| hop.parse().map(|with_port: SocketAddr| with_port.ip())).ok()?;
    Some(ip.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Settings;

    fn client(peer: &str, lines: &[&str]) -> (String, usize) {
        let headers =
            lines.iter().map(|line| ("x-forwarded-for".parse().unwrap(), line.parse().unwrap())).collect();
        let mut settings =
            Settings::new(keytrail_access::Settings::new("https://example.com".parse().unwrap()));
        settings.proxies = vec!["10.0.0.0/24".parse().unwrap()];
        settings.networks.insert("office".into(), vec!["10.0.0.0/8".parse().unwrap()]);
        let client = Client::of(peer.parse().unwrap(), &headers, &settings.proxies);
        (client.ip.to_string(), settings.networks_of(client.ip).len())
    }

    #[test]
    fn only_declared_proxies_are_believed() {
        assert_eq!(client("192.0.2.1", &["10.9.9.9"]), ("192.0.2.1".into(), 0));
        assert_eq!(client("10.0.0.1", &["10.9.9.9"]), ("10.9.9.9".into(), 1));
        assert_eq!(client("10.0.0.1", &["10.9.9.9, 192.0.2.1:443", "10.0.0.2"]), ("192.0.2.1".into(), 0));
    }

    #[test]
    fn a_proxy_that_names_nobody_puts_the_client_in_no_network() {
        assert_eq!(client("10.0.0.1", &[]), ("10.0.0.1".into(), 0));
        assert_eq!(client("10.0.0.1", &["10.9.9.9, unknown"]), ("10.0.0.1".into(), 0));
    }
}
