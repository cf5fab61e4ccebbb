//! The `[auditor.witness]` section.

use std::time::Duration;

use keytrail_files::Span;
use keytrail_journal::witness::{Quorum, WitnessKey};
use serde::Deserialize;
use url::Url;

use crate::calls;
use crate::error::{Error, Result};

const MAX_SERVERS: usize = 32;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct WitnessSettings {
    /// How often the nodes' checkpoints are recorded and the witnesses asked.
    pub interval: Span,
    pub servers: Vec<WitnessServer>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct WitnessServer {
    /// The prefix of its `add-checkpoint`.
    pub url: String,
    /// Its verifier key.
    pub key: String,
}

#[derive(Clone)]
pub(crate) struct Witness {
    pub(crate) url: Url,
    pub(crate) key: WitnessKey,
}

impl Default for WitnessSettings {
    fn default() -> Self {
        Self { interval: Span(Duration::from_secs(60)), servers: Vec::new() }
    }
}

impl WitnessSettings {
    pub(crate) fn witnesses(&self) -> Result<Vec<Witness>> {
        let mistake = |why: String| Error::Settings(format!("under [auditor.witness]: {why}"));
        if self.interval.0 < Duration::from_secs(1) {
            return Err(mistake("`interval` must be at least a second".into()));
        }
        if self.servers.len() > MAX_SERVERS {
            return Err(mistake(format!("there may be at most {MAX_SERVERS} servers")));
        }
        let mut witnesses = Vec::new();
        for (number, server) in (1..).zip(&self.servers) {
            let url =
                calls::base_url(&server.url).map_err(|why| mistake(format!("server {number}: {why}")))?;
            let key = server.key.parse().map_err(|why| mistake(format!("server {number}: {why}")))?;
            witnesses.push(Witness { url, key });
        }
        if !witnesses.is_empty() {
            let keys = witnesses.iter().map(|witness| witness.key.clone()).collect();
            Quorum::threshold(keys, 1).map_err(|why| mistake(why.to_string()))?;
        }
        Ok(witnesses)
    }
}
