//! Every role and every kind of token against every method. Each request is otherwise one that succeeds.

use keytrail_standin::{Page, Site};
use keytrail_tests::*;
use serde_json::{Value, json};

use crate::support::*;

/// Each method, with the role that its request has when roles are not what is tried.
const METHODS: [(&str, &str); 11] = [
    ("wrap", "writer"),
    ("unwrap", "reader"),
    ("delegate", "reader"),
    ("privatekeydecrypt", "decrypter"),
    ("privatekeysign", "signer"),
    ("digest", "verifier"),
    ("rewrap", "migrator"),
    ("privilegedwrap", "writer"),
    ("privilegedunwrap", "reader"),
    ("privilegedprivatekeydecrypt", "decrypter"),
    ("wrapprivatekey", "writer"),
];

#[rustfmt::skip]
const ROLES: [(&str, [u16; 11]); 9] = [
    //              wrap unwr dele decr sign dige rewr | privileged
    ("reader",     [403, 200, 200, 403, 403, 403, 403, 403, 403, 403, 403]),
    ("writer",     [200, 200, 200, 403, 403, 403, 403, 403, 403, 403, 403]),
    ("upgrader",   [200, 403, 403, 403, 403, 403, 403, 403, 403, 403, 403]),
    ("decrypter",  [403, 403, 403, 200, 403, 403, 403, 403, 403, 403, 403]),
    ("descrypter", [403, 403, 403, 200, 403, 403, 403, 403, 403, 403, 403]),
    ("signer",     [403, 403, 403, 403, 200, 403, 403, 403, 403, 403, 403]),
    ("verifier",   [403, 403, 403, 403, 403, 200, 403, 403, 403, 403, 403]),
    ("migrator",   [403, 403, 403, 403, 403, 403, 200, 403, 403, 403, 403]),
    ("owner",      [403, 403, 403, 403, 403, 403, 403, 403, 403, 403, 403]),
];

/// What stands in `authentication`. `digest` and `rewrap` do not read it.
#[rustfmt::skip]
const SIGN_INS: [(&str, [u16; 11]); 7] = [
    //              wrap unwr dele decr sign dige rewr | privileged
    ("user",       [200, 200, 200, 200, 200, 200, 200, 403, 403, 403, 403]),
    ("admin",      [200, 200, 200, 200, 200, 200, 200, 200, 200, 200, 200]),
    ("delegated",  [200, 200, 403, 403, 403, 200, 200, 403, 403, 403, 403]),
    ("peer",       [403, 403, 403, 403, 403, 200, 200, 403, 200, 403, 403]),
    ("guest idp",  [403, 403, 403, 403, 403, 200, 200, 403, 403, 403, 403]),
    ("google",     [401, 401, 401, 401, 401, 200, 200, 401, 401, 401, 401]),
    ("operator",   [401, 401, 401, 401, 401, 200, 200, 401, 401, 401, 401]),
];

struct Rig {
    node: Node,
    fields: Value,
}

impl Rig {
    fn new(sections: &str) -> Self {
        let node = with_sections(sections);
        let mailbox = Mailbox::create(&node, ANN, 2048);
        let fields = json!({
            "key": DEK, "wrapped_key": node.wrap(ANN, FILE).field("wrapped_key"), "resource_name": FILE,
            "original_kacls_url": node.url, "wrapped_private_key": mailbox.wrapped, "spki_hash": mailbox.spki_hash,
            "digest": b64([7; 32]), "encrypted_data_encryption_key": encrypt_to_ann(&node, b"key", ""),
            "private_key": std::fs::read_to_string(node.path(&format!("{ANN}.key"))).unwrap(),
        });
        Self { node, fields }
    }

    fn authorization(&self, email: &str, role: &str) -> String {
        let more = json!({"delegated_to": "room@example.com", "spki_hash": self.fields["spki_hash"]});
        self.node.authorize(&changed(self.node.claims(email, role, FILE), &more))
    }

    fn call(&self, method: &str, authentication: &str, authorization: &str) -> Reply {
        let algorithm = if method == "privatekeysign" { "SHA256withRSA" } else { "RSA/ECB/PKCS1Padding" };
        let own =
            json!({"authentication": authentication, "authorization": authorization, "algorithm": algorithm});
        self.node.post(method, &changed(self.fields.clone(), &own))
    }
}

#[test]
fn every_role_against_every_method() {
    let rig = Rig::new("");
    for (role, expected) in ROLES {
        let (sign_in, authorization) = (rig.node.sign_in(ANN), rig.authorization(ANN, role));
        assert_eq!(
            METHODS.map(|(method, _)| rig.call(method, &sign_in, &authorization).status),
            expected,
            "{role}"
        );
    }
    let decisions = rig.node.events_of("decision");
    assert_eq!(decisions.len(), 2 + ROLES.len() * METHODS.len());
    decisions.iter().for_each(check_event);
}

#[test]
fn every_kind_of_token_against_every_method() {
    let (guests, peer) = (second_idp(), Site::start().unwrap());
    peer.put("/certs", Page::new(200, json!({"keys": [spare_key(3).jwk()]})));
    let rig = Rig::new(&format!("{}guests = true\n[migration]\nto = ['{}']", guests.config(), peer.url()));
    let node = &rig.node;
    let peers_claims = json!({"iss": peer.url(), "aud": "kacls-migration", "kacls_url": node.url, "resource_name": FILE, "exp": now() + 600});

    for (kind, expected) in SIGN_INS {
        // All but the plain user name an administrator, which must gain them nothing.
        let email = if kind == "user" { ANN } else { ADMIN };
        let token = match kind {
            "delegated" => rig
                .call("delegate", &node.sign_in(email), &rig.authorization(email, "reader"))
                .field("delegated_authentication"),
            "peer" => spare_key(3).sign(&changed(peers_claims.clone(), &json!({"email": email}))),
            "guest idp" => guests.sign_in(email),
            "google" => rig.authorization(email, "writer"),
            "operator" => mint(node, "admin", email),
            _ => node.sign_in(email),
        };
        assert_eq!(
            METHODS.map(|(method, role)| rig.call(method, &token, &rig.authorization(email, role)).status),
            expected,
            "{kind}"
        );
        for (method, _) in METHODS[..7].iter().filter(|_| kind != "google") {
            let status = rig.call(method, &node.sign_in(email), &token).status;
            assert_eq!(status, 401, "{kind} as the authorization for {method}");
        }
    }
}
