//! Gmail's methods, against OpenSSL.

use std::fs;
use std::ops::Range;

use keytrail_tests::*;
use serde_json::{Value, json};

use crate::support::*;

const LETTER: &str = "Content-Type: text/plain\r\n\r\nThe figures are attached.\r\n";

fn read(node: &Node, name: &str) -> Vec<u8> {
    fs::read(node.path(name)).unwrap()
}

/// The elements of a DER file whose line in OpenSSL's listing has `marker`: where each begins, and its content.
fn elements(node: &Node, file: &str, marker: &str) -> Vec<(usize, Range<usize>)> {
    let listing = openssl(node, &format!("asn1parse -inform DER -in {file}"));
    let place = |line: &str| {
        let mut numbers =
            line.split(|c: char| !c.is_ascii_digit()).filter_map(|digits| digits.parse::<usize>().ok());
        let [offset, _depth, header, length] = std::array::from_fn(|_| numbers.next().unwrap());
        (offset, offset + header..offset + header + length)
    };
    listing.lines().filter(|line| line.contains(marker)).map(place).collect()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn a_message_that_openssl_encrypted_is_read_with_the_services_key() {
    let node = plain();
    let mailbox = Mailbox::create(&node, ANN, 2048);
    fs::write(node.path("letter"), LETTER).unwrap();
    openssl(&node, &format!("cms -encrypt -binary -aes256 -in letter -outform DER -out mail.der {ANN}.crt"));
    let (mail, octets) = (read(&node, "mail.der"), elements(&node, "mail.der", "OCTET STRING"));
    let [encrypted_key, iv] = [0, 1].map(|index| &mail[octets[index].1.clone()]);

    let fields =
        json!({"algorithm": "RSA/ECB/PKCS1Padding", "encrypted_data_encryption_key": b64(encrypted_key)});
    let reply = mailbox.call(&node, "privatekeydecrypt", &mailbox.claims(&node, "decrypter"), fields);
    fs::write(node.path("content"), &mail[elements(&node, "mail.der", "cont [ 0 ]").pop().unwrap().1])
        .unwrap();
    let key = hex(&bytes(&reply.field("data_encryption_key")));
    assert_eq!(openssl(&node, &format!("enc -d -aes-256-cbc -K {key} -iv {} -in content", hex(iv))), LETTER);
    let expected = json!({"app": "gmail", "message_id": "<m1@mail.example.com>", "role": "decrypter", "spki_hash": mailbox.spki_hash});
    assert_has(&node.decision(&reply), expected);
}

#[test]
fn a_message_that_the_service_signed_verifies_in_openssl() {
    let node = plain();
    let mailbox = Mailbox::create(&node, ANN, 2048);
    fs::write(node.path("letter"), LETTER).unwrap();
    // OpenSSL lays the message out, and its signature is then wiped.
    openssl(
        &node,
        &format!(
            "cms -sign -binary -nodetach -md sha256 -in letter -signer {ANN}.crt -inkey {ANN}.key -outform DER -out mail.der"
        ),
    );
    let (mut mail, signature) =
        (read(&node, "mail.der"), elements(&node, "mail.der", "OCTET STRING").pop().unwrap().1);
    let (start, attributes) = elements(&node, "mail.der", "cont [ 0 ]").pop().unwrap();
    fs::write(node.path("attributes"), [&[0x31], &mail[start + 1..attributes.end]].concat()).unwrap();
    openssl(&node, "dgst -sha256 -binary -out digest attributes");
    let mut verifies_with = |made: &[u8]| {
        mail[signature.clone()].copy_from_slice(made);
        fs::write(node.path("mail.der"), &mail).unwrap();
        let args = format!("cms -verify -binary -inform DER -in mail.der -CAfile {ANN}.crt");
        Output::of(std::process::Command::new("openssl").args(args.split(' ')).current_dir(node.dir())).code
            == Some(0)
    };
    assert!(!verifies_with(&[0; 256]));

    let fields = json!({"algorithm": "SHA256withRSA", "digest": b64(read(&node, "digest"))});
    assert!(verifies_with(&bytes(
        &mailbox.call(&node, "privatekeysign", &mailbox.claims(&node, "signer"), fields).field("signature")
    )));
}

#[test]
fn every_algorithm_agrees_with_openssl_at_every_key_size() {
    let node = plain();
    for bits in [2048, 3072, 4096] {
        let mailbox = Mailbox::create(&node, ANN, bits);
        assert!(mailbox.wrapped.len() <= 8000);
        for (hash, label) in [("1", ""), ("256", "a label"), ("512", "")] {
            let label_option = if label.is_empty() {
                String::new()
            } else {
                format!("-pkeyopt rsa_oaep_label:{}", hex(label.as_bytes()))
            };
            let options =
                format!("-pkeyopt rsa_padding_mode:oaep -pkeyopt rsa_oaep_md:sha{hash} {label_option}");
            let fields = json!({
                "algorithm": format!("rsa/ecb/OAEPwithSHA-{hash}andMGF1Padding"), "rsa_oaep_label": b64(label),
                "encrypted_data_encryption_key": encrypt_to_ann(&node, b"content key", &options),
            });
            let reply =
                mailbox.call(&node, "privatekeydecrypt", &mailbox.claims(&node, "descrypter"), fields);
            assert_eq!(reply.field("data_encryption_key"), b64("content key"));
        }
        for (hash, scheme, salt) in [
            (256, "", None),
            (512, "", Some(5)),
            (256, "/PSS", None),
            (256, "/PSS", Some(0)),
            (512, "/PSS", Some(20)),
        ] {
            let digest = vec![7; hash / 8];
            let fields = json!({"algorithm": format!("SHA{hash}withRSA{scheme}"), "digest": b64(&digest), "rsa_pss_salt_length": salt});
            let signature = mailbox
                .call(&node, "privatekeysign", &mailbox.claims(&node, "signer"), fields)
                .field("signature");
            fs::write(node.path("digest"), digest).unwrap();
            fs::write(node.path("signature"), bytes(&signature)).unwrap();
            let pss = format!(
                " -pkeyopt rsa_padding_mode:pss -pkeyopt rsa_pss_saltlen:{}",
                salt.unwrap_or(hash / 8)
            );
            let pss = if scheme.is_empty() { "" } else { &pss };
            openssl(
                &node,
                &format!(
                    "pkeyutl -verify -certin -inkey {ANN}.crt -in digest -sigfile signature -pkeyopt digest:sha{hash}{pss}"
                ),
            );
        }
    }
}

#[test]
fn what_does_not_fit_the_key_is_refused() {
    let node = plain();
    let (mailbox, other) = (Mailbox::create(&node, ANN, 2048), Mailbox::create(&node, BOB, 2048));
    let sign = |claims: Value, fields: Value| {
        let usual = json!({"algorithm": "SHA256withRSA/PSS", "digest": b64([7; 32])});
        mailbox.call(
            &node,
            "privatekeysign",
            &changed(mailbox.claims(&node, "signer"), &claims),
            changed(usual, &fields),
        )
    };
    sign(json!({"resource_name": "r".repeat(512)}), json!({"rsa_pss_salt_length": 222})).field("signature");
    node.refused(&sign(json!({"resource_name": "r".repeat(513)}), json!({})), 400, "malformed_request");
    node.refused(&sign(json!({"spki_hash": null}), json!({})), 403, "spki_mismatch");
    node.refused(&sign(json!({"spki_hash_algorithm": "SHA-1"}), json!({})), 400, "unsupported_algorithm");
    for (fields, status, cause) in [
        (json!({"wrapped_private_key": other.wrapped}), 403, "spki_mismatch"),
        (json!({"wrapped_private_key": node.wrap(ANN, FILE).field("wrapped_key")}), 400, "blob_invalid"),
        (json!({"algorithm": "SHA1withRSA", "digest": b64([7; 20])}), 400, "unsupported_algorithm"),
        (json!({"algorithm": "RSA/ECB/PKCS1Padding"}), 400, "unsupported_algorithm"),
        (json!({"digest": b64([7; 31])}), 400, "malformed_request"),
        (json!({"rsa_pss_salt_length": -1}), 400, "malformed_request"),
        (json!({"rsa_pss_salt_length": 223}), 400, "malformed_request"),
    ] {
        node.refused(&sign(json!({}), fields), status, cause);
    }

    let decrypt = |ciphertext: &[u8]| {
        let fields =
            json!({"algorithm": "RSA/ECB/PKCS1Padding", "encrypted_data_encryption_key": b64(ciphertext)});
        mailbox.call(&node, "privatekeydecrypt", &mailbox.claims(&node, "decrypter"), fields)
    };
    let failures = [decrypt(&[0; 256]), decrypt(&[0xff; 256]), decrypt(&[1; 100])];
    node.refused(&failures[0], 400, "decryption_failed");
    assert!(failures.iter().all(|reply| reply.body == failures[0].body));
    // No method gives a private key back.
    assert_eq!(export(&node, &node.sign_in(ADMIN), &mailbox.wrapped).status, 400);
}

#[test]
fn only_plain_rsa_keys_of_a_sound_size_are_wrapped() {
    let node = plain();
    let wrap = |command: &str| {
        node.post(
            "wrapprivatekey",
            &json!({"authentication": node.sign_in(ADMIN), "private_key": openssl(&node, command)}),
        )
    };
    wrap("genrsa -traditional 2048").field("wrapped_private_key");
    for command in
        ["genrsa 1024", "genpkey -algorithm ed25519", "genrsa -aes128 -passout pass:secret 2048", "version"]
    {
        node.refused(&wrap(command), 400, "malformed_request");
    }
}

#[test]
fn keys_are_wrapped_in_bulk_on_the_record_and_one_bad_file_stops_nobody() {
    let node = plain();
    let spki_hash = Mailbox::generate(&node, ANN, 2048);
    Mailbox::generate(&node, BOB, 2048);
    fs::copy(node.path(&format!("{ANN}.crt")), node.path(&format!("{BOB}.crt"))).unwrap();
    let wrap_keys = |email: &str| {
        fs::write(node.path("token"), format!("{}\r\n", node.sign_in(email))).unwrap();
        run(&node, "gmail wrap-keys . --out out --token-file token --allow-nonconforming")
    };
    wrap_keys(ANN).fails_with("listed administrators");
    wrap_keys(ADMIN)
        .fails_with("bob@example.com.key: no certificate in ./bob@example.com.crt is for this key");
    fs::remove_file(node.path(&format!("{BOB}.crt"))).unwrap();
    assert!(wrap_keys(ADMIN).stderr.contains("1 wrapped into out, 1 done before, 0 failed"));

    // A certificate that comes later, in any usual form, finishes its user with the key that was wrapped before.
    openssl(&node, &format!("crl2pkcs7 -nocrl -certfile {ANN}.crt -out {BOB}.p7pem"));
    wrap_keys(ADMIN).fails_with("p7pem is for this key");
    fs::remove_file(node.path(&format!("{BOB}.p7pem"))).unwrap();
    openssl(&node, &format!("req -x509 -key {BOB}.key -subj /CN=bob -outform DER -out {BOB}.CER"));
    assert!(wrap_keys(ADMIN).stderr.contains("1 wrapped into out, 1 done before, 0 failed"));
    fs::copy(node.path(&format!("out/{BOB}.p7pem")), node.path(&format!("{BOB}.p7pem"))).unwrap();
    assert!(wrap_keys(ADMIN).stderr.contains("0 wrapped into out, 2 done before, 0 failed"));
    assert_eq!(node.events_of("decision").len(), 3);
    run(&node, "gmail wrap-keys . --out out --token-file token --allow-nonconforming --perimeter-id eu")
        .fails_with("another perimeter");

    let written =
        |ending: &str| serde_json::from_slice::<Value>(&read(&node, &format!("out/{ANN}.{ending}"))).unwrap();
    let (for_gam, for_api) = (written("wrap"), written("json"));
    let metadata = json!({"kaclsUri": node.url, "kaclsData": for_gam["wrapped_private_key"]});
    assert_eq!(
        (&for_api["privateKeyMetadata"][0]["kaclsKeyMetadata"], &for_gam["kacls_url"]),
        (&metadata, &json!(node.url))
    );
    assert_eq!(for_api["pkcs7"], openssl(&node, &format!("crl2pkcs7 -nocrl -certfile {ANN}.crt")));

    let mailbox = Mailbox { wrapped: for_gam["wrapped_private_key"].as_str().unwrap().into(), spki_hash };
    let fields = json!({"algorithm": "SHA256withRSA", "digest": b64([7; 32])});
    mailbox.call(&node, "privatekeysign", &mailbox.claims(&node, "signer"), fields).field("signature");
    let recorded = json!({"operation": "wrapprivatekey", "email": ADMIN, "spki_hash": mailbox.spki_hash, "reason": format!("key of {ANN}")});
    assert_has(&node.events_of("decision")[1], recorded);
}
