//! Several IdPs, guests and administrators.

use std::process::Command;

use keytrail_standin::IdentityProvider;
use keytrail_tests::*;
use serde_json::json;

use crate::support::*;

#[test]
fn a_partners_idp_signs_in_its_own_domain_only() {
    let (partner, colleague) = (second_idp(), "kim@partner.example.com");
    let node = with_sections(&format!("{}domains = ['Partner.example.com']", partner.config()));
    let wrap = |claims, email: &str| {
        let token = partner.key.sign(&changed(partner.claims(colleague), &claims));
        node.post(
            "wrap",
            &changed(wrap_body(&node, json!({}), json!({"email": email})), &json!({"authentication": token})),
        )
    };
    wrap(json!({}), colleague).field("wrapped_key");
    for claims in [json!({"email": ANN}), json!({"google_email": ANN})] {
        node.refused(&wrap(claims, ANN), 403, "domain_not_permitted");
    }
    let event = node.refused(&export(&node, &partner.sign_in(ADMIN), "AAAA"), 403, "domain_not_permitted");
    assert_eq!((&event["email"], &event["claimed"]["email"]), (&json!(null), &json!(ADMIN)));
    let warning = |idp: &IdentityProvider| format!("the IdP {} can sign in anybody", idp.site.url());
    eventually("the warning", || node.log().find(&warning(&node.issuers.idp)));
    assert!(!node.log().contains(&warning(&partner)));
}

#[test]
fn guests_and_the_guests_idp_go_together_only() {
    let (guests, visitor) = (second_idp(), "visitor@other.example.com");
    let node = with_sections(&format!("{}guests = true", guests.config()));
    let wrap = |token: String, claims| {
        node.post("wrap", &changed(wrap_body(&node, json!({}), claims), &json!({"authentication": token})))
    };
    for (claim, kind) in [("email_type", "customer-idp"), ("email_verification_type", "google-visitor")] {
        let claims = json!({"email": visitor, claim: kind});
        let reply = wrap(guests.sign_in(visitor), claims.clone());
        assert_has(
            &node.decision(&reply),
            json!({"outcome": "allowed", "email": visitor, "email_type": kind}),
        );
        node.refused(&wrap(node.sign_in(visitor), claims), 403, "guest_not_permitted");
    }
    node.refused(&wrap(guests.sign_in(ANN), json!({})), 403, "guest_not_permitted");
    node.refused(
        &wrap(guests.sign_in(visitor), json!({"email": visitor, "email_type": "novel"})),
        403,
        "guest_not_permitted",
    );

    // A guest's own token for Google must not let the guests' IdP put a colleague's name on a refusal.
    let event = node.refused(
        &wrap(guests.sign_in(ANN), json!({"email": visitor, "email_type": "customer-idp"})),
        403,
        "user_mismatch",
    );
    assert_eq!((&event["email"], &event["claimed"]["email"]), (&json!(visitor), &json!(ANN)));
}

#[test]
fn an_outsider_with_a_google_account_is_a_guest_and_staff_and_partners_never_are() {
    let guests = second_idp();
    let partner = IdentityProvider::start(spare_key(3)).unwrap();
    let sections =
        &format!("{}guests = true\n{}domains = ['partner.example.com']", guests.config(), partner.config());
    let top = "policy = 'policy'\nowner_domains = ['owner.example.com']";
    let mut node = Node::prepare(Setup { top, idp: "domains = ['Example.com']", sections, tls: false });
    std::fs::write(node.path("policy"), r#"reject if guest(true), perimeter("staff");"#).unwrap();
    node.launch();
    let wrap = |node: &Node, email: &str, claims| {
        let body = wrap_body(node, json!({}), changed(json!({"email": email}), &claims));
        node.post("wrap", &changed(body, &json!({"authentication": guests.sign_in(email)})))
    };
    let outsider = "outsider@other.example.com";
    for kind in [json!("google"), json!(""), json!("customer-idp"), json!("google-visitor")] {
        let served = node.decision(&wrap(&node, outsider, json!({"email_type": kind})));
        assert_has(&served, json!({"outcome": "allowed", "email": outsider, "guest": true}));
        let inside = wrap(&node, outsider, json!({"email_type": kind, "perimeter_id": "staff"}));
        node.refused(&inside, 403, "policy_refused");
        for insider in [ANN, "kim@partner.example.com", "kim@owner.example.com"] {
            let event =
                node.refused(&wrap(&node, insider, json!({"email_type": kind})), 403, "guest_not_permitted");
            assert_detail(&event, "is a staff or partner domain");
        }
    }
    // The cause is Google's token, and not the guest's standing.
    node.refused(&wrap(&node, outsider, json!({"exp": 1})), 401, "token_expired");

    node.configure(Setup { sections, ..Setup::default() });
    node.restart();
    assert_detail(&node.refused(&wrap(&node, outsider, json!({})), 403, "guest_not_permitted"), "`domains`");
}

#[test]
fn an_administrator_is_one_only_at_the_idp_that_lists_them_and_by_default_nobody_is() {
    let other = second_idp();
    let mut node = with_sections(&other.config());
    let blob = node.wrap(ANN, FILE).field("wrapped_key");
    let exported = export(&node, &node.sign_in("eDiscovery@example.com"), &blob);
    assert_eq!(exported.field("key"), DEK);
    assert_has(&node.decision(&exported), json!({"email": ADMIN, "resource_name": FILE, "role": null}));
    node.refused(&export(&node, &other.sign_in(ADMIN), &blob), 403, "not_admin");

    let by_old_name = |email, name: &str| {
        node.post(
            "takeout_unwrap",
            &json!({"authentication": node.sign_in(email), "resource_name": name, "wrapped_key": blob}),
        )
    };
    assert_eq!(by_old_name(ADMIN, FILE).field("key"), DEK);
    node.refused(&by_old_name(ANN, FILE), 403, "not_admin");
    node.refused(&by_old_name(ADMIN, "another"), 403, "resource_mismatch");

    node.configure(Setup { idp: "# no admins", ..Setup::default() });
    node.restart();
    node.refused(&export(&node, &node.sign_in(ADMIN), &blob), 403, "not_admin");
}

#[test]
fn googles_own_client_does_its_round_trip() {
    const SCRIPT: &str = "
import base64, sys
from drive_cse_upload._cse_kacls_client import CseKaclsClient
url, token, name, key = sys.argv[1:]
client = CseKaclsClient()
wrapped = client.privileged_wrap(key, name, token, url)
print(wrapped, client.privileged_unwrap(wrapped, name, token, url + '/'), client.resource_key_hash(base64.b64decode(key), name))";
    let node = plain();
    let mut python = Command::new(tool("google-client/bin/python"));
    python.args(["-c", SCRIPT, &node.url, &node.sign_in(ADMIN), FILE, DEK]).env("no_proxy", "127.0.0.1");
    let printed = Output::of(&mut python).ok();
    let [wrapped, unwrapped, hash] = printed.split_whitespace().collect::<Vec<_>>()[..] else {
        panic!("{printed}")
    };
    assert_eq!((unwrapped, &*node.unwrap(ANN, FILE, wrapped).field("key")), (DEK, DEK));
    let digest = node.post(
        "digest",
        &json!({"authorization": migration_token(&node, "verifier", FILE), "wrapped_key": wrapped}),
    );
    assert_eq!(digest.field("resource_key_hash"), hash);
}
