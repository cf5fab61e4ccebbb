//! Accepts connections, and closes those that are slow, idle or too many.

use std::convert::Infallible;
use std::error::Error;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use hyper::body::{Body, Incoming};
use hyper::header::{CONNECTION, HeaderValue};
use hyper::service::service_fn;
use hyper::{Request, Response, Version};
use hyper_util::rt::TokioIo;
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_rustls::server::TlsStream;
use tokio_rustls::{LazyConfigAcceptor, TlsAcceptor};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::certificate::Certificate;
use crate::edge::Edge;
use crate::fair::{Budget, FairQueue, Owner, Share};
use crate::handshake::{self, Failure, Opening};
use crate::streams::{self, Counted, Spawner, Streams};

/// hyper refuses headers only once they have filled its buffer, which may be up to twice this.
pub const MAX_HEADER_BYTES: usize = 32 * 1024;
const MAX_STREAMS: u32 = 100;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_REQUEST_SECONDS: u64 = 10;
/// Longer than load balancers keep a connection, so that they close it first. Google Cloud's keep it 600 s.
const IDLE_SECONDS: u64 = 620;
/// While the listener is nearly full, quiet connections make room for new ones.
const CROWDED_IDLE_SECONDS: u64 = 2;
const GRACE: Duration = Duration::from_secs(CROWDED_IDLE_SECONDS);
/// How long a closing connection may take over requests that it has begun.
const DRAIN_SECONDS: u64 = 20;
/// Evicted connections that get the time to finish their requests. They hold descriptors beyond the limit.
const MAX_EVICTED_DRAINING: usize = 32;
/// TLS handshakes that may be ready to run at once, and so hold up a request on an open connection.
const MAX_HANDSHAKES: usize = 8;
/// After these hyper may close the connection. Unless told, a proxy would send its next request on it.
const LEAVES_BODY_UNREAD: [u16; 5] = [404, 405, 408, 413, 431];
const FULL: &str = "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\n\
    content-type: application/json\r\ncontent-length: 77\r\n\r\n\
    {\"code\":503,\"message\":\"Service unavailable\",\"details\":\"too many connections\"}";

#[derive(Clone)]
#[non_exhaustive]
pub enum Security {
    Plain,
    Tls(Arc<Certificate>),
    /// Whichever the client starts with. The handler sees which it was.
    Either(Arc<Certificate>),
}

/// The other end of a connection.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Peer {
    /// The socket's address, or the one that a declared proxy gave in a PROXY protocol header.
    pub ip: IpAddr,
    pub tls: bool,
    /// The proxy that sent such a header.
    pub via: Option<IpAddr>,
}

pub struct Listener {
    socket: TcpListener,
    acceptor: Option<TlsAcceptor>,
    takes_plain: bool,
    max_connections: u32,
    /// For how long a connection gives way only to a source that has fewer.
    grace: Duration,
    /// For how long an evicted connection may finish its requests.
    evicted_drain_seconds: u64,
    edge: Arc<Edge>,
}

/// What the connections of one listener share.
struct Shared<H> {
    handler: H,
    acceptor: Option<TlsAcceptor>,
    takes_plain: bool,
    places: Arc<Budget>,
    streams: Arc<Budget>,
    evicted_draining: Semaphore,
    evicted_drain_seconds: u64,
    handshakes: FairQueue,
    edge: Arc<Edge>,
}

impl Listener {
    /// Needs a tokio runtime.
    pub fn bind(address: SocketAddr, security: Security, max_connections: u32) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let takes_plain = !matches!(security, Security::Tls(_));
        let acceptor = match security {
            Security::Plain => None,
            Security::Tls(it) | Security::Either(it) => Some(it.acceptor().map_err(io::Error::other)?),
        };
        Ok(Self {
            socket: socket.listen(4096)?,
            acceptor,
            takes_plain,
            max_connections,
            grace: GRACE,
            evicted_drain_seconds: 1,
            edge: Arc::default(),
        })
    }

    /// Takes the PROXY protocol from `edge`'s proxies, and counts failed handshakes there.
    #[must_use]
    pub fn with_edge(self, edge: Arc<Edge>) -> Self {
        Self { edge, ..self }
    }

    /// A new connection always takes the place of another, however young. For a listener with so few places that a
    /// few hundred addresses could keep renewing them all. As that may evict anybody, requests under way are finished.
    #[doc(hidden)]
    #[must_use]
    pub fn never_refusing(self) -> Self {
        Self { grace: Duration::ZERO, evicted_drain_seconds: DRAIN_SECONDS, ..self }
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Serves until `stop`, and then until the requests under way are answered.
    /// A handler's future is dropped if its client hangs up.
    pub async fn serve<H, F, B>(self, stop: CancellationToken, handler: H)
    where
        H: Fn(Request<Incoming>, Peer) -> F + Send + Sync + 'static,
        F: Future<Output = Response<B>> + Send + 'static,
        B: Body<Data: Send, Error: Into<Box<dyn Error + Send + Sync>>> + Send + 'static,
    {
        let Self { socket, acceptor, takes_plain, max_connections, grace, evicted_drain_seconds, edge } =
            self;
        let connections = TaskTracker::new();
        let shared = Arc::new(Shared {
            handler,
            acceptor,
            takes_plain,
            places: Budget::new(max_connections as usize, grace),
            streams: Budget::new(streams::MAX_BYTES, GRACE),
            evicted_draining: Semaphore::new(MAX_EVICTED_DRAINING),
            evicted_drain_seconds,
            handshakes: FairQueue::new(MAX_HANDSHAKES, max_connections as usize, HANDSHAKE_TIMEOUT),
            edge,
        });

        while let Some(accepted) = stop.run_until_cancelled(socket.accept()).await {
            let (stream, from) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "a connection could not be accepted");
                    // Out of file descriptors, most likely, which trying again at once would not cure.
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let from = from.ip().to_canonical();
            let Some(place) = shared.places.take(Owner::source(from), 1) else {
                turn_away(stream, shared.acceptor.is_none());
                continue;
            };
            let is_crowded = shared.is_crowded();
            // A token of its own, so that connections share no lock.
            let (shared, stop) = (Arc::clone(&shared), stop.child_token());
            connections.spawn(async move {
                if let Err(failure) = shared.connect(stream, from, place, stop).await {
                    shared.edge.handshake_failed(failure, from);
                }
            });
            if is_crowded {
                // Lets an evicted connection close before the next one takes a descriptor.
                yield_now().await;
            }
        }
        drop(socket);
        // Each connection bounds its own drain.
        connections.close();
        connections.wait().await;
    }
}

/// Runs a step of the handshake until `deadline`, until the listener stops, or until the connection is evicted.
async fn before<T>(
    deadline: Instant,
    stop: &CancellationToken,
    place: &Share,
    step: impl Future<Output = Result<T, impl Into<Failure>>>,
) -> Result<T, Failure> {
    let finished = tokio::select! {
        finished = stop.run_until_cancelled(timeout_at(deadline, step)) => finished.ok_or(Failure::Closed)?,
        () = place.evicted() => return Err(Failure::Timeout),
    };
    finished.map_err(|_| Failure::Timeout)?.map_err(Into::into)
}

fn protocols(spawner: Spawner) -> auto::Builder<Spawner> {
    let mut http = auto::Builder::new(spawner);
    http.http1().max_buf_size(MAX_HEADER_BYTES);
    http.http2().max_concurrent_streams(MAX_STREAMS).max_header_list_size(MAX_HEADER_BYTES as u32);
    http.http2().initial_stream_window_size(128 * 1024).initial_connection_window_size(256 * 1024);
    http
}

/// Lets a closing connection finish the requests that it has begun.
async fn drain(mut connection: Pin<&mut impl Future>, seconds: u64, is_at_work: impl Fn() -> bool) {
    for _ in 0..seconds {
        let was_at_work = is_at_work();
        if timeout(Duration::from_secs(1), connection.as_mut()).await.is_ok()
            || !(was_at_work || is_at_work())
        {
            return;
        }
    }
}

fn turn_away(stream: TcpStream, is_plain: bool) {
    if let (true, Ok(mut stream)) = (is_plain, stream.into_std()) {
        // Unread bytes would turn the close into a reset. Neither call waits.
        let _ = io::Read::read(&mut stream, &mut [0; 8192]);
        let _ = io::Write::write(&mut stream, FULL.as_bytes());
    }
}

impl<H, F, B> Shared<H>
where
    H: Fn(Request<Incoming>, Peer) -> F + Send + Sync + 'static,
    F: Future<Output = Response<B>> + Send + 'static,
    B: Body<Data: Send, Error: Into<Box<dyn Error + Send + Sync>>> + Send + 'static,
{
    /// Serves one connection, which holds `place` until it ends.
    async fn connect(
        &self,
        mut stream: TcpStream,
        from: IpAddr,
        place: Share,
        stop: CancellationToken,
    ) -> Result<(), Failure> {
        let _ = stream.set_nodelay(true);
        let patience =
            if self.is_crowded() { Duration::from_secs(CROWDED_IDLE_SECONDS) } else { HANDSHAKE_TIMEOUT };
        let deadline = Instant::now() + patience;
        let peer = before(deadline, &stop, &place, self.identify(&mut stream, from)).await?;
        let place = if peer.ip == from {
            place
        } else {
            // The connection counts against its client, and not against everybody behind the proxy.
            drop(place);
            let Some(place) = self.places.take(Owner::source(peer.ip), 1) else {
                turn_away(stream, !peer.tls);
                return Ok(());
            };
            place
        };
        match &self.acceptor {
            None if peer.tls => Err(Failure::UnexpectedTls),
            Some(acceptor) if peer.tls => {
                // Boxed, so that plain connections do not carry room for TLS.
                Box::pin(async {
                    let stream = before(deadline, &stop, &place, self.secure(acceptor, stream, peer)).await?;
                    self.converse(stream, peer, place, stop).await;
                    Ok(())
                })
                .await
            }
            _ if self.takes_plain => {
                self.converse(stream, peer, place, stop).await;
                Ok(())
            }
            _ => Err(Failure::NotTls),
        }
    }

    /// Reads a declared proxy's PROXY protocol header, if there is one, and sees whether TLS follows.
    async fn identify(&self, stream: &mut TcpStream, from: IpAddr) -> Result<Peer, Failure> {
        let opening = handshake::peek(stream).await?;
        let has_header = matches!(opening, Opening::ProxyV1 | Opening::ProxyV2);
        let proxies = self.edge.proxies.load_full();
        match (has_header, proxies.contains(from), proxies.proxy_protocol) {
            (true, false, _) => Err(Failure::ProxyUndeclared),
            (true, true, Some(false)) => Err(Failure::ProxyHeaderUnexpected),
            (false, true, Some(true)) => Err(Failure::ProxyHeaderMissing),
            (false, ..) => Ok(Peer { ip: from, tls: opening == Opening::Tls, via: None }),
            (true, true, _) => {
                let client = handshake::read_proxy_header(stream, opening).await?;
                let tls = handshake::peek(stream).await? == Opening::Tls;
                Ok(Peer { ip: client.unwrap_or(from), tls, via: Some(from) })
            }
        }
    }

    /// The TLS handshake. Its signature costs as much as many requests, so sources take turns at that step, and
    /// hold no turn while they are waited for.
    async fn secure(
        &self,
        acceptor: &TlsAcceptor,
        stream: TcpStream,
        peer: Peer,
    ) -> Result<TlsStream<TcpStream>, Failure> {
        let hello = LazyConfigAcceptor::new(rustls::server::Acceptor::default(), stream).await?;
        let turn = self.handshakes.enter(Owner::source(peer.ip), 1).await.ok_or(Failure::Timeout)?;
        // The turn is held across the scheduler's queue, or there would never be more than one for each thread.
        yield_now().await;
        let rest = hello.into_stream(Arc::clone(acceptor.config()));
        drop(turn);
        Ok(rest.await?)
    }

    async fn converse(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        peer: Peer,
        place: Share,
        stop: CancellationToken,
    ) {
        // Each request under way holds a reference, so the count says whether the connection is at work.
        let begun = Arc::new(AtomicU64::new(0));
        let streams = Streams::new(&self.streams, Owner::source(peer.ip), place.eviction());
        let service = service_fn(|request: Request<Incoming>| {
            let is_http2 = request.version() == Version::HTTP_2;
            let stream = is_http2.then(|| streams.open(request.headers())).flatten();
            begun.fetch_add(1, Relaxed);
            let has_http1_body = !is_http2 && !request.body().is_end_stream();
            // A handler may outlive its future, so a refused stream must not reach it.
            let reply = (!is_http2 || stream.is_some()).then(|| (self.handler)(request, peer));
            let at_work = Arc::clone(&begun);
            async move {
                let Some(reply) = reply else { return std::future::pending().await };
                let mut reply = reply.await;
                if has_http1_body && LEAVES_BODY_UNREAD.contains(&reply.status().as_u16()) {
                    reply.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
                }
                drop(at_work);
                Ok::<_, Infallible>(reply.map(|inner| Counted { inner, stream }))
            }
        });
        let http = protocols(Spawner(place.eviction()));
        let mut connection = pin!(http.serve_connection(TokioIo::new(stream), service));
        let is_at_work = || Arc::strong_count(&begun) > 1;
        let quiet_for_too_long = async {
            let (mut seen, mut quiet_seconds) = (0, 0);
            while quiet_seconds < self.patience(seen > 0) {
                sleep(Duration::from_secs(1)).await;
                let is_quiet = std::mem::replace(&mut seen, begun.load(Relaxed)) == seen && !is_at_work();
                quiet_seconds = if is_quiet { quiet_seconds + 1 } else { 0 };
            }
        };
        let close = async {
            tokio::select! {
                biased;
                _ = connection.as_mut() => return,
                _ = stop.run_until_cancelled(quiet_for_too_long) => connection.as_mut().graceful_shutdown(),
            }
            drain(connection.as_mut(), DRAIN_SECONDS, is_at_work).await;
        };
        tokio::select! {
            biased;
            () = close => return,
            () = place.evicted() => {}
        }
        if is_at_work()
            && let Ok(_draining) = self.evicted_draining.try_acquire()
        {
            connection.as_mut().graceful_shutdown();
            drain(connection, self.evicted_drain_seconds, is_at_work).await;
        }
    }

    fn patience(&self, has_asked: bool) -> u64 {
        match (self.is_crowded(), has_asked) {
            (true, _) => CROWDED_IDLE_SECONDS,
            (false, true) => IDLE_SECONDS,
            (false, false) => FIRST_REQUEST_SECONDS,
        }
    }

    fn is_crowded(&self) -> bool {
        self.places.is_tight()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_canned_refusal_has_its_own_length() {
        let (head, body) = super::FULL.split_once("\r\n\r\n").unwrap();
        assert!(head.ends_with(&format!("content-length: {}", body.len())));
    }
}
