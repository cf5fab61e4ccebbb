//! A real Keycloak as the IdP, set up as docs/identity-providers.md says.

#![allow(clippy::unwrap_used, clippy::panic)]

use std::fs;
use std::process::Command;

use keytrail_testbed::{Port, Scratch, Service};
use keytrail_tests::*;
use reqwest::Method;
use reqwest::blocking::Client;
use serde_json::{Value, json};

const CLIENT: &str = "cse-web";
const PASSWORD: &str = "only-for-tests";
const CONTRACTOR: &str = "contractor@example.com";

struct Keycloak {
    http: Client,
    port: Port,
    _process: Service,
    _scratch: Scratch,
}

impl Keycloak {
    fn start() -> Self {
        let home = tool("keycloak");
        let port = Port::reserve();
        let scratch = Scratch::create();
        // Not through kc.sh, which would leave Java running when it is killed.
        let mut java = Command::new("java");
        java.args(["-Xmx512m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"])
            .arg(format!("-Dkc.home.dir={}", home.display()))
            .arg(format!("-Djava.io.tmpdir={}", scratch.path().display()))
            .arg("-Djava.util.logging.manager=org.jboss.logmanager.LogManager")
            .arg("-Djava.util.concurrent.ForkJoinPool.common.threadFactory=io.quarkus.bootstrap.forkjoin.QuarkusForkJoinWorkerThreadFactory")
            .arg("-cp")
            .arg(home.join("lib/quarkus-run.jar"))
            .args(["io.quarkus.bootstrap.runner.QuarkusEntryPoint", "start", "--optimized", "--cache=local"])
            .args(["--http-enabled=true", "--http-host=127.0.0.1", &format!("--http-port={}", port.number())])
            .arg(format!("--hostname=http://{port}"))
            .args(["--bootstrap-admin-username=admin", &format!("--bootstrap-admin-password={PASSWORD}")]);
        let mut process = Service::start(&java, &scratch.path().join("output"));
        let http = Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        eventually("Keycloak to start", || {
            assert!(!process.has_ended(), "Keycloak did not start:\n{}", process.output());
            http.get(format!("http://{port}/realms/master")).send().ok()?.error_for_status().ok()
        });
        Self { http, port, _process: process, _scratch: scratch }
    }

    /// The token endpoint's answer for a user's password.
    fn sign_in(&self, realm: &str, client: &str, user: &str) -> Value {
        let url = format!("http://{}/realms/{realm}/protocol/openid-connect/token", self.port);
        let form = format!(
            "grant_type=password&scope=openid&client_id={client}&username={user}&password={PASSWORD}"
        );
        let request = self.http.post(url).header("content-type", "application/x-www-form-urlencoded");
        let reply = Reply::to(request.body(form)).unwrap();
        assert_eq!(reply.status, 200, "{}", reply.body);
        reply.body
    }

    /// Calls the admin API under `/admin/realms`, and gives the path of what it made.
    fn admin(&self, method: Method, path: &str, body: &Value) -> String {
        let base = format!("http://{}/admin/realms", self.port);
        let session = self.sign_in("master", "admin-cli", "admin");
        let request = self.http.request(method, format!("{base}{path}"));
        let reply =
            Reply::to(request.bearer_auth(session["access_token"].as_str().unwrap()).json(body)).unwrap();
        assert!(reply.status < 300, "{path}: {reply:?}");
        reply.header("location").unwrap_or_default().replace(&base, "")
    }
}

fn realm() -> Value {
    let groups = json!({
        "name": "groups", "protocol": "openid-connect", "protocolMapper": "oidc-group-membership-mapper",
        "config": {"claim.name": "groups", "full.path": "false", "id.token.claim": "true"},
    });
    let our_audience = json!({
        "name": "audience", "protocol": "openid-connect", "protocolMapper": "oidc-audience-mapper",
        "config": {"included.client.audience": CLIENT, "id.token.claim": "true"},
    });
    let client = |id: &str, algorithm: &str, mapper: &Value| {
        json!({
            "clientId": id, "publicClient": true, "directAccessGrantsEnabled": true, "protocolMappers": [mapper],
            "attributes": {"id.token.signed.response.alg": algorithm},
        })
    };
    let user = |name: &str, group: &str| {
        json!({
            "username": name, "email": format!("{name}@example.com"), "firstName": name, "lastName": "Example",
            "enabled": true, "groups": [group], "credentials": [{"type": "password", "value": PASSWORD}],
        })
    };
    json!({
        "realm": "example", "enabled": true,
        "groups": [{"name": "staff"}, {"name": "contractors"}],
        "users": [user("ann", "staff"), user("contractor", "contractors")],
        "clients": [
            client(CLIENT, "RS256", &groups), client("ps256", "PS256", &groups), client("es512", "ES512", &groups),
            client("eddsa", "EdDSA", &groups), client("hs256", "HS256", &groups),
            client("wiki", "RS256", &our_audience),
        ],
    })
}

/// One test, as Keycloak is slow to start and the steps change its keys.
#[test]
fn its_users_sign_in_through_discovery_rotation_and_withdrawal() {
    let keycloak = Keycloak::start();
    keycloak.admin(Method::POST, "", &realm());
    let id_token = |client, user| keycloak.sign_in("example", client, user)["id_token"].clone();
    // Keycloak makes the key for an algorithm when it first needs one.
    let by_algorithm = [CLIENT, "ps256", "es512", "eddsa"].map(|client| id_token(client, "ann"));

    let issuer = format!("http://{}/realms/example", keycloak.port);
    let sections = &format!(
        "[[idp]]\nissuer = '{issuer}'\naudiences = ['{CLIENT}', 'ps256', 'es512', 'eddsa', 'hs256']\n\
         claims = ['groups']\n[key_sets]\nrefresh = '1s'"
    );
    let mut node = Node::prepare(Setup { top: "policy = 'policy'", sections, ..Setup::default() });
    fs::write(node.path("policy"), r#"reject if claim("groups", "contractors");"#).unwrap();
    assert!(node.run(&["doctor"]).ok().contains(&format!("{issuer} has usable keys")));
    node.launch();
    let wrap = |email, token: &Value| {
        node.post("wrap", &node.body(email, "writer", FILE, &json!({"authentication": token, "key": DEK})))
    };

    for token in &by_algorithm {
        let event = node.decision(&wrap(ANN, token));
        assert_eq!(
            (&event["outcome"], &event["claims"]["groups"]),
            (&json!("allowed"), &json!(["staff"])),
            "{event}"
        );
        assert!(event["sub"].is_string());
    }
    node.refused(&wrap(CONTRACTOR, &id_token(CLIENT, "contractor")), 403, "policy_refused");
    node.refused(&wrap(ANN, &id_token("hs256", "ann")), 401, "bad_signature");
    let event = node.refused(&wrap(ANN, &id_token("wiki", "ann")), 401, "wrong_audience");
    assert!(event["detail"].to_string().contains("azp"), "{event}");

    let new_key = json!({
        "name": "next", "providerId": "rsa-generated", "providerType": "org.keycloak.keys.KeyProvider",
        "config": {"priority": ["1000"]},
    });
    let new_key = keycloak.admin(Method::POST, "/example/components", &new_key);
    let token = id_token(CLIENT, "ann");
    let event = node.decision(&wrap(ANN, &token));
    assert_eq!(event["outcome"], "allowed", "{event}");
    let kid = &event["authentication_kid"];
    assert_eq!(&node.await_event("key_set.changed")["added"][0]["kid"], kid);

    keycloak.admin(Method::DELETE, &new_key, &json!({}));
    let refused =
        eventually("the withdrawal", || Some(wrap(ANN, &token)).filter(|reply| reply.status != 200));
    node.refused(&refused, 401, "unknown_signing_key");
    assert_eq!(&node.await_event("key_set.changed")["removed"][0]["kid"], kid);
    wrap(ANN, &by_algorithm[0]).field("wrapped_key");
}
