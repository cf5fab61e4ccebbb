//! Whom an event names, and on whose word.

use keytrail_tests::*;
use serde_json::json;

use crate::support::*;

#[test]
fn the_account_behind_a_google_email_is_recorded_and_can_be_blocked() {
    let node = plain();
    let idp = &node.issuers.idp;
    let blob = node.wrap(ANN, FILE).field("wrapped_key");
    let mapped = |email| {
        idp.key
            .sign(&changed(idp.claims(BOB), &json!({"sub": "00u1", "email": email, "google_email": ADMIN})))
    };
    let account = json!({"outcome": "allowed", "email": ADMIN, "sub": "00u1", "idp_emails": [BOB]});
    assert_has(&node.decision(&export(&node, &mapped(json!("Bob@example.com")), &blob)), account.clone());

    let for_room = wrap_body(&node, json!({}), json!({"email": ADMIN, "delegated_to": "room@example.com"}));
    let call =
        |method, token| node.post(method, &changed(for_room.clone(), &json!({"authentication": token})));
    let delegated = call("delegate", mapped(json!(BOB))).field("delegated_authentication");
    assert_has(&node.decision(&call("wrap", delegated.clone())), account);

    as_operator(&node, &mint(&node, "responder", "soc"), &format!("block --user {BOB}")).ok();
    for email in [json!(BOB), json!([ANN, BOB])] {
        node.refused(&export(&node, &mapped(email), &blob), 403, "blocked");
    }
    node.refused(&call("wrap", delegated), 403, "blocked");
    export(&node, &node.sign_in(ADMIN), &blob).field("key");
}

#[test]
fn a_token_that_is_stale_or_for_another_service_names_nobody() {
    let node = plain();
    let years_ago = json!({"iat": now() - 100_000_000, "exp": now() - 99_996_400});
    let elsewhere = json!({"kacls_url": "https://other.example.com/v1"});
    let alone = |claims| {
        let body = changed(wrap_body(&node, json!({}), claims), &json!({"authentication": "x"}));
        node.refused(&node.post("wrap", &body), 401, "token_malformed")
    };
    for claims in [years_ago.clone(), elsewhere.clone(), json!({"kacls_url": null}), json!({"exp": null})] {
        let event = alone(claims);
        assert_has(&event, json!({"email": null, "resource_name": null, "role": null}));
        assert_has(&event["claimed"], json!({"email": ANN, "resource_name": FILE}));
    }
    assert_eq!(alone(json!({"exp": now() - 600}))["email"], ANN);

    let idp = &node.issuers.idp;
    let old_sign_in = idp.key.sign(&changed(idp.claims(ADMIN), &years_ago));
    let event = node.refused(&export(&node, &old_sign_in, "AAAA"), 401, "token_expired");
    assert_eq!((&event["email"], &event["claimed"]["email"]), (&json!(null), &json!(ADMIN)));

    // Beside a valid sign-in, the foreign token still puts no resource on that person's record.
    let event = node.refused(&wrap_with(&node, json!({}), elsewhere), 403, "wrong_kacls_url");
    assert_has(&event, json!({"email": ANN, "resource_name": null}));
}

#[test]
fn a_decision_names_the_keys_that_verified_its_tokens() {
    let node = plain();
    let Issuers { idp, google } = &*node.issuers;
    let unnamed = idp.key.sign_with_header(&json!({"alg": "RS256"}), &idp.claims(ANN));
    // The second use comes from the token cache.
    for _ in 0..2 {
        assert_has(
            &node.decision(&wrap_sending(&node, json!({"authentication": unnamed}))),
            json!({"authentication_kid": idp.key.id(), "authorization_kid": google.key.id()}),
        );
    }
}
