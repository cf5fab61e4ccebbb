//! `gmail wrap-keys`, with keys and certificates from OpenSSL.

use std::fs;

use keytrail_tests::*;
use serde_json::Value;

use crate::pki::{Pki, mail};
use crate::support::*;

const BOTH: &str = "digitalSignature,keyEncipherment";

/// A node, and an authority whose directory has `in/` for the input.
struct Rig {
    node: Node,
    pki: Pki,
}

impl Rig {
    fn start() -> Self {
        let node = Node::start(Setup::default());
        let pki = Pki::create(node.dir());
        pki.sh("mkdir in");
        Self { node, pki }
    }

    fn wrap_keys(&self, flags: &str) -> Output {
        let mut command = self.node.command(["gmail", "wrap-keys", "pki/in", "--out", "out"]);
        Output::of(command.args(flags.split_whitespace()).env("KEYTRAIL_ID_TOKEN", self.node.sign_in(ADMIN)))
    }

    #[track_caller]
    fn succeeds(&self, flags: &str, summary: &str) {
        let output = self.wrap_keys(flags);
        assert!(output.code == Some(0) && output.stderr.contains(summary), "{}", output.stderr);
    }

    /// Demands that `out/{stem}.*` are for `{name}.key`, with the whole chain of `{name}.crt` in order.
    #[track_caller]
    fn has(&self, stem: &str, name: &str) {
        let read =
            |extension| fs::read_to_string(self.node.path(&format!("out/{stem}.{extension}"))).unwrap();
        let [wrap, body] = ["wrap", "json"].map(|it| serde_json::from_str::<Value>(&read(it)).unwrap());
        let chain =
            format!("openssl crl2pkcs7 -nocrl -certfile {name}.crt -certfile ca.crt -certfile root.crt");
        assert_eq!(read("p7pem"), self.pki.sh(&chain));
        assert_eq!(body["pkcs7"], read("p7pem"));
        assert_eq!(
            body["privateKeyMetadata"][0]["kaclsKeyMetadata"]["kaclsData"],
            wrap["wrapped_private_key"]
        );
        assert_eq!(wrap["spki_sha256"], self.key_id(name));
    }

    fn key_id(&self, name: &str) -> String {
        self.pki.sh(&format!("openssl pkey -in {name}.key -pubout -outform DER | sha256sum"))[..64].to_owned()
    }
}

#[test]
fn every_usual_layout_is_enrolled_and_every_file_is_accounted_for() {
    let rig = Rig::start();
    for name in ["a", "b", "c", "d"] {
        rig.pki.issue(name, &mail(&format!("{name}@example.com"), BOTH), 365);
    }
    rig.pki.issue("sign", &mail("e@example.com", "digitalSignature"), 365);
    rig.pki.issue("enc", &mail("e@example.com", "keyEncipherment"), 365);
    rig.pki.sh("cat root.crt ca.crt >chain; echo shared >../shared; echo hello >in/README.txt
        openssl pkcs12 -export -inkey a.key -in a.crt -certfile chain -passout pass:shared -out in/A@Example.com.P12
        openssl pkcs12 -export -legacy -inkey b.key -in b.crt -passout pass:own -out in/b@example.com.pfx
        printf 'own\\r\\n' >in/b@example.com.pass
        cat c.key c.crt >in/c@example.com.key; cp chain in/c@example.com.crt
        mkdir in/d@example.com; cp d.key in/d@example.com/privkey.pem; openssl x509 -in d.crt -outform DER -out in/1042.cer
        cat sign.key enc.key enc.crt sign.crt >in/e@example.com.pem");
    rig.succeeds("--passphrase-file shared --dry-run", "6 would be wrapped");
    assert!(!rig.node.path("out").exists() && rig.node.events_of("decision").is_empty());
    rig.succeeds("--passphrase-file shared", "6 wrapped into out, 0 done before, 0 failed. 1 file ignored.");
    ["a", "b", "c", "d"].into_iter().for_each(|name| rig.has(&format!("{name}@example.com"), name));
    rig.has("e@example.com", "enc");
    rig.has("signing/e@example.com", "sign");
    rig.succeeds("--passphrase-file shared", "0 wrapped into out, 6 done before, 0 failed");
    assert_eq!(rig.node.events_of("decision").len(), 6);
    doctor(&rig.node, "--offline --gmail out").says("ok gmail", "5 users");
    rig.wrap_keys("").fails_with("A@Example.com.P12: it is encrypted, and needs a passphrase");
}

#[test]
fn a_renewal_replaces_the_chain_and_a_new_key_keeps_the_old_one() {
    let rig = Rig::start();
    rig.pki.issue("old", &mail(ANN, BOTH), 10);
    rig.pki.sh(&format!("cat old.key old.crt ca.crt root.crt >in/{ANN}.pem"));
    rig.succeeds("", "1 wrapped");
    doctor(&rig.node, "--offline --gmail out").says("warn gmail", "expires soon");

    // The certificate alone is enough.
    rig.pki.issue("old", &mail(ANN, BOTH), 20);
    rig.pki.sh(&format!("cp old.crt in/{ANN}.pem"));
    rig.succeeds("", "updated the key");
    rig.has(ANN, "old");
    assert_eq!(rig.node.events_of("decision").len(), 1);

    rig.pki.issue("new", &mail(ANN, BOTH), 365);
    rig.pki.sh(&format!("cat new.key new.crt ca.crt root.crt >in/{ANN}.pem"));
    rig.succeeds("", "1 wrapped");
    rig.has(ANN, "new");
    rig.has(&format!("previous/{}/{ANN}", &rig.key_id("old")[..16]), "old");
    rig.pki.sh(&format!("cat old.key old.crt >in/{ANN}.old.pem"));
    rig.succeeds("", "0 wrapped into out, 2 done before");
    rig.has(ANN, "new");
}

#[test]
fn what_gmail_would_refuse_fails_with_its_cause() {
    let rig = Rig::start();
    let whole = format!("cat u.key u.crt ca.crt root.crt >in/{ANN}.pem");
    let self_signed =
        format!("openssl req -x509 -key u.key -subj /CN={ANN} -out in/{ANN}.crt; cp u.key in/{ANN}.key");
    let good = mail(ANN, BOTH);
    for (extensions, days, script, words) in [
        (&mail("bob@example.com", BOTH), 9, &whole, "is for bob@example.com, not for ann@example.com"),
        (&good, -1, &whole, "expired at"),
        (&good.replace("emailProtection", "serverAuth"), 9, &whole, "does not allow mail"),
        (&format!("keyUsage={BOTH}"), 9, &whole, "no email address"),
        (&good, 9, &whole.replace("ca.crt", ""), "issuer \"Issuing\" is in none of the files"),
        (&good, 9, &whole.replace("u.key", ""), "private key of its certificate"),
        (&good, 9, &whole.replace("u.crt", ""), "is for this key"),
        (&good, 9, &whole.replace("u.key", "ca.key"), "needs an RSA key"),
        (&good, 9, &whole.replace(ANN, "ann"), "name it after its user"),
        (&good, 9, &format!("{whole}; touch in/{ANN}.p12"), "holds no key or certificate"),
        (&good, 9, &format!("{whole}; head -n 5 ca.crt >in/{ANN}.crt"), "damaged PEM block"),
        (&good, 9, &"touch in/users.zip".to_owned(), "unpack it"),
        (&good, 9, &self_signed, "is self-signed"),
    ] {
        rig.pki.issue("u", extensions, days);
        rig.pki.sh(&format!("rm -f in/*; {script}"));
        rig.wrap_keys("").fails_with(words);
        assert!(!rig.node.path(&format!("out/{ANN}.wrap")).exists(), "{words}");
    }
    rig.succeeds("--allow-nonconforming", "1 wrapped");
    doctor(&rig.node, "--offline --gmail out").says("FAIL gmail", "is self-signed");

    rig.pki.issue("u", &mail("bob@example.com", "digitalSignature"), 9);
    rig.pki.sh(&format!("rm -r in/* ../out; {whole}"));
    rig.wrap_keys("--allow-nonconforming").fails_with("not for ann@example.com");
    rig.pki.sh(&format!("mv in/{ANN}.pem in/bob@example.com.pem"));
    rig.wrap_keys("").fails_with("no key with a valid certificate for encryption");
}

#[test]
fn no_key_of_several_is_dropped_without_a_word() {
    let rig = Rig::start();
    rig.pki.issue("one", &mail(ANN, BOTH), 9);
    rig.pki.issue("two", &mail(ANN, BOTH), 9);
    let both = rig.pki.sh("cat one.key two.key");
    let body = serde_json::json!({"authentication": rig.node.sign_in(ADMIN), "private_key": both});
    rig.node.refused(&rig.node.post("wrapprivatekey", &body), 400, "malformed_request");

    rig.pki.sh(&format!(
        "for name in one two; do
            openssl pkcs12 -export -inkey $name.key -in $name.crt -name $name -passout pass:sesame -out $name.p12
            keytool -importkeystore -srckeystore $name.p12 -srcstorepass sesame -destkeystore in/{ANN}.p12 \\
                -deststorepass sesame
        done; echo sesame >in/{ANN}.pass"
    ));
    rig.wrap_keys("").fails_with("holds 2 private keys");
}
