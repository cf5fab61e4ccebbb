//! Calls the service's `wrapprivatekey`.

use anyhow::Context;
use keytrail_access::KaclsUrl;
use keytrail_certs::Key;
use serde::Serialize;
use url::Url;
use zeroize::Zeroizing;

use super::{Args, Fatal};
use crate::admin::{Caller, read_answer, read_token};
use crate::config::Config;

pub(super) struct Wrapper {
    method: Url,
    caller: Caller,
    token: Zeroizing<String>,
    perimeter_id: String,
}

#[derive(Serialize)]
struct Request<'a> {
    authentication: &'a str,
    private_key: &'a str,
    perimeter_id: &'a str,
    reason: String,
}

impl Wrapper {
    pub(super) fn new(args: &Args, config: &Config, url: &KaclsUrl) -> anyhow::Result<Self> {
        Ok(Self {
            method: args.service.as_ref().unwrap_or(url).method("wrapprivatekey"),
            caller: Caller::new(&config.outbound)?,
            token: read_token(args.token_file.as_deref(), "KEYTRAIL_ID_TOKEN")?,
            perimeter_id: args.perimeter_id.clone(),
        })
    }

    /// Gives the wrapped key. An error is [`Fatal`] unless it is about this key.
    pub(super) fn wrap(&self, user: &str, key: &Key) -> anyhow::Result<String> {
        let request = Request {
            authentication: &self.token,
            private_key: &key.to_pem(),
            perimeter_id: &self.perimeter_id,
            reason: format!("key of {user}"),
        };
        let body = serde_json::to_vec(&request)?.into();
        let answer = self.caller.call(&self.method, &[], Some(body)).context(Fatal)?;
        match read_answer(&answer) {
            Ok(json) => {
                Ok(json["wrapped_private_key"].as_str().context("the answer holds no wrapped key")?.into())
            }
            Err(error) if matches!(answer.status, 400 | 413) => Err(error),
            Err(error) => Err(error.context(Fatal)),
        }
    }
}
