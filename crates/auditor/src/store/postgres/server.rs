//! Reaching a PostgreSQL server, and never waiting for it without end.

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use tokio::runtime::{self, Runtime};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_postgres::config::{ChannelBinding, Host, SslMode};
use tokio_postgres::{Client, Config, NoTls};

use super::explain;
use super::tls::Tls;
use super::url::{self, Parsed};
use crate::error::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_STATEMENT: Duration = Duration::from_secs(3600);
const GOODBYE: Duration = Duration::from_secs(1);
const SILENT: &str = "PostgreSQL does not answer; check that server, and auditor.database";
const CHECK_CERTIFICATE: &str = "the server needs an X.509 v3 certificate that is not an authority's, signed by \
    one in `database_ca`, with its host as a subjectAltName unless sslmode=verify-ca";

type Answer<T> = Result<T, tokio_postgres::Error>;

#[derive(Clone)]
pub(crate) struct Server {
    config: Config,
    /// For one address to take a connection.
    patience: Duration,
    tls: Option<Tls>,
}

/// Carries one client's traffic while its thread waits. Drop the client first, so that the server is told.
pub(super) struct Driver {
    server: Server,
    connection: JoinHandle<Answer<()>>,
    runtime: Runtime,
}

impl Server {
    pub(crate) fn new(url: &str, ca: Option<&Path>) -> Result<Self> {
        let Parsed { mut config, is_verify_ca } = url::parse(url)?;
        if config.get_channel_binding() == ChannelBinding::Require {
            let why = "auditor.database: channel_binding=require is not supported; remove it. Under TLS the \
                server's certificate is always checked";
            return Err(Error::Settings(why.into()));
        }
        let patience =
            config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT).min(LONGEST_STATEMENT);
        config.connect_timeout(patience);
        config.application_name("keytrail").keepalives_idle(Duration::from_secs(10));
        config.tcp_user_timeout(Duration::from_secs(60));
        let is_local =
            config.get_hostaddrs().iter().all(IpAddr::is_loopback) && config.get_hosts().iter().all(is_local);
        // `prefer`, the default, would let anybody on the path switch TLS off.
        let is_plain = match config.get_ssl_mode() {
            SslMode::Disable => true,
            SslMode::Prefer => is_local && ca.is_none(),
            _ => false,
        };
        config.ssl_mode(if is_plain { SslMode::Disable } else { SslMode::Require });
        Ok(Self { config, patience, tls: (!is_plain).then(|| Tls::new(ca, is_verify_ca)).transpose()? })
    }

    pub(super) fn connect(&self) -> Result<(Client, Driver)> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| Error::Store(error.to_string()))?;
        let opened = runtime.block_on(self.open()).ok_or_else(|| Error::Store(SILENT.into()))?;
        let (client, connection) = opened.map_err(|error| {
            let why = explain(&error);
            let next_step = if why.contains("invalid peer certificate") {
                CHECK_CERTIFICATE
            } else {
                "check auditor.database"
            };
            Error::Store(format!("{why}; {next_step}"))
        })?;
        Ok((client, Driver { server: self.clone(), connection, runtime }))
    }

    /// `None` if the server neither accepts nor refuses. The library's own limit ends with the TCP handshake.
    async fn open(&self) -> Option<Answer<(Client, JoinHandle<Answer<()>>)>> {
        let open = async {
            match &self.tls {
                Some(tls) => self.config.connect(tls.clone()).await.map(|it| (it.0, tokio::spawn(it.1))),
                None => self.config.connect(NoTls).await.map(|it| (it.0, tokio::spawn(it.1))),
            }
        };
        // Each host gets its turn, and there is room for a dead address and the sign-in.
        timeout(self.patience * (self.config.get_hosts().len() as u32 + 2), open).await.ok()
    }

    /// Ends when a wait has lost its point. A statement may be slow for as long as newcomers get an answer.
    async fn give_up(&self) -> &'static str {
        let watch = async {
            sleep(self.patience).await;
            // A refusal is an answer too.
            while self
                .open()
                .await
                .is_some_and(|it| it.err().is_none_or(|error| error.as_db_error().is_some()))
            {
                sleep(self.patience).await;
            }
        };
        timeout(LONGEST_STATEMENT, watch)
            .await
            .map_or("a statement has taken an hour; check that server", |()| SILENT)
    }
}

impl Driver {
    /// After a wait that was given up, every later one fails at once.
    pub(super) fn wait<T>(&self, answer: impl Future<Output = Answer<T>>) -> Result<T> {
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                answer = answer => Ok(answer?),
                // Boxed when it is first polled, as most answers are there already.
                why = async { Box::pin(self.server.give_up()).await } => {
                    self.connection.abort();
                    Err(Error::Store(why.into()))
                }
            }
        })
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        let _ = self.runtime.block_on(async { timeout(GOODBYE, &mut self.connection).await });
    }
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|address: IpAddr| address.is_loopback())
        }
        Host::Unix(_) => true,
    }
}
