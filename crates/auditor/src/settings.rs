//! The `[auditor]` section of the configuration.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use keytrail_files::{Secret, Span};
use serde::Deserialize;
use url::Url;

use crate::error::{Error, Result};
use crate::schedule::Schedule;
use crate::store::Location;
use crate::witness::WitnessSettings;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// Where the console listens.
    pub listen: SocketAddr,
    /// The console's certificate.
    pub tls: Option<keytrail_http::Tls>,
    /// Addresses or ranges of the proxies that end TLS in front of the console.
    pub proxies: Vec<String>,
    /// The header in which they name the client.
    pub forwarded_header: keytrail_http::ForwardedHeader,
    /// Whether they must send a PROXY protocol header, or must not. `None` takes both.
    pub proxy_protocol: Option<bool>,
    /// The admin listener of a node, to which the console sends blocks.
    pub admin_url: Option<String>,
    /// The auditor's folder: its signing key, its own journal, scheduled reports and the default database.
    pub dir: PathBuf,
    /// A `postgres://` URL, or the path of an SQLite file.
    pub database: Option<Secret>,
    /// The certificates that PostgreSQL's is checked against, in place of the system's.
    pub database_ca: Option<PathBuf>,
    /// How long a log may go without an event or a checkpoint, unless it stopped.
    pub silence: Span,
    /// The Kafka consumer group of auditors that share a PostgreSQL store. By default it is named after the store.
    pub group: Option<String>,
    /// The admin listeners of the nodes, which are asked directly for their newest checkpoints.
    pub nodes: Vec<String>,
    pub witness: WitnessSettings,
    pub detect: keytrail_detect::Settings,
    pub notify: keytrail_notify::Settings,
    /// Reports that are written without being asked for.
    pub schedule: Vec<Schedule>,
    /// The `[outbound]` section, which is not part of this one.
    #[serde(skip)]
    pub outbound: keytrail_http::Outbound,
    /// What relative paths are relative to.
    #[serde(skip)]
    pub(crate) base: PathBuf,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8080).into(),
            tls: None,
            proxies: Vec::new(),
            forwarded_header: Default::default(),
            proxy_protocol: None,
            admin_url: None,
            dir: "auditor".into(),
            database: None,
            database_ca: None,
            silence: Span(Duration::from_secs(300)),
            group: None,
            nodes: Vec::new(),
            witness: WitnessSettings::default(),
            detect: Default::default(),
            notify: Default::default(),
            schedule: Vec::new(),
            outbound: Default::default(),
            base: PathBuf::new(),
        }
    }
}

impl Settings {
    /// Makes paths relative to `dir`, the folder of the configuration file.
    pub fn rebase(&mut self, dir: &Path) {
        self.base = dir.to_owned();
        for path in std::iter::once(&mut self.dir).chain(&mut self.database_ca) {
            *path = dir.join(&path);
        }
        self.database.iter_mut().for_each(|database| database.rebase(dir));
        self.tls.iter_mut().for_each(|tls| tls.rebase(dir));
        self.notify.rebase(dir);
    }

    /// Fails for a node or a witness that is not written as one. It calls neither.
    pub fn check(&self) -> Result<()> {
        self.node_urls().and(self.witness.witnesses()).map(drop)
    }

    /// Signs in to PostgreSQL, if that is the store, and changes nothing. Gives the Kafka consumer group that the
    /// auditor would join. For a store that has yet to be made, the id in the group's name is all zeros.
    pub fn check_database(&self) -> Result<Option<String>> {
        crate::database::check(self)
    }

    pub(crate) fn node_urls(&self) -> Result<Vec<Url>> {
        let mistake = |why| Error::Settings(format!("auditor.nodes: {why}"));
        self.nodes.iter().map(|text| crate::calls::base_url(text).map_err(mistake)).collect()
    }

    pub(crate) fn location(&self) -> Result<Location> {
        let Some(database) = &self.database else { return Ok(Location::Sqlite(self.dir.join("auditor.db"))) };
        let database =
            database.reveal().map_err(|error| Error::Settings(format!("auditor.database: {error}")))?;
        match database.trim().split_once("://") {
            Some(("postgres" | "postgresql", _)) => {
                Location::postgres(database.trim(), self.database_ca.as_deref())
            }
            Some(("sqlite", path)) if !path.is_empty() => Ok(Location::Sqlite(self.base.join(path))),
            // `host=… password=…` must not become the name of a file.
            None if !database.trim().is_empty() && !database.contains('=') => {
                Ok(Location::Sqlite(self.base.join(database.trim())))
            }
            _ => Err(Error::Settings(
                "auditor.database is a postgres:// URL or the path of an SQLite file".into(),
            )),
        }
    }
}
