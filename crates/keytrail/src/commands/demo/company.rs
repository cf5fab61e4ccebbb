//! A company's Workspace clients and the two parties that give them tokens.

use std::sync::Arc;

use keytrail_access::KaclsUrl;
use keytrail_http::Outbound;
use keytrail_standin::{App, IdentityProvider, SigningKey, Workspace};
use serde_json::{Value, json};

use crate::admin::{Caller, read_answer};

pub(super) struct Company {
    pub(super) url: KaclsUrl,
    google: Workspace,
    idp: IdentityProvider,
    caller: Caller,
}

/// A document, a meeting or a calendar event.
pub(super) struct Resource {
    pub(super) app: App,
    pub(super) name: String,
    pub(super) key: String,
    pub(super) wrapped_key: String,
}

impl Company {
    pub(super) fn start(url: KaclsUrl) -> anyhow::Result<Self> {
        let key = || SigningKey::generate().map(Arc::new);
        let (google, idp) = (Workspace::start(key()?)?, IdentityProvider::start(key()?)?);
        Ok(Self { url, google, idp, caller: Caller::new(&Outbound::default())? })
    }

    /// The ordinary sections by which the service comes to trust the stand-ins.
    pub(super) fn config(&self) -> String {
        format!("{}\n{}", self.google.config(), self.idp.config())
    }

    /// A request's body, with both tokens.
    pub(super) fn request(&self, email: &str, role: &str, resource: &Resource, reason: &str) -> Value {
        let claims = Workspace::claims(resource.app, self.url.as_str(), email, role, &resource.name);
        json!({"authentication": self.idp.sign_in(email), "authorization": self.google.key.sign(&claims), "reason": reason})
    }

    pub(super) fn unwrap_request(&self, email: &str, resource: &Resource) -> Value {
        let mut request = self.request(email, "reader", resource, "open");
        request["wrapped_key"] = resource.wrapped_key.as_str().into();
        request
    }

    /// A sign-in token from two hours ago.
    pub(super) fn stale_sign_in(&self, email: &str) -> String {
        let mut claims = self.idp.claims(email);
        for claim in ["iat", "exp"] {
            claims[claim] = (claims[claim].as_i64().unwrap_or_default() - 7200).into();
        }
        self.idp.key.sign(&claims)
    }

    /// The outer error is a failure to call; the inner one is the service's refusal.
    pub(super) fn post(&self, method: &str, request: &Value) -> anyhow::Result<anyhow::Result<Value>> {
        let body = request.to_string().into_bytes().into();
        Ok(read_answer(&self.caller.call(&self.url.method(method), &[], Some(body))?))
    }
}
