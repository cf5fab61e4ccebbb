//! Just enough of an HTTP/1.1 client, as the load generator takes its CPU from the server under test.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use memchr::memmem;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::{ClientConfig, RootCertStore};
use rustls_pki_types::CertificateDer;
use rustls_pki_types::pem::PemObject;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpSocket;
use tokio_rustls::TlsConnector;

/// A server on loopback.
#[derive(Clone)]
pub(crate) struct Target {
    address: SocketAddr,
    tls: Option<TlsConnector>,
}

pub(crate) struct Connection {
    stream: Box<dyn Stream>,
    received: Vec<u8>,
}

trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

/// A whole request, with the headers that a browser's has.
pub(crate) fn request(method: &str, body: &Value) -> Vec<u8> {
    let body = body.to_string();
    let head = format!(
        "POST /v1/{method} HTTP/1.1\r\nhost: localhost\r\norigin: https://client-side-encryption.google.com\r\n\
         content-type: application/json\r\ncontent-length: {}\r\n\r\n",
        body.len()
    );
    (head + &body).into_bytes()
}

/// The start of an HTTP/2 connection, with a hundred POSTs whose bodies never come.
pub(crate) fn bodiless_posts() -> Vec<u8> {
    let mut bytes = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0".to_vec();
    let headers = b"\x83\x86\x04\x08/v1/wrap\x01\x01x";
    for stream in (1..200).step_by(2) {
        bytes.extend([0, 0, headers.len() as u8, 1, 4, 0, 0, 0, stream].iter().chain(headers));
    }
    bytes
}

impl Target {
    pub(crate) fn plain(port: u16) -> Self {
        Self { address: (Ipv4Addr::LOCALHOST, port).into(), tls: None }
    }

    pub(crate) fn secure(port: u16, certificate: &Path) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(certificate)?)?;
        let config = ClientConfig::builder_with_provider(Arc::new(default_provider()))
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self { tls: Some(Arc::new(config).into()), ..Self::plain(port) })
    }

    pub(crate) async fn connect(&self, from: Ipv4Addr) -> Result<Connection> {
        let socket = TcpSocket::new_v4()?;
        // Binding takes a port for good, where connecting alone can reuse those of an earlier run.
        if from != Ipv4Addr::LOCALHOST {
            socket.bind((from, 0).into())?;
        }
        let socket = socket.connect(self.address).await?;
        socket.set_nodelay(true)?;
        let stream: Box<dyn Stream> = match &self.tls {
            Some(tls) => Box::new(tls.connect("localhost".try_into()?, socket).await?),
            None => Box::new(socket),
        };
        Ok(Connection { stream, received: Vec::with_capacity(1024) })
    }
}

impl Connection {
    /// The reply's status and body.
    pub(crate) async fn call(&mut self, request: &[u8]) -> Result<(u16, &[u8])> {
        self.stream.write_all(request).await?;
        self.stream.flush().await?;
        self.received.clear();
        loop {
            ensure!(self.stream.read_buf(&mut self.received).await? > 0, "the server hung up");
            let Some(head_bytes) = memmem::find(&self.received, b"\r\n\r\n") else { continue };
            let (status, length) = read_head(&self.received[..head_bytes]).context("a reply is not HTTP")?;
            if self.received.len() >= head_bytes + 4 + length {
                return Ok((status, &self.received[head_bytes + 4..]));
            }
        }
    }
}

fn read_head(head: &[u8]) -> Option<(u16, usize)> {
    const LENGTH: &[u8] = b"\r\ncontent-length: ";
    let number = |text: &[u8]| {
        let digits = text.iter().take_while(|byte| byte.is_ascii_digit());
        digits.fold(0, |number, digit| 10 * number + usize::from(digit - b'0'))
    };
    let length = &head[memmem::rfind(head, LENGTH)? + LENGTH.len()..];
    Some((number(head.strip_prefix(b"HTTP/1.1 ")?).try_into().ok()?, number(length)))
}
