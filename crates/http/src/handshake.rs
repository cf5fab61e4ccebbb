//! The first bytes of a connection: a PROXY protocol header, TLS or HTTP. The caller bounds the time.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use proxy_header::{ParseConfig, ProxyHeader};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

const TLS_HANDSHAKE: u8 = 0x16;
const PROXY_V1: &[u8] = b"PROXY ";
/// The start of the signature, which is enough to tell it from HTTP and TLS.
const PROXY_V2: &[u8] = b"\r\n\r\n\0\r";
const MAX_V1_BYTES: usize = 107;
const V2_FIXED_BYTES: usize = 16;
/// Cloud load balancers add a few hundred bytes of their own fields.
const MAX_V2_BYTES: usize = 8192;

/// Why a connection ended before its first request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Closed,
    Timeout,
    NotTls,
    UnexpectedTls,
    Incompatible,
    CertificateRejected,
    OtherTls,
    ProxyUndeclared,
    ProxyHeaderUnexpected,
    ProxyHeaderMissing,
    ProxyHeaderInvalid,
}

impl Failure {
    pub(crate) const ALL: [Self; 11] = [
        Self::Closed,
        Self::Timeout,
        Self::NotTls,
        Self::UnexpectedTls,
        Self::Incompatible,
        Self::CertificateRejected,
        Self::OtherTls,
        Self::ProxyUndeclared,
        Self::ProxyHeaderUnexpected,
        Self::ProxyHeaderMissing,
        Self::ProxyHeaderInvalid,
    ];

    /// The metric's label.
    pub(crate) fn cause(self) -> &'static str {
        match self {
            Self::Closed => "closed",
            Self::Timeout => "timeout",
            Self::NotTls => "not_tls",
            Self::UnexpectedTls => "unexpected_tls",
            Self::Incompatible => "incompatible",
            Self::CertificateRejected => "certificate_rejected",
            Self::OtherTls => "other_tls",
            Self::ProxyUndeclared => "proxy_undeclared",
            Self::ProxyHeaderUnexpected => "proxy_header_unexpected",
            Self::ProxyHeaderMissing => "proxy_header_missing",
            Self::ProxyHeaderInvalid => "proxy_header_invalid",
        }
    }

    pub(crate) fn advice(self) -> &'static str {
        match self {
            Self::Closed => "the client hung up",
            Self::Timeout => "the client sent too little in time",
            Self::NotTls => "this port takes TLS, and the client sent something else; use https",
            Self::UnexpectedTls => "the client sent TLS to a plain port; use http, or add [tls]",
            Self::Incompatible => "the client has no version, cipher or protocol in common; it needs TLS 1.2",
            Self::CertificateRejected => {
                "the client rejected the certificate; check its chain, name and dates"
            }
            Self::OtherTls => "the client broke off or sent invalid TLS",
            Self::ProxyUndeclared => "a PROXY protocol header came from an address that is not in `proxies`",
            Self::ProxyHeaderUnexpected => "a PROXY protocol header came, and `proxy_protocol` is false",
            Self::ProxyHeaderMissing => {
                "the proxy sent no PROXY protocol header, and `proxy_protocol` is true"
            }
            Self::ProxyHeaderInvalid => "the PROXY protocol header is not valid version 1 or 2",
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        use rustls::AlertDescription::*;
        use rustls::Error::{AlertReceived, NoApplicationProtocol, PeerIncompatible};
        match error.get_ref().and_then(|cause| cause.downcast_ref::<rustls::Error>()) {
            None => Self::Closed,
            Some(PeerIncompatible(_) | NoApplicationProtocol | AlertReceived(ProtocolVersion)) => {
                Self::Incompatible
            }
            Some(AlertReceived(
                BadCertificate
                | CertificateExpired
                | CertificateRevoked
                | CertificateUnknown
                | UnknownCA
                | UnsupportedCertificate,
            )) => Self::CertificateRejected,
            Some(_) => Self::OtherTls,
        }
    }
}

/// What a client starts with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Opening {
    ProxyV1,
    ProxyV2,
    Tls,
    Other,
}

/// Looks at the next bytes, and leaves them to be read.
pub(crate) async fn peek(stream: &TcpStream) -> Result<Opening, Failure> {
    let mut pause = Duration::from_millis(5);
    loop {
        let mut buffer = [0; PROXY_V1.len()];
        let length = stream.peek(&mut buffer).await?;
        match &buffer[..length] {
            [] => return Err(Failure::Closed),
            [TLS_HANDSHAKE, ..] => return Ok(Opening::Tls),
            PROXY_V1 => return Ok(Opening::ProxyV1),
            PROXY_V2 => return Ok(Opening::ProxyV2),
            start if PROXY_V1.starts_with(start) || PROXY_V2.starts_with(start) => {}
            _ => return Ok(Opening::Other),
        }
        // Too few bytes to tell, which is rare. A peek does not wait while there are any.
        tokio::time::sleep(pause).await;
        pause = pause.saturating_mul(2);
    }
}

/// Reads a PROXY protocol header and not a byte more. Gives the client's address, unless the proxy speaks for
/// itself, as in a health check, or does not know it.
pub(crate) async fn read_proxy_header(
    stream: &mut TcpStream,
    opening: Opening,
) -> Result<Option<IpAddr>, Failure> {
    let bytes = if opening == Opening::ProxyV1 { read_v1(stream).await? } else { read_v2(stream).await? };
    let (header, _) =
        ProxyHeader::parse(&bytes, ParseConfig::default()).map_err(|_| Failure::ProxyHeaderInvalid)?;
    Ok(header.proxied_address().map(|address| address.source.ip().to_canonical()))
}

async fn read_v1(stream: &mut TcpStream) -> Result<Vec<u8>, Failure> {
    let mut line = vec![0; MAX_V1_BYTES];
    let mut length = 0;
    while !line[..length].ends_with(b"\n") {
        let room = &mut line[length..];
        if room.is_empty() {
            return Err(Failure::ProxyHeaderInvalid);
        }
        let waiting = stream.peek(room).await?;
        let wanted = room[..waiting].iter().position(|&byte| byte == b'\n').map_or(waiting, |end| end + 1);
        if wanted == 0 {
            return Err(Failure::Closed);
        }
        length += stream.read_exact(&mut room[..wanted]).await?;
    }
    line.truncate(length);
    Ok(line)
}

async fn read_v2(stream: &mut TcpStream) -> Result<Vec<u8>, Failure> {
    let mut fixed = [0; V2_FIXED_BYTES];
    stream.read_exact(&mut fixed).await?;
    let [.., high, low] = fixed;
    let length = V2_FIXED_BYTES + usize::from(u16::from_be_bytes([high, low]));
    if length > MAX_V2_BYTES {
        return Err(Failure::ProxyHeaderInvalid);
    }
    let mut header = fixed.to_vec();
    header.resize(length, 0);
    stream.read_exact(&mut header[V2_FIXED_BYTES..]).await?;
    Ok(header)
}
