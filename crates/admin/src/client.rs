//! Calls one node. It blocks, so use it outside async code.

use std::error::Error;
use std::io::Read;
use std::time::Duration;

use keytrail_event::clip;
use keytrail_http::{Client, Outbound};
use reqwest::blocking::{ClientBuilder, RequestBuilder};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use url::Url;

use crate::{Listing, MAX_WAIT, Order, Receipt};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Beyond the time that the node is asked to wait. A node that has just started may take ten seconds.
const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_ANSWER_BYTES: u64 = 256 << 20;

/// No message holds a token, or more of the node's URL than its origin.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AdminError {
    #[error("{0}")]
    Settings(String),
    /// An order may have taken effect all the same.
    #[error("cannot reach {node} ({why}); check that the service is running there, or try another node")]
    Unreachable { node: String, why: String },
    #[error("{why} ({status})")]
    Refused { status: u16, why: String },
    #[error("the answer ({status}) of {node} is not from Keytrail's admin listener; check the address")]
    NotKeytrail { node: String, status: u16 },
}

pub struct AdminClient {
    client: reqwest::blocking::Client,
    url: Url,
}

impl AdminClient {
    /// `admin` is the address of a node's admin listener. Nothing is sent yet.
    pub fn new(admin: &Url, outbound: &Outbound) -> Result<Self, AdminError> {
        if Client::check(admin).is_err() {
            let node = admin.origin().ascii_serialization();
            return Err(AdminError::Settings(format!(
                "{node} must be https, as only loopback may be plain HTTP"
            )));
        }
        let unusable =
            |error: &dyn Error| AdminError::Settings(format!("under [outbound]: {}", root_cause(error)));
        let builder = outbound.client_builder().map_err(|error| unusable(&error))?;
        let mut builder = ClientBuilder::from(builder).connect_timeout(CONNECT_TIMEOUT);
        if admin.scheme() == "http" {
            // Plain HTTP also has to work on a host with no certificates.
            builder = builder.tls_certs_only([]);
        }
        let mut url = admin.clone();
        url.set_path("/admin/v1/controls");
        url.set_query(None);
        Ok(Self { client: builder.build().map_err(|error| unusable(&error))?, url })
    }

    pub fn order(&self, token: &str, order: &Order) -> Result<Receipt, AdminError> {
        let Order { action, target, reason, duration, is_exact, wait } = order;
        let wait = MAX_WAIT.min(*wait);
        // These are in the query, which earlier releases ignore; they refuse a body with unknown members.
        let mut url = self.url.clone();
        url.set_query(Some(&format!("wait={}ms&exact={is_exact}", wait.as_millis())));
        let duration = duration.map(|duration| format!("{}s", duration.as_secs()));
        let body = json!({"action": action, "target": target, "reason": reason, "duration": duration});
        self.send(self.client.post(url).json(&body).timeout(TIMEOUT + wait), token)
    }

    pub fn list(&self, token: &str) -> Result<Listing, AdminError> {
        self.send(self.client.get(self.url.clone()).timeout(TIMEOUT), token)
    }

    fn send<T: DeserializeOwned>(&self, request: RequestBuilder, token: &str) -> Result<T, AdminError> {
        let node = || self.url.origin().ascii_serialization();
        let unreachable =
            |error: &dyn Error| AdminError::Unreachable { node: node(), why: root_cause(error) };
        let answer =
            request.bearer_auth(token.trim()).send().map_err(|error| unreachable(&error.without_url()))?;
        let status = answer.status().as_u16();
        let mut body = Vec::new();
        answer.take(MAX_ANSWER_BYTES).read_to_end(&mut body).map_err(|error| unreachable(&error))?;
        if let (200, Ok(answer)) = (status, serde_json::from_slice(&body)) {
            return Ok(answer);
        }
        let refusal: Value = serde_json::from_slice(&body).unwrap_or_default();
        Err(match refusal["details"].as_str() {
            Some(why) => AdminError::Refused { status, why: clip(why.replace(token.trim(), "…"), 512) },
            None => AdminError::NotKeytrail { node: node(), status },
        })
    }
}

/// reqwest's own message says only that something failed.
fn root_cause(error: &dyn Error) -> String {
    let causes = std::iter::successors(error.source(), |&cause| cause.source());
    causes.last().map_or_else(|| error.to_string(), ToString::to_string)
}
