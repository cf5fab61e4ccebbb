//! What several of these tests need.

use std::fs;
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keytrail_standin::{App, IdentityProvider, Workspace};
use keytrail_testbed::Service;
use keytrail_tests::*;
use serde_json::{Value, json};

pub(crate) const BOB: &str = "bob@example.com";

pub(crate) fn plain() -> Node {
    Node::start(Setup::default())
}

pub(crate) fn with_sections(sections: &str) -> Node {
    Node::start(Setup { sections, ..Setup::default() })
}

pub(crate) fn second_idp() -> IdentityProvider {
    IdentityProvider::start(spare_key(2)).unwrap()
}

pub(crate) fn b64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

pub(crate) fn bytes(base64: &str) -> Vec<u8> {
    STANDARD.decode(base64).unwrap()
}

pub(crate) fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

/// Ann's wrap of [`DEK`] for [`FILE`], with changes to the claims of each token.
pub(crate) fn wrap_body(node: &Node, sign_in: Value, authorization: Value) -> Value {
    let idp = &node.issuers.idp;
    json!({
        "authentication": idp.key.sign(&changed(idp.claims(ANN), &sign_in)),
        "authorization": node.authorize(&changed(node.claims(ANN, "writer", FILE), &authorization)),
        "key": DEK,
    })
}

pub(crate) fn wrap_with(node: &Node, sign_in: Value, authorization: Value) -> Reply {
    node.post("wrap", &wrap_body(node, sign_in, authorization))
}

/// Ann's ordinary wrap, with other fields.
pub(crate) fn wrap_sending(node: &Node, fields: Value) -> Reply {
    node.post("wrap", &changed(wrap_body(node, json!({}), json!({})), &fields))
}

pub(crate) fn export(node: &Node, token: &str, wrapped_key: &str) -> Reply {
    node.post(
        "privilegedunwrap",
        &json!({"authentication": token, "resource_name": FILE, "wrapped_key": wrapped_key}),
    )
}

pub(crate) fn migration_token(node: &Node, role: &str, resource_name: &str) -> String {
    node.authorize(&Workspace::claims(
        App::Migration,
        &node.url,
        "migration@example.com",
        role,
        resource_name,
    ))
}

#[track_caller]
pub(crate) fn assert_has(object: &Value, members: Value) {
    for (name, value) in members.as_object().unwrap() {
        assert_eq!(&object[name], value, "{name} in {object}");
    }
}

#[track_caller]
pub(crate) fn assert_detail(event: &Value, words: &str) {
    assert!(event["detail"].as_str().unwrap().contains(words), "no {words:?} in {event}");
}

pub(crate) fn openssl(node: &Node, args: &str) -> String {
    Output::of(Command::new("openssl").args(args.split(' ')).current_dir(node.dir())).ok()
}

/// Runs a command, whose words are split at spaces, with an operator's token.
pub(crate) fn as_operator(node: &Node, token: &str, args: &str) -> Output {
    Output::of(node.command(args.split(' ')).env("KEYTRAIL_TOKEN", token))
}

pub(crate) fn run(node: &Node, args: &str) -> Output {
    as_operator(node, "", args)
}

pub(crate) fn mint(node: &Node, role: &str, subject: &str) -> String {
    run(node, &format!("token mint --role {role} --subject {subject}")).ok().trim().to_owned()
}

pub(crate) fn active_key(node: &Node, purpose: &str) -> String {
    let list: Value = serde_json::from_str(&run(node, "keys list --json").ok()).unwrap();
    let keys = list["keys"].as_array().unwrap();
    keys.iter().find(|key| key["purpose"] == purpose && key["state"] == "active").unwrap()["id"]
        .as_str()
        .unwrap()
        .into()
}

pub(crate) fn start_auditor(node: &Node) -> Service {
    let mut command = keytrail();
    command.args(["auditor", "run", "--config"]).arg(node.path("keytrail.toml"));
    Service::start(&command, &node.path("auditor.log"))
}

pub(crate) fn kafka_section(topic: &keytrail_testbed::Topic, brokers: &str) -> String {
    format!("[kafka]\nbrokers = '{brokers}'\ntopic = '{}'\n[auditor]\nlisten = '127.0.0.1:0'\n", topic.name())
}

pub(crate) fn await_ready(node: &Node) {
    eventually("readiness", || (node.admin("/readyz").status == 200).then_some(()));
}

pub(crate) fn await_status(status: u16, mut call: impl FnMut() -> Reply) -> Reply {
    eventually(&format!("status {status}"), || Some(call()).filter(|reply| reply.status == status))
}

/// A user's S/MIME key and certificate, made by OpenSSL and wrapped by the service.
pub(crate) struct Mailbox {
    pub(crate) wrapped: String,
    pub(crate) spki_hash: String,
}

impl Mailbox {
    /// Leaves `<email>.key` and `<email>.crt` in the node's folder.
    pub(crate) fn create(node: &Node, email: &str, bits: u32) -> Self {
        let spki_hash = Self::generate(node, email, bits);
        let pem = fs::read_to_string(node.path(&format!("{email}.key"))).unwrap();
        let reply =
            node.post("wrapprivatekey", &json!({"authentication": node.sign_in(ADMIN), "private_key": pem}));
        Self { wrapped: reply.field("wrapped_private_key"), spki_hash }
    }

    /// Returns the key's `spki_hash`.
    pub(crate) fn generate(node: &Node, email: &str, bits: u32) -> String {
        openssl(
            node,
            &format!(
                "req -x509 -newkey rsa:{bits} -nodes -subj /CN={email} -keyout {email}.key -out {email}.crt"
            ),
        );
        openssl(node, &format!("pkey -in {email}.key -pubout -outform DER -out spki.der"));
        openssl(node, "dgst -sha256 -binary -out spki.hash spki.der");
        b64(fs::read(node.path("spki.hash")).unwrap())
    }

    pub(crate) fn claims(&self, node: &Node, role: &str) -> Value {
        let resource = format!(
            "//gmail.googleapis.com/gmail/users/ann%40example.com/settings/cse/keypairs/{}",
            "k".repeat(94)
        );
        let gmail = json!({"message_id": "<m1@mail.example.com>", "spki_hash": self.spki_hash, "spki_hash_algorithm": "SHA-256"});
        changed(Workspace::claims(App::Gmail, &node.url, ANN, role, &resource), &gmail)
    }

    pub(crate) fn call(&self, node: &Node, method: &str, claims: &Value, fields: Value) -> Reply {
        let body = json!({"authentication": node.sign_in(ANN), "authorization": node.authorize(claims), "wrapped_private_key": self.wrapped});
        node.post(method, &changed(body, &fields))
    }
}

/// `secret`, encrypted by OpenSSL to Ann's certificate.
pub(crate) fn encrypt_to_ann(node: &Node, secret: &[u8], options: &str) -> String {
    fs::write(node.path("secret"), secret).unwrap();
    openssl(
        node,
        format!("pkeyutl -encrypt -certin -inkey {ANN}.crt -in secret -out secret.enc {options}").trim(),
    );
    b64(fs::read(node.path("secret.enc")).unwrap())
}
