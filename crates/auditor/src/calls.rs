//! HTTP calls from the auditor's own threads, to nodes and witnesses.

use std::pin::pin;
use std::time::Duration;

use keytrail_http::Client;
use url::Url;

use crate::Settings;
use crate::error::{Error, Result};

const LOOK_FOR_STOP_EVERY: Duration = Duration::from_millis(100);

pub(crate) fn client(settings: &Settings) -> Result<Client> {
    Client::new(&settings.outbound).map_err(|error| Error::Settings(format!("under [outbound]: {error}")))
}

/// A configured address. It is shown in reports, so it may hold nothing that could be a secret.
pub(crate) fn base_url(text: &str) -> Result<Url, String> {
    let url = Url::parse(text.trim()).ok().filter(Url::has_host);
    let url = url.ok_or("an address is a whole URL, such as https://host.example.com:9443")?;
    if !url.username().is_empty()
        || url.password().is_some()
        || url.query().is_some()
        || url.fragment().is_some()
    {
        return Err("an address may have no user, password, query or fragment".into());
    }
    Client::check(&url).map(|()| url).map_err(|error| error.to_string())
}

/// `route` under `base`, also if the operator already wrote it there.
pub(crate) fn below(base: &Url, route: &str) -> Url {
    let path = base.path().trim_end_matches('/');
    let mut url = base.clone();
    url.set_path(&format!("{}/{route}", path.strip_suffix(&format!("/{route}")).unwrap_or(path)));
    url
}

/// Blocks until `work` is done. `None` if it is time to stop first.
pub(crate) fn wait_for<T>(
    work: impl Future<Output = T>,
    is_stopping: &dyn Fn() -> bool,
) -> Result<Option<T>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        let mut work = pin!(work);
        while !is_stopping() {
            if let Ok(result) = tokio::time::timeout(LOOK_FOR_STOP_EVERY, &mut work).await {
                return Some(result);
            }
        }
        None
    });
    // A name lookup that hangs must not hold up the caller.
    runtime.shutdown_background();
    Ok(result)
}
