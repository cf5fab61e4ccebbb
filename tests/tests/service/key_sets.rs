//! Issuers' key sets as they are in the field: odd, rotating, and sometimes down.

use std::fs;
use std::time::Instant;

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use keytrail_http::{Certificate, Security};
use keytrail_standin::{IdentityProvider, Page, Site};
use keytrail_tests::*;
use rcgen::SigningKey as _;
use serde_json::{Value, json};

use crate::support::*;

const KEYS: &str = IdentityProvider::KEY_SET_PATH;

fn publish(node: &Node, keys: Value) {
    node.issuers.idp.site.put(KEYS, Page::new(200, json!({"keys": keys})));
}

fn wrap_as(node: &Node, token: &str) -> Reply {
    wrap_sending(node, json!({"authentication": token}))
}

#[test]
fn usable_keys_are_used_whatever_else_the_set_holds() {
    let mut node = Node::prepare(Setup::default());
    let ec = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let [x, y] = [1, 33].map(|at| URL_SAFE_NO_PAD.encode(&ec.public_key().as_ref()[at..at + 32]));
    let keys = json!([
        changed(spare_key(2).jwk(), &json!({"alg": "RSA-OAEP", "use": "enc"})),
        {"kty": "AKP", "kid": "post-quantum", "pub": "AAAA"},
        {"kty": "EC", "crv": "P-521", "kid": "large", "x": "AAAA", "y": "AAAA"},
        {"kty": "oct", "kid": "shared", "k": "AAAA"},
        {"kty": "RSA", "kid": 7},
        {"kty": "EC", "crv": "P-256", "kid": "small", "x": x, "y": y},
        changed(node.issuers.idp.key.jwk(), &json!({"alg": null, "use": null, "x5c": ["AAAA"]})),
    ]);
    publish(&node, keys);
    node.launch();

    let claims = node.issuers.idp.claims(ANN);
    let message = [&json!({"alg": "ES256", "kid": "small"}), &claims]
        .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".");
    let signature = URL_SAFE_NO_PAD.encode(ec.sign(&SystemRandom::new(), message.as_bytes()).unwrap());
    let unnamed = node.issuers.idp.key.sign_with_header(&json!({"alg": "RS256"}), &claims);
    for token in [node.sign_in(ANN), format!("{message}.{signature}"), unnamed] {
        wrap_as(&node, &token).field("wrapped_key");
    }
    node.refused(&wrap_as(&node, &spare_key(2).sign(&claims)), 401, "unknown_signing_key");
}

#[test]
fn a_new_key_works_at_once_and_made_up_ones_cause_few_fetches() {
    let node = plain();
    let (idp, started) = (&node.issuers.idp, Instant::now());
    node.wrap(ANN, FILE).field("wrapped_key");
    publish(&node, json!([idp.key.jwk(), spare_key(2).jwk()]));
    wrap_as(&node, &spare_key(2).sign(&idp.claims(ANN))).field("wrapped_key");

    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                for _ in 0..15 {
                    let header = json!({"alg": "RS256", "kid": fastrand::u64(..).to_string()});
                    assert_eq!(
                        wrap_as(&node, &idp.key.sign_with_header(&header, &idp.claims(ANN))).status,
                        401
                    );
                }
            });
        }
    });
    // One at the start, two on demand, and then one in ten seconds.
    assert!(idp.site.hits(KEYS) as u64 <= 4 + started.elapsed().as_secs() / 10, "{}", idp.site.hits(KEYS));
}

#[test]
fn a_withdrawn_key_ends_even_the_tokens_that_were_accepted_before() {
    let node = with_sections("[key_sets]\nrefresh = '200ms'");
    let token = node.sign_in(ANN);
    (0..2).for_each(|_| drop(wrap_as(&node, &token).field("wrapped_key")));
    publish(&node, json!([spare_key(2).jwk()]));
    node.refused(&await_status(401, || wrap_as(&node, &token)), 401, "unknown_signing_key");
}

#[test]
fn the_last_good_set_serves_through_an_outage() {
    let node = with_sections("[key_sets]\nrefresh = '200ms'");
    await_ready(&node);
    for broken in [Page::new(500, ""), Page::new(200, "<html>"), Page::new(200, " ".repeat(2 << 20))] {
        let site = &node.issuers.idp.site;
        site.put(KEYS, broken);
        let before = site.hits(KEYS);
        eventually("two more fetches", || (site.hits(KEYS) > before + 1).then_some(()));
        node.wrap(ANN, FILE).field("wrapped_key");
    }
    assert_eq!(node.events_of("dependency.failed").len(), 1);
}

#[test]
fn a_set_that_is_too_old_serves_nobody_until_it_is_fetched_again() {
    let node = with_sections("[key_sets]\nrefresh = '200ms'\nmax_age = '2s'");
    let token = node.sign_in(ANN);
    await_status(200, || wrap_as(&node, &token));
    node.issuers.idp.site.put(KEYS, Page::new(500, ""));
    node.refused(&await_status(503, || wrap_as(&node, &token)), 503, "key_set_unavailable");
    assert_eq!(node.admin("/readyz").status, 503);

    publish(&node, json!([node.issuers.idp.key.jwk()]));
    await_status(200, || wrap_as(&node, &token));
    node.await_event("dependency.restored");
}

#[test]
fn keys_belong_to_their_issuer() {
    let partner = second_idp();
    let node = with_sections(&partner.config());
    let (staff, google) = (&node.issuers.idp, &node.issuers.google);
    let crossed = [
        json!({"authentication": partner.key.sign(&staff.claims(ANN))}),
        json!({"authentication": google.key.sign(&staff.claims(ANN))}),
        json!({"authorization": staff.key.sign(&node.claims(ANN, "writer", FILE))}),
    ];
    crossed
        .into_iter()
        .for_each(|tokens| drop(node.refused(&wrap_sending(&node, tokens), 401, "unknown_signing_key")));
}

#[test]
fn the_operator_sees_both_issuers_and_the_caller_neither() {
    let node = plain();
    let (configured, sent) = (node.issuers.idp.site.url(), "https://sts.example.com/v1/");
    let reply = wrap_with(&node, json!({"iss": sent}), json!({}));
    let detail = node.refused(&reply, 401, "untrusted_issuer")["detail"].to_string();
    for text in [detail, node.log()] {
        assert!(text.contains(configured) && text.contains(sent), "{text}");
    }
    assert!(!reply.body.to_string().contains(configured));
}

#[test]
fn a_set_is_read_from_a_file_as_windows_saves_it() {
    let mut node = Node::prepare(Setup { idp: "jwks = 'idp.json'", ..Setup::default() });
    let text = format!("\u{feff}{:#}", json!({"keys": [node.issuers.idp.key.jwk()]})).replace('\n', "\r\n");
    fs::write(node.path("idp.json"), text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        .unwrap();
    node.launch();
    node.wrap(ANN, FILE).field("wrapped_key");
    assert_eq!(node.issuers.idp.site.hits(KEYS), 0);
}

#[test]
fn a_set_comes_over_https_only_from_a_trusted_certificate() {
    let mut node = Node::prepare(Setup::default());
    write_certificate(node.dir());
    let tls =
        serde_json::from_value(json!({"cert": node.path("tls.crt"), "key": node.path("tls.key")})).unwrap();
    let site = Site::start_with(Security::Tls(Certificate::load(&tls).unwrap())).unwrap();
    site.put(KEYS, Page::new(200, json!({"keys": [node.issuers.idp.key.jwk()]})));
    let idp = &format!("jwks = '{}{KEYS}'", site.url());

    node.configure(Setup { idp, ..Setup::default() });
    node.launch();
    node.refused(&node.wrap(ANN, FILE), 503, "key_set_unavailable");
    node.configure(Setup { idp, sections: "[outbound]\nca = 'tls.crt'", ..Setup::default() });
    node.restart();
    node.wrap(ANN, FILE).field("wrapped_key");
}

#[test]
fn a_discovery_document_for_another_issuer_is_not_followed() {
    let mut node = Node::prepare(Setup::default());
    let site = &node.issuers.idp.site;
    let document =
        json!({"issuer": "https://other.example.com", "jwks_uri": format!("{}{KEYS}", site.url())});
    site.put("/.well-known/openid-configuration", Page::new(200, document));
    node.launch();
    assert!(node.await_event("dependency.failed")["detail"].to_string().contains("other.example.com"));
    assert_eq!(node.issuers.idp.site.hits(KEYS), 0);
}

#[test]
fn a_key_is_used_however_its_serialiser_wrote_it() {
    let mut node = Node::prepare(Setup::default());
    let issuers = node.issuers.clone();
    let idp = &issuers.idp;
    let modulus = URL_SAFE_NO_PAD.decode(idp.key.jwk()["n"].as_str().unwrap()).unwrap();
    let signed = b64([&[0], &modulus[..]].concat());
    let spellings = [
        json!({"key_ops": [], "x5c": [], "oth": null}),
        json!({"crv": null, "x": null, "y": null, "d": null, "alg": null, "key_ops": null, "x5t": null}),
        json!({"use": "", "alg": "", "x5t": ""}),
        json!({"use": "SIG", "key_ops": ["sign"]}),
        json!({"key_ops": "verify", "x5c": "not base64"}),
        json!({"n": format!("{}\r\n{}", &signed[..64], &signed[64..])}),
    ];
    let keys = spellings.iter().enumerate().map(|(kid, members)| {
        let mut jwk = changed(idp.key.jwk(), &json!({"kid": kid}));
        jwk.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
        jwk
    });
    publish(&node, keys.collect());
    node.launch();
    for (kid, members) in spellings.iter().enumerate() {
        let token =
            idp.key.sign_with_header(&json!({"alg": "RS256", "kid": kid.to_string()}), &idp.claims(ANN));
        assert_eq!(wrap_as(&node, &token).status, 200, "{members}");
    }
}

#[test]
fn a_key_that_is_only_a_certificate_is_found_by_any_of_its_names() {
    let mut node = Node::prepare(Setup::default());
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap();
    let certificate = rcgen::CertificateParams::default().self_signed(&key).unwrap();
    // More keys than are tried for a token that names none.
    let mut keys: Vec<_> = (0..20).map(|kid| changed(spare_key(2).jwk(), &json!({"kid": kid}))).collect();
    keys.push(json!({"kty": "RSA", "kid": "mine", "x5c": [b64(certificate.der())]}));
    publish(&node, json!(keys));
    node.launch();
    let wrap = |names: Value| {
        let header = changed(json!({"alg": "RS256"}), &names);
        let parts = [header, node.issuers.idp.claims(ANN)];
        let message = parts.map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        wrap_as(
            &node,
            &format!("{message}.{}", URL_SAFE_NO_PAD.encode(key.sign(message.as_bytes()).unwrap())),
        )
    };
    let [sha1, sha256] = [&SHA1_FOR_LEGACY_USE_ONLY, &SHA256].map(|hash| digest(hash, certificate.der()));
    for names in [
        json!({"kid": "mine"}),
        json!({"kid": URL_SAFE_NO_PAD.encode(sha1)}),
        json!({"kid": "", "x5t": URL_SAFE_NO_PAD.encode(sha1)}),
        json!({"x5t": b64(sha1)}),
        json!({"x5t": aws_lc_rs::test::to_hex(sha1)}),
        json!({"x5t#S256": URL_SAFE_NO_PAD.encode(sha256)}),
    ] {
        assert_eq!(node.decision(&wrap(names.clone()))["authentication_kid"], "mine", "{names}");
    }
    assert_detail(&node.refused(&wrap(json!({})), 401, "bad_signature"), "only 16 of 21 were tried");
}

#[test]
fn a_new_key_under_the_old_kid_works_at_once_and_a_skipped_one_is_explained() {
    let node = plain();
    let idp = &node.issuers.idp;
    node.wrap(ANN, FILE).field("wrapped_key");
    let unsupported = changed(spare_key(3).jwk(), &json!({"alg": "RS1"}));
    publish(&node, json!([changed(spare_key(2).jwk(), &json!({"kid": idp.key.id()})), unsupported]));
    let token =
        spare_key(2).sign_with_header(&json!({"alg": "RS256", "kid": idp.key.id()}), &idp.claims(ANN));
    wrap_as(&node, &token).field("wrapped_key");
    node.refused(&node.wrap(ANN, FILE), 401, "bad_signature");

    let event =
        node.refused(&wrap_as(&node, &spare_key(3).sign(&idp.claims(ANN))), 401, "unknown_signing_key");
    assert_detail(&event, "is skipped: its `alg` is \"RS1\"");
    eventually("the warning", || node.log().find("is skipped"));
}

#[test]
fn a_node_whose_idp_has_no_keys_is_not_ready() {
    let node = with_sections("[key_sets]\nrefresh = '200ms'");
    await_ready(&node);
    publish(&node, json!([]));
    node.await_event("dependency.failed");
    assert_eq!(node.admin("/readyz").status, 503);
    assert_detail(&node.refused(&node.wrap(ANN, FILE), 503, "key_set_unavailable"), "has no key");
}
