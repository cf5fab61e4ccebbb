//! Calls out, through the same client, proxy and roots as the service's.

use keytrail_http::{CallError, Client, Fetched, Outbound};
use tokio::runtime::Runtime;
use url::Url;

use super::report::Report;

pub(super) const MAX_DOCUMENT_BYTES: usize = 1 << 20;

pub(super) struct Network {
    pub(super) runtime: Runtime,
    /// `None` if `[outbound]` is wrong.
    pub(super) client: Option<Client>,
    offline: bool,
}

/// The right to open connections.
#[derive(Clone, Copy)]
pub(super) struct Online<'a>(&'a Runtime, &'a Client);

impl Network {
    pub(super) fn new(report: &mut Report, outbound: &Outbound, offline: bool) -> anyhow::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let client = Client::new(outbound);
        match &client {
            Ok(_) if *outbound == Outbound::default() => {}
            Ok(_) => report.ok("outbound", "[outbound] loads"),
            Err(error) => report.fail("outbound", error, "Mend [outbound] in the file, or HTTPS_PROXY"),
        }
        Ok(Self { runtime, client: client.ok(), offline })
    }

    pub(super) fn online(&self) -> Option<Online<'_>> {
        self.client.as_ref().filter(|_| !self.offline).map(|client| Online(&self.runtime, client))
    }

    /// Reports `check` as skipped if it cannot be made.
    pub(super) fn needed_for(&self, report: &mut Report, check: &str) -> Option<Online<'_>> {
        let online = self.online();
        if online.is_none() {
            report.skip(check, "it needs a connection");
        }
        online
    }
}

impl Online<'_> {
    pub(super) fn call(
        self,
        method: &str,
        url: &Url,
        headers: &[(&str, &str)],
    ) -> Result<Fetched, CallError> {
        self.0.block_on(self.1.call(method, url, headers, None, MAX_DOCUMENT_BYTES))
    }
}

pub(super) fn header<'a>(answer: &'a Fetched, name: &str) -> Option<&'a str> {
    answer.headers.get(name)?.to_str().ok()
}
