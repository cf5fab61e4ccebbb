//! Requests to a node, as Workspace's clients make them.

use keytrail_standin::{App, Workspace};
use reqwest::blocking::RequestBuilder;
use reqwest::header::HeaderMap;
use serde_json::{Value, json};

use crate::contracts::{check_event, check_reply};
use crate::node::Node;

pub const ANN: &str = "ann@example.com";
pub const ADMIN: &str = "ediscovery@example.com";
pub const FILE: &str = "//googleapis.com/drive/files/1BxiMVs0XRA5nFMdKvBdBZjgmUUqptlbs";
/// In the shape of Drive's: a serialized Tink key of 34 bytes.
pub const DEK: &str = "GiCK+7/PEjRWeJq83vABI0VniavN7wEjRWeJq83vASNFZw==";

/// `object` with the members of `changes`. A `null` removes one.
pub fn changed(mut object: Value, changes: &Value) -> Value {
    let members = object.as_object_mut().unwrap();
    members.extend(changes.as_object().unwrap().clone());
    members.retain(|_, value| !value.is_null());
    object
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    /// A JSON string if the body is not JSON.
    pub body: Value,
}

impl Reply {
    pub fn to(request: RequestBuilder) -> reqwest::Result<Self> {
        let response = request.send()?;
        let (status, headers, text) =
            (response.status().as_u16(), response.headers().clone(), response.text()?);
        Ok(Self { status, headers, body: serde_json::from_str(&text).unwrap_or(Value::String(text)) })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn request_id(&self) -> &str {
        self.header("x-request-id").unwrap()
    }

    /// A field of a successful reply.
    #[track_caller]
    pub fn field(&self, name: &str) -> String {
        assert_eq!(self.status, 200, "{}", self.body);
        self.body[name].as_str().unwrap().to_owned()
    }
}

impl Node {
    pub fn sign_in(&self, email: &str) -> String {
        self.issuers.idp.sign_in(email)
    }

    /// The claims of Drive's authorization token.
    pub fn claims(&self, email: &str, role: &str, resource_name: &str) -> Value {
        Workspace::claims(App::Drive, &self.url, email, role, resource_name)
    }

    pub fn authorize(&self, claims: &Value) -> String {
        self.issuers.google.key.sign(claims)
    }

    /// A body with both tokens and `fields`.
    pub fn body(&self, email: &str, role: &str, resource_name: &str, fields: &Value) -> Value {
        let authorization = self.authorize(&self.claims(email, role, resource_name));
        changed(
            json!({"authentication": self.sign_in(email), "authorization": authorization, "reason": "test"}),
            fields,
        )
    }

    pub fn method_url(&self, method: &str) -> String {
        format!("{}/v1/{method}", self.origin())
    }

    pub fn try_post(&self, method: &str, body: &Value) -> reqwest::Result<Reply> {
        Reply::to(self.http.post(self.method_url(method)).json(body))
    }

    pub fn post(&self, method: &str, body: &Value) -> Reply {
        let reply = self.try_post(method, body).unwrap();
        check_reply(&format!("post /{method}"), reply.status, &reply.body);
        reply
    }

    pub fn get(&self, method: &str) -> Reply {
        let reply = Reply::to(self.http.get(self.method_url(method))).unwrap();
        check_reply(&format!("get /{method}"), reply.status, &reply.body);
        reply
    }

    /// Wraps [`DEK`].
    pub fn wrap(&self, email: &str, resource_name: &str) -> Reply {
        self.post("wrap", &self.body(email, "writer", resource_name, &json!({"key": DEK})))
    }

    pub fn unwrap(&self, email: &str, resource_name: &str, wrapped_key: &str) -> Reply {
        self.post("unwrap", &self.body(email, "reader", resource_name, &json!({"wrapped_key": wrapped_key})))
    }

    /// A path of the admin listener, such as `/readyz`.
    pub fn admin(&self, path: &str) -> Reply {
        Reply::to(self.http.get(format!("http://{}{path}", self.admin_port))).unwrap()
    }

    /// The sum of the samples whose line starts with `series`.
    pub fn metric(&self, series: &str) -> f64 {
        let page = self.admin("/metrics").body;
        let samples = page.as_str().unwrap().lines().filter(|line| line.starts_with(series));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    /// The one decision that `reply` answers.
    #[track_caller]
    pub fn decision(&self, reply: &Reply) -> Value {
        let mut found = self.events_of("decision");
        found.retain(|event| event["request_id"] == reply.request_id());
        assert_eq!(found.len(), 1, "events for {reply:?}");
        check_event(&found[0]);
        found.remove(0)
    }

    /// Demands an error in Google's form, on record with `cause`. Returns its event.
    #[track_caller]
    pub fn refused(&self, reply: &Reply, status: u16, cause: &str) -> Value {
        assert_eq!((reply.status, &reply.body["code"]), (status, &json!(status)), "{cause}: {}", reply.body);
        check_reply("", status, &reply.body);
        let event = self.decision(reply);
        let (outcome, field) = if status < 500 { ("denied", "denial") } else { ("failed", "failure") };
        assert_eq!(
            (&event["outcome"], &event[field], &event["status"]),
            (&json!(outcome), &json!(cause), &json!(status)),
            "{event}"
        );
        event
    }
}
