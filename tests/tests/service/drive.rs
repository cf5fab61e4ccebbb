//! `wrap` and `unwrap`: each check that Google requires.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use keytrail_standin::App;
use keytrail_tests::*;
use serde_json::json;

use crate::support::*;

#[test]
fn tokens_in_every_shape_that_is_seen_in_the_field_are_accepted() {
    let node = Node::start(Setup { top: "owner_domains = ['example.com']", ..Setup::default() });
    let shouted_url = format!("{}//", node.url.replace("http", "HTTP"));
    let cases = [
        (json!({"iat": now() + 30, "nbf": now() + 30}), json!({"iat": now() + 30})),
        (json!({"exp": now() - 20}), json!({"exp": (now() + 60).to_string(), "iat": now().to_string()})),
        (json!({"aud": ["another", "workspace-web"]}), json!({"aud": ["cse-authorization"]})),
        (json!({"email": "ANN@Example.com", "iat": null}), json!({"email": "Ann@example.COM"})),
        (
            json!({"email": "a.smith@corp.example.com", "google_email": ANN}),
            json!({"email_type": null, "perimeter_id": null}),
        ),
        (
            json!({"later": {"a": [1]}}),
            json!({"later": true, "kacls_url": shouted_url, "kacls_owner_domain": "Example.com"}),
        ),
        (json!({}), json!({"role": "upgrader", "iss": App::Calendar.issuer()})),
        (
            json!({}),
            json!({"delegated_to": "room@example.com", "iss": App::Meet.issuer(), "resource_name": "r".repeat(128)}),
        ),
    ];
    for (sign_in, authorization) in cases {
        let reply = wrap_with(&node, sign_in, authorization.clone());
        assert_eq!(reply.status, 200, "{authorization}: {}", reply.body);
        assert_has(
            &node.decision(&reply),
            json!({"email": ANN, "delegated_to": authorization["delegated_to"], "delegated": null}),
        );
    }
}

#[test]
fn each_check_refuses_with_its_own_cause() {
    let node = Node::start(Setup { top: "owner_domains = ['example.com']", ..Setup::default() });
    let for_either_token = [
        (json!({"aud": "another"}), "wrong_audience"),
        (json!({"aud": null}), "wrong_audience"),
        (json!({"iss": "https://other.example.com"}), "untrusted_issuer"),
        (json!({"exp": now() - 120}), "token_expired"),
        (json!({"exp": null}), "token_malformed"),
        (json!({"exp": "never"}), "token_malformed"),
        (json!({"iat": now() + 600}), "token_not_yet_valid"),
        (json!({"nbf": now() + 600}), "token_not_yet_valid"),
        (json!({"email": null}), "token_malformed"),
    ];
    for (change, cause) in for_either_token {
        node.refused(&wrap_with(&node, change.clone(), json!({})), 401, cause);
        node.refused(&wrap_with(&node, json!({}), change), 401, cause);
    }
    let for_googles = [
        (json!({"email": BOB}), 403, "user_mismatch"),
        (json!({"email_type": "google-visitor"}), 403, "guest_not_permitted"),
        (json!({"email_verification_type": "customer-idp"}), 403, "guest_not_permitted"),
        (json!({"email_type": "novel"}), 403, "guest_not_permitted"),
        (json!({"role": null}), 403, "role_not_permitted"),
        (json!({"kacls_url": "https://relay.example.com/v1"}), 403, "wrong_kacls_url"),
        (json!({"kacls_url": null}), 403, "wrong_kacls_url"),
        (json!({"kacls_owner_domain": "other.example.com"}), 403, "wrong_owner_domain"),
        (json!({"resource_name": null}), 400, "malformed_request"),
        (json!({"resource_name": "r".repeat(129)}), 400, "malformed_request"),
        (json!({"perimeter_id": "p".repeat(129)}), 400, "malformed_request"),
    ];
    for (change, status, cause) in for_googles {
        assert_eq!(node.refused(&wrap_with(&node, json!({}), change), status, cause)["email"], ANN);
    }
    let event =
        node.refused(&wrap_with(&node, json!({"google_email": BOB}), json!({})), 403, "user_mismatch");
    assert_has(&event, json!({"email": BOB, "authorized_email": ANN}));
}

#[test]
fn gmail_wraps_keys_for_its_long_names_under_either_issuer() {
    let node = plain();
    node.wrap(ANN, FILE).field("wrapped_key");
    assert_eq!(node.issuers.google.site.hits(&App::SendToAnyone.key_set_path()), 0);
    for (app, length) in [(App::SendToAnyone, 170), (App::Gmail, 512)] {
        let name = "r".repeat(length);
        let claims = json!({"iss": app.issuer(), "resource_name": name, "email_type": ""});
        let wrapped = wrap_with(&node, json!({}), claims.clone());
        assert_has(&node.decision(&wrapped), json!({"app": "gmail", "email_type": null}));
        let blob = json!({"wrapped_key": wrapped.field("wrapped_key"), "resource_name": name});
        let unwrap = changed(wrap_body(&node, json!({}), claims), &blob);
        assert_eq!(node.post("unwrap", &unwrap).field("key"), DEK);
        let export = changed(blob, &json!({"authentication": node.sign_in(ADMIN)}));
        assert_eq!(node.post("privilegedunwrap", &export).field("key"), DEK);
    }
    let too_long = json!({"iss": App::Gmail.issuer(), "resource_name": "r".repeat(513)});
    node.refused(&wrap_with(&node, json!({}), too_long), 400, "malformed_request");
}

#[test]
fn addresses_that_only_unicode_folding_makes_equal_are_different_people() {
    let node = plain();
    for (one, other) in [("\u{212a}im@example.com", "kim@example.com"), ("É@example.com", "é@example.com")]
    {
        node.refused(&wrap_with(&node, json!({"email": one}), json!({"email": other})), 403, "user_mismatch");
    }
}

#[test]
fn a_forged_token_frames_nobody() {
    let node = plain();
    let (idp, claims) = (&node.issuers.idp, node.claims(BOB, "writer", FILE));
    let forge = |alg: &str, key: &keytrail_standin::SigningKey, claims| {
        spare_key(2).sign_with_header(&json!({"alg": alg, "kid": key.id()}), claims)
    };
    let sign_in = idp.claims(BOB);
    for alg in ["RS256", "none", "HS256", "ES256"] {
        let tokens = json!({"authentication": forge(alg, &idp.key, &sign_in), "authorization": forge(alg, &node.issuers.google.key, &claims)});
        let event = node.refused(&wrap_sending(&node, tokens), 401, "bad_signature");
        assert_has(&event, json!({"email": null, "role": null, "resource_name": null, "app": null}));
        assert_has(&event["claimed"], json!({"email": BOB, "role": "writer", "resource_name": FILE}));
    }
    let event = node.refused(
        &wrap_sending(&node, json!({"authentication": forge("RS256", &idp.key, &sign_in)})),
        401,
        "bad_signature",
    );
    assert_eq!((&event["email"], &event["claimed"]["email"]), (&json!(ANN), &json!(BOB)));

    let critical = idp.key.sign_with_header(&json!({"alg": "RS256", "crit": ["x"]}), &idp.claims(ANN));
    node.refused(&wrap_sending(&node, json!({"authentication": critical})), 401, "bad_signature");
    for garbage in ["", "a.b", "a.b.c.d.e", &"a".repeat(20_000)] {
        node.refused(&wrap_sending(&node, json!({"authentication": garbage})), 401, "token_malformed");
    }
}

#[test]
fn keys_of_any_allowed_length_and_spelling_come_back() {
    let node = plain();
    for length in [1, 16, 34, 128] {
        let key = vec![0xfb; length];
        let blob = wrap_sending(&node, json!({"key": URL_SAFE_NO_PAD.encode(&key)})).field("wrapped_key");
        assert!(blob.len() <= 1000);
        assert_eq!(node.unwrap(BOB, FILE, &URL_SAFE_NO_PAD.encode(bytes(&blob))).field("key"), b64(key));
    }
    for key in [json!(b64([0; 129])), json!(""), json!("not base64!"), json!(7), json!(null)] {
        let event = node.refused(&wrap_sending(&node, json!({"key": key})), 400, "malformed_request");
        assert_has(&event, json!({"email": ANN, "resource_name": FILE}));
    }
    node.refused(&wrap_sending(&node, json!({"authorization": null})), 400, "malformed_request");
}

#[test]
fn a_blob_opens_only_whole_and_here_and_in_any_perimeter() {
    let node = plain();
    let blob = wrap_with(&node, json!({}), json!({"perimeter_id": "eu"})).field("wrapped_key");
    let opened = node.unwrap(ANN, FILE, &blob);
    assert_eq!(
        (opened.field("key"), &node.decision(&opened)["sealed_perimeter_id"]),
        (DEK.into(), &json!("eu"))
    );

    let mut flipped = bytes(&blob);
    flipped[50] ^= 1;
    for bad in [b64(flipped), b64(&bytes(&blob)[..20]), plain().wrap(ANN, FILE).field("wrapped_key")] {
        node.refused(&node.unwrap(ANN, FILE, &bad), 400, "blob_invalid");
    }
}

#[test]
fn a_reason_is_kept_as_text_and_cut_instead_of_refused() {
    let node = plain();
    let hostile = "{client:'drive'}\n\"}\u{1b}[2J";
    assert_eq!(node.decision(&wrap_sending(&node, json!({"reason": hostile})))["reason"], hostile);
    let event = node.decision(&wrap_sending(&node, json!({"reason": "é".repeat(9000)})));
    assert_has(&event, json!({"outcome": "allowed", "reason": "é".repeat(512), "truncated": true}));
}
