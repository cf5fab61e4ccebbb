//! Tokens, discovery documents and key sets in the shapes that identity providers give them.

use std::fs;

use keytrail_standin::{Page, Site};
use keytrail_tests::*;
use serde_json::{Value, json};

use crate::support::*;

#[test]
fn each_providers_shape_signs_a_user_in() {
    let key = spare_key(2);
    let mut tried = 0;
    for entry in fs::read_dir(repository().join("tests/fixtures/idp")).unwrap() {
        let path = entry.unwrap().path();
        if path.extension().is_none_or(|extension| extension != "json") {
            continue;
        }
        let site = Site::start().unwrap();
        let text = fs::read_to_string(&path)
            .unwrap()
            .replace("$ORIGIN", site.url())
            .replace("\"$NOW\"", &now().to_string())
            .replace("\"$EXP\"", &(now() + 3600).to_string())
            .replace("\"$N\"", &key.jwk()["n"].to_string())
            .replace("\"$OTHER_N\"", &spare_key(3).jwk()["n"].to_string());
        let fixture: Value = serde_json::from_str(&text).unwrap();
        for (page, body) in fixture["pages"].as_object().unwrap() {
            site.put(page, Page::new(200, body));
        }
        let settings: Vec<String> = serde_json::from_value(fixture["settings"].clone()).unwrap();
        let node = with_sections(&format!("[[idp]]\n{}", settings.join("\n")));

        let token = key.sign_with_header(&fixture["header"], &fixture["claims"]);
        let event = node.decision(&wrap_sending(&node, json!({"authentication": token})));
        assert_eq!(event["outcome"], "allowed", "{}: {event}", path.display());
        assert_has(&event, changed(json!({"email": ANN}), &fixture["event"]));
        tried += 1;
    }
    assert_eq!(tried, 8);
}

#[test]
fn an_address_is_read_where_it_is_plain_and_otherwise_the_detail_says_what_the_token_held() {
    let node = plain();
    for claims in [json!({"email": [ANN]}), json!({"email": null, "google_email": [ANN, "Ann@example.com"]})]
    {
        wrap_with(&node, claims, json!({})).field("wrapped_key");
    }
    for (claims, words) in [
        (
            json!({"email": null, "upn": ANN}),
            "`email_claim` under [[idp]] can name one that has an address: upn",
        ),
        (json!({"email": null, "name": "Ann"}), "Its claims are aud, exp, iat, iss, name"),
        (json!({"email": [ANN, BOB]}), "has 2 addresses"),
        (json!({"google_email": ""}), "`google_email` is empty"),
        (json!({"email": {"value": BOB}, "google_email": ANN}), "`email` is withheld, or is not text"),
    ] {
        assert_detail(&node.refused(&wrap_with(&node, claims, json!({})), 401, "token_malformed"), words);
    }
    let encrypted = wrap_sending(&node, json!({"authentication": "a.b.c.d.e"}));
    assert_detail(&node.refused(&encrypted, 401, "token_malformed"), "turn off ID token encryption");
}

#[test]
fn a_token_that_is_too_old_or_was_issued_to_another_client_is_refused() {
    let node = plain();
    let wrap = |node: &Node, claims| wrap_with(node, claims, json!({}));
    wrap(&node, json!({"iat": now() - 86_400, "azp": "workspace-web"})).field("wrapped_key");
    let event = node.refused(&wrap(&node, json!({"iat": now() - 5 * 365 * 86_400})), 401, "token_expired");
    assert_detail(&event, "`max_token_age`");
    for aud in [json!("workspace-web"), json!(["workspace-web", "wiki"])] {
        let event = node.refused(&wrap(&node, json!({"aud": aud, "azp": "wiki"})), 401, "wrong_audience");
        assert_detail(&event, "its azp is \"wiki\"");
    }

    let strict = Node::start(Setup { idp: "max_token_age = '10m'", ..Setup::default() });
    wrap(&strict, json!({"iat": now() - 300})).field("wrapped_key");
    strict.refused(&wrap(&strict, json!({"iat": now() - 900})), 401, "token_expired");
    strict.refused(&wrap(&strict, json!({"iat": null})), 401, "token_malformed");
}

#[test]
fn a_claim_that_is_withheld_or_unreadable_does_not_slip_past_a_rule() {
    let idp = "claims = ['groups', 'teams.name']";
    let mut node = Node::prepare(Setup { top: "policy = 'policy'", idp, ..Setup::default() });
    let policy = r#"reject if perimeter("eu"), claim("groups", "contractors");
                    reject if perimeter("eu"), claim("teams.name", "contractors");"#;
    fs::write(node.path("policy"), policy).unwrap();
    node.launch();
    let wrap =
        |claims: &Value, perimeter| wrap_with(&node, claims.clone(), json!({"perimeter_id": perimeter}));
    for claims in
        [json!({}), json!({"groups": "staff,sales", "teams": [{"name": "sales"}], "hasgroups": false})]
    {
        wrap(&claims, "eu").field("wrapped_key");
    }

    let overage = json!({"_claim_names": {"groups": "src1"}});
    for (claims, unreadable) in [
        (overage.clone(), json!(["groups"])),
        (json!({"hasgroups": true}), json!(["groups"])),
        (json!({"groups": [{"name": "contractors"}]}), json!(["groups"])),
        (json!({"groups": ["staff", {"id": 7}]}), json!(["groups"])),
        (json!({"groups": {"contractors": true}}), json!(["groups"])),
        (json!({"groups": "[\"contractors\"]"}), json!(["groups"])),
        (json!({"groups": "[staff, contractors]"}), json!(["groups"])),
        (json!({"teams": [{"id": 7}]}), json!(["teams.name"])),
        (json!({"teams": "contractors"}), json!(["teams.name"])),
        (json!({"teams": [{"name": "contractors"}]}), json!(null)),
        (json!({"groups": [["contractors"]]}), json!(null)),
        (json!({"groups": "staff; contractors"}), json!(null)),
        (json!({"groups": "staff contractors"}), json!(null)),
        (json!({"groups": "staff\ncontractors"}), json!(null)),
        (json!({"groups": "['contractors']"}), json!(null)),
        (json!({"groups": "{staff,contractors}"}), json!(null)),
        (json!({"groups": "\"staff\",\"contractors\""}), json!(null)),
    ] {
        let event = node.refused(&wrap(&claims, "eu"), 403, "policy_refused");
        assert_eq!(event["unreadable_claims"], unreadable, "{claims}");
        // Outside that perimeter, no value of the claim could matter.
        wrap(&claims, "us").field("wrapped_key");
    }

    let for_room = json!({"delegated_to": "room@example.com"});
    let token = node.post("delegate", &wrap_body(&node, overage, for_room.clone()));
    let body = wrap_body(&node, json!({}), changed(for_room, &json!({"perimeter_id": "eu"})));
    let body = changed(body, &json!({"authentication": token.field("delegated_authentication")}));
    assert_detail(&node.refused(&node.post("wrap", &body), 403, "policy_refused"), "withheld the claims");
    assert!(run(&node, "policy check").stderr.contains("0 would now be refused and 0 now allowed"));
}
