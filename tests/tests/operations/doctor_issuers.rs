//! What `keytrail doctor` finds about IdPs and other key services before a user is locked out.

use std::fs;

use keytrail_standin::{IdentityProvider, Page, Site};
use keytrail_tests::*;
use serde_json::json;

use crate::support::*;

const DISCOVERY: &str = "/.well-known/openid-configuration";

#[test]
fn a_skipped_key_and_a_document_that_is_no_key_set_are_explained() {
    let node = Node::prepare(Setup { idp: "jwks = 'keys.json'", ..Setup::default() });
    let good = node.issuers.idp.key.jwk();
    let short = json!({"kty": "RSA", "kid": "old", "n": "_".repeat(170) + "8", "e": "AQAB"});
    for (text, head, words) in [
        (json!({"keys": [good, short]}).to_string(), "warn key set", "\"old\" is skipped: it has 1024 bits"),
        (json!({"keys": [short]}).to_string(), "FAIL key set", "it has 1024 bits"),
        (json!({"keys": good}).to_string(), "ok key set", "usable keys"),
        (good.to_string(), "ok key set", "usable keys"),
        (format!("{{\"keys\": [\n{good},\n]}}"), "FAIL key set", "trailing comma at line 3"),
        (json!({"jwks_uri": "https://example.com"}).to_string(), "FAIL key set", "a discovery document"),
        ("<html>".into(), "FAIL key set", "HTML or XML"),
    ] {
        fs::write(node.path("keys.json"), text).unwrap();
        doctor(&node, "--offline").says(head, words);
    }
}

#[test]
fn a_discovery_document_that_foretells_refusals_is_reported() {
    let node = Node::prepare(Setup::default());
    let site = &node.issuers.idp.site;
    let good = json!({"issuer": site.url(), "jwks_uri": format!("{}{}", site.url(), IdentityProvider::KEY_SET_PATH)});
    for (changes, head, words) in [
        (json!({"issuer": format!("{}/", site.url())}), "FAIL key set", "the final slash counts"),
        (json!({"issuer": "https://example.com/{tenantid}/v2.0"}), "FAIL key set", "your tenant's id"),
        (json!({"claims_supported": ["sub", "upn"]}), "warn idp", "email_claim"),
        (json!({"id_token_signing_alg_values_supported": ["HS256"]}), "warn idp", "HS256 only"),
    ] {
        site.put(DISCOVERY, Page::new(200, changed(good.clone(), &changes)));
        doctor(&node, "").says(head, words);
    }
    site.put(DISCOVERY, Page::new(200, format!("\u{feff}{good}")));
    doctor(&node, "").passes();
}

#[test]
fn gaps_in_the_set_up_of_guests_and_claims_are_warned_of() {
    let others = "[[idp]]\nissuer = 'partner'\njwks = 'keys.json'\naudiences = ['web']\n\
                  [[idp]]\nissuer = 'guests'\njwks = 'keys.json'\naudiences = ['web']\nguests = true";
    let node = Node::prepare(Setup {
        top: "policy = 'policy'",
        idp: "claims = ['groups']",
        sections: others,
        tls: false,
    });
    fs::write(node.path("policy"), r#"reject if claim("groups", "contractors");"#).unwrap();
    fs::write(node.path("keys.json"), json!({"keys": [spare_key(2).jwk()]}).to_string()).unwrap();
    let idp = &node.issuers.idp;
    fs::write(node.path("token"), idp.key.sign(&changed(idp.claims(ANN), &json!({"hasgroups": true}))))
        .unwrap();
    doctor(&node, "--token token")
        .says("warn configuration", "guests with a Google account are refused")
        .says("warn idp", "the claim groups, which users of partner never have")
        .says("warn token", "its claim groups is withheld");
}

#[test]
fn a_migration_that_goes_one_way_or_nowhere_is_warned_of() {
    let peer = Site::start().unwrap();
    let node = Node::prepare(Setup::default());
    peer.put("/certs", Page::new(200, json!({"keys": [spare_key(2).jwk()]})));
    for (key, status, head, words) in [
        ("from", json!({"server_type": "KACLS"}), "warn migration", "list it under `backup`"),
        ("to", json!({}), "warn migration", "a rewrap from it would be refused"),
        ("backup", json!({}), "warn migration", "not as a key service"),
        (
            "backup",
            json!({"server_type": "KACLS", "operations_supported": []}),
            "warn migration",
            "privilegedunwrap",
        ),
        ("backup", json!({"server_type": "KACLS"}), "ok migration", "answers as a key service"),
    ] {
        peer.put("/status", Page::new(200, status));
        node.configure(sections(&format!("[migration]\n{key} = ['{}']", peer.url())));
        doctor(&node, "").passes().says(head, words);
    }
}

#[test]
fn a_cse_configuration_that_would_lock_staff_out_is_not_called_in_order() {
    let node = Node::prepare(Setup::default());
    let issuer = node.issuers.idp.site.url();
    node.configure(sections(&format!(
        "[[idp]]\nissuer = '{issuer}'\naudiences = ['guest-web']\nguests = true"
    )));
    let file = |client: &str, query: &str| {
        json!({"client_id": client, "discovery_uri": format!("{issuer}{DISCOVERY}{query}")}).to_string()
    };
    for (text, head, words) in [
        (file("guest-web", ""), "FAIL", "whose tokens would be refused"),
        (file(IdentityProvider::AUDIENCE, "?appid=1"), "warn", "has an appid"),
        (file(IdentityProvider::AUDIENCE, "").replace('}', ",}"), "FAIL", "trailing comma at line 1"),
    ] {
        fs::write(node.path("cse.json"), text).unwrap();
        doctor(&node, "--cse-configuration cse.json").says(&format!("{head} cse-configuration"), words);
    }
}
