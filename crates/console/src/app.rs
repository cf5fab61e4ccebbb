//! What all requests share.

use std::path::PathBuf;
use std::sync::Arc;

use keytrail_access::operator::OperatorKeys;
use keytrail_admin::AdminClient;
use keytrail_auditor::{Auditor, Running, Settings};
use tokio::sync::Semaphore;
use url::Url;

use crate::Options;
use crate::controls::Standing;
use crate::entrance::Entrance;
use crate::failure::{Failure, Result};
use crate::probes::Probes;
use crate::refusals::Refusals;
use crate::sessions::Sessions;
use crate::spool::Downloads;

/// Each holds a thread and a connection to the store.
const MAX_WORKERS: usize = 8;
/// Apart from the others, so that a busy console is not taken for a dead one.
const MAX_PROBE_WORKERS: usize = 4;
const MAX_WAITING: usize = 512;
const MAX_KEY_LIST_BYTES: usize = 1 << 20;

pub(crate) struct App {
    pub(crate) auditor: Auditor,
    pub(crate) running: Arc<Running>,
    pub(crate) standing: Standing,
    pub(crate) admin: Option<AdminClient>,
    pub(crate) sessions: Sessions,
    pub(crate) refusals: Refusals,
    pub(crate) probes: Probes,
    pub(crate) workers: Arc<Semaphore>,
    pub(crate) probe_workers: Arc<Semaphore>,
    pub(crate) waiting: Semaphore,
    pub(crate) downloads: Downloads,
    pub(crate) notice: Option<String>,
    pub(crate) entrance: Entrance,
    operator_keys: PathBuf,
}

impl App {
    pub(crate) fn new(
        auditor: Auditor,
        running: Arc<Running>,
        settings: &Settings,
        options: Options,
        entrance: Entrance,
        port: u16,
    ) -> Result<Self, String> {
        let configured = settings.admin_url.as_deref().map(Url::parse).transpose();
        let configured = configured.map_err(|error| {
            format!("auditor.admin_url: {error}; write it like https://node1.example.com:9443")
        })?;
        let link = |url: Url| {
            AdminClient::new(&url, &settings.outbound).map_err(|error| format!("auditor.admin_url: {error}"))
        };
        Ok(Self {
            admin: configured.or(options.admin_url).map(link).transpose()?,
            entrance,
            standing: Standing::new(auditor.control_feed()),
            sessions: Sessions::new(port),
            refusals: Refusals::default(),
            probes: Probes::default(),
            workers: Arc::new(Semaphore::new(MAX_WORKERS)),
            probe_workers: Arc::new(Semaphore::new(MAX_PROBE_WORKERS)),
            waiting: Semaphore::new(MAX_WAITING),
            downloads: Downloads::default(),
            notice: options.notice,
            operator_keys: options.operator_keys,
            auditor,
            running,
        })
    }

    /// Read afresh, so that a key that is taken out of the file stops working at once.
    pub(crate) fn operator_keys(&self) -> Result<OperatorKeys> {
        let text = keytrail_files::read_text(&self.operator_keys, MAX_KEY_LIST_BYTES);
        text.ok().and_then(|text| text.parse().ok()).ok_or_else(|| {
            Failure::unavailable(
                "the auditor cannot read the keys that check tokens; copy the key service's operators.pub to \
                 the path that `operator_keys` names",
            )
        })
    }
}
