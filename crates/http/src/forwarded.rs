//! Reads the addresses that proxies write into headers.

use std::net::{IpAddr, Ipv6Addr};

/// The hops of one `X-Forwarded-For` line, last first. `None` is a hop that cannot be read.
///
/// An empty hop is unreadable too: a proxy that wrote nothing must not uncover the client's own claim.
pub(crate) fn listed_hops(line: &[u8]) -> impl Iterator<Item = Option<IpAddr>> {
    // A few proxies join hops with a space alone.
    let hops = line.rsplit(|&byte| byte == b',').flat_map(|it| it.trim_ascii().rsplit(|&byte| byte == b' '));
    hops.map(address)
}

/// The same for a `Forwarded` line (RFC 7239, section 4).
pub(crate) fn forwarded_hops(line: &[u8]) -> impl Iterator<Item = Option<IpAddr>> {
    rsplit_unquoted(line, b',').map(|element| {
        let mut nodes = rsplit_unquoted(element, b';').filter_map(|pair| {
            let (name, value) = pair.trim_ascii().split_at_checked("for=".len())?;
            name.eq_ignore_ascii_case(b"for=").then_some(value)
        });
        // A second `for` came in through a value that the proxy did not quote.
        nodes.next().filter(|_| nodes.next().is_none()).and_then(address)
    })
}

/// Splits from the right, so that a quote which the client left open cannot swallow what a proxy appended.
fn rsplit_unquoted(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let mut is_quoted = false;
        let found = (0..text.len()).rev().find(|&at| {
            let backslashes = || text[..at].iter().rev().take_while(|&&byte| byte == b'\\').count();
            is_quoted ^= text[at] == b'"' && backslashes() % 2 == 0;
            text[at] == separator && !is_quoted
        });
        rest = found.map(|at| &text[..at]);
        Some(found.map_or(text, |at| &text[at + 1..]))
    })
}

/// An address with or without quotes, brackets, a zone and a port.
fn address(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?;
    let hop = hop.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(hop);
    let is_port = |text: &str| text.parse::<u16>().is_ok() || text.starts_with('_');
    let ip = match hop.strip_prefix('[') {
        Some(rest) => {
            let (host, after) = rest.split_once(']')?;
            let is_whole = after.is_empty() || after.strip_prefix(':').is_some_and(is_port);
            ipv6(host).filter(|_| is_whole)?
        }
        None => {
            let bare = |host: &str| host.parse().ok().or_else(|| ipv6(host));
            bare(hop).or_else(|| bare(hop.rsplit_once(':').filter(|(_, port)| is_port(port))?.0))?
        }
    };
    Some(ip.to_canonical())
}

fn ipv6(host: &str) -> Option<IpAddr> {
    host.split('%').next()?.parse::<Ipv6Addr>().ok().map(IpAddr::V6)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(hops: impl Iterator<Item = Option<IpAddr>>) -> String {
        hops.map(|hop| hop.map_or("?".into(), |ip| ip.to_string())).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn every_usual_form_of_a_hop_is_read() {
        for (forms, expected) in [
            ("192.0.2.7|192.0.2.7:443|\"192.0.2.7\"|::ffff:192.0.2.7|::ffff:192.0.2.7:80", "192.0.2.7"),
            ("[::ffff:c000:207]:1| 192.0.2.7\t", "192.0.2.7"),
            ("2001:DB8::7|[2001:db8::7]|[2001:db8::7]:443|2001:db8:0:0:0:0:0:7:443", "2001:db8::7"),
            ("2001:db8::7:54321|2001:db8::7%eth0|[2001:db8::7%25eth0]:443", "2001:db8::7"),
            ("|unknown|unix:|192.0.2|192.0.2.07|192.0.2.7:x|[192.0.2.7]|[::1]x|example.com|é", "?"),
        ] {
            for hop in forms.split('|') {
                assert_eq!(shown(listed_hops(hop.as_bytes())), expected, "{hop}");
            }
        }
        assert_eq!(shown(listed_hops(b"10.0.0.1,10.0.0.2 10.0.0.3, ")), "? 10.0.0.3 10.0.0.2 10.0.0.1");
    }

    #[test]
    fn a_client_cannot_change_what_a_proxy_appended_to_forwarded() {
        for (line, expected) in [
            (r#"for=10.0.0.1;proto=https, By=_a; For="[2001:db8::7]:_port""#, "2001:db8::7 10.0.0.1"),
            (r#"for="10.0.0.1, for=192.0.2.7"#, "192.0.2.7 ?"),
            (r#"for=192.0.2.7;host="a\",for=10.0.0.1;b=\\""#, "192.0.2.7"),
            ("for=192.0.2.7;host=a;for=10.0.0.1", "?"),
            ("for=10.0.0.1, proto=https, for=_hidden, for=unknown", "? ? ? 10.0.0.1"),
        ] {
            assert_eq!(shown(forwarded_hops(line.as_bytes())), expected, "{line}");
        }
    }
}
