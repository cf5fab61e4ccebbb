//! Asks the old key service for a key, during `rewrap`.

use keytrail_access::{Refusal, UnsignedToken, decode_base64};
use keytrail_event::{Cause, Decision, clip};
use keytrail_http::Client;
use keytrail_keys::Dek;
use serde::{Deserialize, Serialize};
use url::Url;
use zeroize::Zeroizing;

use super::record::Announced;

const MAX_ANSWER_BYTES: usize = 8 * 1024;

pub(super) struct Pull<'a> {
    /// From the allow-list, never from the request.
    pub(super) url: Url,
    pub(super) token: UnsignedToken,
    pub(super) resource_name: &'a str,
    /// In the other vendor's format, so it is passed on untouched.
    pub(super) wrapped_key: &'a str,
}

#[derive(Serialize)]
struct Question<'a> {
    authentication: &'a str,
    resource_name: &'a str,
    wrapped_key: &'a str,
    reason: &'a str,
}

#[derive(Deserialize)]
struct Answer {
    key: Zeroizing<String>,
}

impl Pull<'_> {
    /// The token opens a key at the other service, so it leaves only against the receipt for its event.
    pub(super) async fn fetch(
        &self,
        client: &Client,
        token: &str,
        decision: &Decision,
        _announced: Announced,
    ) -> Result<Dek, Refusal> {
        let failed = |why: &str| {
            Refusal::new(Cause::PeerFailed, "the old key service did not give the key").detail(why)
        };
        let reason = clip(decision.reason.as_deref().unwrap_or("migration"), 1000);
        let question = Question {
            authentication: token,
            resource_name: self.resource_name,
            wrapped_key: self.wrapped_key,
            reason: &reason,
        };
        let body = serde_json::to_vec(&question).map(Zeroizing::new).ok();
        let answer = client.call("POST", &self.url, &[], body, MAX_ANSWER_BYTES).await;
        let answer = answer.map_err(|error| failed(&error.to_string()))?;
        // Its body is never quoted: it may echo our token.
        match answer.status {
            200 => {}
            300..400 => return Err(failed("it answered with a redirect, which is not followed")),
            status => return Err(failed(&format!("it answered {status}; its own log says why"))),
        }
        let read = || Dek::new(decode_base64(&serde_json::from_slice::<Answer>(&answer.body).ok()?.key)?);
        read().ok_or_else(|| failed("its answer holds no key of 1 to 128 bytes"))
    }
}
