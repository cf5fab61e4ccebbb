//! A node, an auditor with its console, and the ways to ask it.

use std::fs;
use std::sync::LazyLock;

use keytrail_testbed::{Port, Service, SignedLog};
use keytrail_tests::{Node, Output, Reply, Setup, eventually, repository};
use reqwest::blocking::{Client, RequestBuilder};
use reqwest::redirect::Policy;
use serde_json::{Value, json};

use crate::browser::Browser;

pub(crate) const ANALYST: &str = "analyst@example.com";
/// The seed of the key that the auditor trusts beside the node's.
pub(crate) const TRUSTED: u8 = 1;

pub(crate) static DESCRIPTION: LazyLock<Value> = LazyLock::new(|| {
    serde_json::from_slice(&fs::read(repository().join("crates/console/openapi.json")).unwrap()).unwrap()
});

pub(crate) struct Rig {
    pub(crate) auditor: Service,
    pub(crate) node: Node,
    pub(crate) url: String,
    pub(crate) http: Client,
    /// A responder's.
    pub(crate) token: String,
    _port: Port,
}

impl Rig {
    pub(crate) fn start() -> Self {
        Self::with("", &[])
    }

    /// `settings` go under `[auditor]`. The auditor has `history` before it starts.
    pub(crate) fn with(settings: &str, history: &[String]) -> Self {
        let (port, tls) = (Port::reserve(), settings.contains("tls"));
        let sections = format!("[auditor]\nlisten = '{port}'\n{settings}");
        let node = Node::start(Setup { sections: &sections, tls, ..Setup::default() });
        let keys = fs::read_to_string(node.path("log.pub")).unwrap();
        fs::write(node.path("log.pub"), format!("{keys}\n{}\n", SignedLog::signer(TRUSTED).verifier()))
            .unwrap();
        if !history.is_empty() {
            import(&node, history);
        }
        let mut command = node.command(["auditor", "run", "--config"]);
        let auditor = Service::start(command.arg(node.path("keytrail.toml")), &node.path("auditor.log"));
        let url = format!("{}://{port}", if tls { "https" } else { "http" });
        let http = node.client().redirect(Policy::none()).build().unwrap();
        let mut rig =
            Self { token: mint(&node, "responder", ANALYST), auditor, node, url, http, _port: port };
        eventually("the console to be ready", || {
            assert!(!rig.auditor.has_ended(), "{}", rig.auditor.output());
            Reply::to(rig.get("/readyz")).ok().filter(|reply| reply.status == 200)
        });
        rig
    }

    pub(crate) fn narrow(&self, token: &str, how: &[&str]) -> String {
        let mut command = self.node.command(["token", "attenuate"]);
        Output::of(command.args(how).env("KEYTRAIL_TOKEN", token)).ok().trim().into()
    }

    pub(crate) fn get(&self, path: &str) -> RequestBuilder {
        self.http.get(format!("{}{path}", self.url))
    }

    pub(crate) fn post_form(&self, path: &str, fields: &[(&str, &str)]) -> RequestBuilder {
        let encoded = reqwest::Url::parse_with_params(&self.url, fields).unwrap();
        self.http.post(format!("{}{path}", self.url)).body(encoded.query().unwrap_or_default().to_owned())
    }

    /// A GET or, with a body, a POST. The reply has to be as the OpenAPI file says.
    #[track_caller]
    pub(crate) fn call(&self, token: &str, path: &str, body: Option<Value>) -> Reply {
        let url = format!("{}/api/v1{path}", self.url);
        let request =
            body.as_ref().map_or_else(|| self.http.get(&url), |body| self.http.post(&url).json(body));
        let reply = Reply::to(request.bearer_auth(token)).unwrap();
        check(if body.is_some() { "post" } else { "get" }, path, &reply);
        reply
    }

    /// The body of a successful GET with the responder's token.
    #[track_caller]
    pub(crate) fn ask(&self, path: &str) -> Value {
        let reply = self.call(&self.token, path, None);
        assert_eq!(reply.status, 200, "{path}: {}", reply.body);
        reply.body
    }

    /// Waits until a search finds at least `count` events.
    #[track_caller]
    pub(crate) fn await_events(&self, query: &str, count: usize) -> Vec<Value> {
        let found = || self.ask(&format!("/events?limit=1000&{query}"))["events"].as_array().cloned();
        eventually(query, || found().filter(|events| events.len() >= count))
    }

    /// Opens enough files to raise a finding, and gives it once it has counted them all.
    pub(crate) fn drain(&self, email: &str, files: std::ops::Range<usize>) -> Value {
        let count = files.end;
        for file in files.map(|number| format!("//googleapis.com/drive/files/file-{number}")) {
            let wrapped_key = self.node.wrap(email, &file).field("wrapped_key");
            self.node.unwrap(email, &file, &wrapped_key).field("key");
        }
        let findings = || self.ask("/findings")["findings"].as_array().cloned();
        eventually("the finding", || findings()?.into_iter().find(|it| it["count"] == count))
    }

    /// Signs in without a browser.
    pub(crate) fn session(&self, token: &str) -> Session<'_> {
        let reply = Reply::to(self.post_form("/sign-in", &[("token", token)])).unwrap();
        assert_eq!(reply.status, 303, "{}", reply.body);
        Session { rig: self, set_cookie: reply.header("set-cookie").unwrap().into() }
    }

    /// Goes to `path` as from an alert, and signs in on the way.
    pub(crate) fn browse(&self, token: &str, path: &str) -> Browser {
        let mut browser = Browser::start();
        browser.visit(&format!("{}{path}", self.url));
        browser.fill("[name=token]", token);
        browser.enter();
        browser
    }
}

pub(crate) struct Session<'a> {
    rig: &'a Rig,
    pub(crate) set_cookie: String,
}

impl Session<'_> {
    pub(crate) fn send(&self, request: RequestBuilder) -> Reply {
        Reply::to(request.header("cookie", self.set_cookie.split(';').next().unwrap())).unwrap()
    }

    pub(crate) fn get(&self, path: &str) -> Reply {
        self.send(self.rig.get(path))
    }

    pub(crate) fn form_key(&self) -> String {
        let page = text(&self.get("/reports"));
        page.split(r#"name="form_key" value=""#).nth(1).unwrap().split('"').next().unwrap().into()
    }
}

pub(crate) fn text(reply: &Reply) -> String {
    reply.body.as_str().map_or_else(|| reply.body.to_string(), str::to_owned)
}

pub(crate) fn place(event: &Value) -> String {
    format!("/events/{}/{}", event["log"].as_str().unwrap(), event["seq"])
}

pub(crate) fn mint(node: &Node, role: &str, subject: &str) -> String {
    node.run(&["token", "mint", "--role", role, "--subject", subject]).ok().trim().into()
}

/// Its exit status is left alone, as some tests import what is false.
pub(crate) fn import(node: &Node, lines: &[String]) {
    fs::write(node.path("import.jsonl"), lines.join("\n")).unwrap();
    node.run(&["auditor", "import", "import.jsonl"]);
}

#[track_caller]
fn check(verb: &str, path: &str, reply: &Reply) {
    let parts: Vec<_> = path.split('?').next().unwrap().split('/').skip(1).collect();
    let route = match parts[..] {
        ["events", .., "proof"] => "/events/{log}/{seq}/proof".into(),
        ["events", _, ..] => "/events/{log}/{seq}".into(),
        ["findings", _] => "/findings/{id}".into(),
        ["findings", _, "triage"] => "/findings/{id}/triage".into(),
        _ => format!("/{}", parts.join("/")),
    };
    let components = &DESCRIPTION["components"];
    let response = match reply.status {
        200 => &DESCRIPTION["paths"][&route][verb]["responses"]["200"],
        _ => &components["responses"]["Error"],
    };
    let content_type = reply.header("content-type").unwrap().split(';').next().unwrap();
    let schema = &response["content"][content_type]["schema"];
    assert!(schema.is_object(), "{verb} {route} is not described as giving {content_type}");
    let schema = json!({"allOf": [schema], "components": components});
    let validator = jsonschema::options().should_validate_formats(true).build(&schema).unwrap();
    validator.validate(&reply.body).unwrap_or_else(|error| panic!("{verb} {path}: {error}"));
}
