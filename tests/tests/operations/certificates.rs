//! Keys and certificates as tools and authorities hand them over, and as they are renewed.

use std::fs;

use keytrail_http::{Certificate, Tls};
use keytrail_testbed::Scratch;
use keytrail_tests::*;
use serde_json::json;

use crate::pki::{Pki, SERVER};
use crate::support::*;

/// The chain that a listener would send, for the files `c` and `k` that `script` makes.
fn chain(pki: &Pki, script: &str, passphrase: Option<&str>) -> Result<Vec<Vec<u8>>, String> {
    pki.sh(&format!("cp web.key k; cat web.crt ca.crt >c; {script}"));
    let mut section = json!({"cert": pki.path("c"), "passphrase": passphrase});
    if pki.path("k").exists() {
        section["key"] = json!(pki.path("k"));
    }
    let tls: Tls = serde_json::from_value(section).unwrap();
    let certificate = Certificate::load(&tls).map_err(|error| error.to_string())?;
    Ok(certificate.chain().iter().map(|der| der.to_vec()).collect())
}

#[test]
fn every_format_gives_the_same_chain() {
    let scratch = Scratch::create();
    let pki = Pki::create(scratch.path());
    pki.issue("web", SERVER, 90);
    let expected = chain(&pki, "", None).unwrap();
    assert_eq!(expected.len(), 2);
    let pkcs12 = "rm k; openssl pkcs12 -export -inkey web.key -in web.crt -certfile ca.crt -out c -passout";
    let pkcs7 = "openssl crl2pkcs7 -nocrl -certfile ca.crt -certfile web.crt";
    for script in [
        "printf %s%s \"$(cat web.crt)\" \"$(cat ca.crt)\" >c",
        "cat ca.crt web.crt ca.crt >c",
        "rm k; cat ca.crt web.key web.crt >c",
        "cat web.crt ca.crt | sed 's/^/    /; s/$/ \\r/' >c",
        "cat web.crt ca.crt | tr '\\n' ' ' >c; tr -d '\\n' <web.key >k",
        "cat web.crt ca.crt | sed 's/$/\\\\n/' | tr -d '\\n' >c",
        "(printf 'friendlyName: Zo\\xeb\\n'; openssl x509 -text -in web.crt; sed 's/^/# /' root.crt; cat ca.crt) >c",
        "(cat web.crt; openssl x509 -in ca.crt -outform DER) >c",
        "(cat web.crt; iconv -t UTF-16 ca.crt) >c",
        "(openssl x509 -in web.crt -outform DER; openssl x509 -in ca.crt -outform DER) >c",
        "(cat web.crt; openssl x509 -in ca.crt -addtrust serverAuth) >c",
        "openssl pkey -in web.key -outform DER -out k",
        "openssl pkey -in web.key -outform DER | base64 >k",
        "openssl rsa -in web.key -traditional -aes128 -passout pass:sésame -out k",
        "openssl pkcs8 -topk8 -in web.key -passout pass:sésame -out k",
        "openssl pkcs8 -topk8 -in web.key -v1 PBE-SHA1-3DES -passout pass:sésame -outform DER -out k",
        "cat root.key web.key >k",
        &format!("{pkcs7} >c"),
        &format!("{pkcs7} -outform DER >c"),
        &format!("{pkcs7} | sed s/PKCS7/CERTIFICATE/ >c"),
        &format!("{pkcs12} pass:sésame"),
        &format!("{pkcs12} pass:sésame -legacy"),
        &format!(
            "{pkcs12} pass:sésame -keypbe PBE-SHA1-3DES -certpbe PBE-SHA1-3DES -macalg sha1 -keyex -CSP Strong"
        ),
        &format!("{pkcs12} pass:"),
        &format!("{pkcs12} pass:sésame; base64 -w0 c >text; mv text c"),
    ] {
        assert_eq!(chain(&pki, script, Some("sésame")).as_ref(), Ok(&expected), "{script}");
    }

    for (script, passphrase, words) in [
        (&*format!("{pkcs12} pass:sésame"), None, "needs a passphrase"),
        (&format!("{pkcs12} pass:sésame -legacy"), Some("other"), "does not open with this passphrase"),
        ("openssl pkcs8 -topk8 -in web.key -passout pass:sésame -out k", None, "needs a passphrase"),
        (&format!("{pkcs12} pass:; truncate -s -9 c"), None, "is damaged"),
        ("(cat web.crt; head -n 4 ca.crt) >c", None, "damaged PEM block at line"),
        ("(cat web.crt; sed 3d ca.crt) >c", None, "damaged PEM block at line"),
        (&format!("{pkcs12} pass:sésame -nomac"), Some("sésame"), "with no MAC"),
        ("cp root.key k", None, "does not belong"),
        ("openssl req -new -key web.key -subj /CN=web >c", None, "holds no certificate"),
    ] {
        let error = chain(&pki, script, passphrase).unwrap_err();
        assert!(error.contains(words), "{script}: {error}");
    }
}

#[test]
fn a_renewal_is_retried_until_it_can_be_read_and_its_expiry_is_a_metric() {
    let mut node = Node::prepare(Setup { tls: true, ..Setup::default() });
    let pki = Pki::create(node.dir());
    pki.issue("web", SERVER, 30);
    pki.sh("openssl pkcs12 -export -legacy -inkey web.key -in web.crt -certfile ca.crt -passout pass:sesame -out ../tls.pfx
        echo sesame >../passphrase; cp root.crt ../tls.crt");
    let config = fs::read_to_string(node.path("keytrail.toml")).unwrap();
    let section = "cert = 'tls.pfx'\npassphrase = { file = 'passphrase' }\n[outbound]\nca = 'tls.crt'";
    fs::write(node.path("keytrail.toml"), config.replace("cert = \"tls.crt\"\nkey = \"tls.key\"", section))
        .unwrap();
    node.http = node.client().build().unwrap();
    node.launch();
    // The client knows only the root.
    node.wrap(ANN, FILE).field("wrapped_key");
    let days_left = |labels: &str| {
        let expiry = node.metric(&format!("keytrail_certificate_expiry_timestamp_seconds{{{labels}}}"));
        ((expiry - jiff::Timestamp::now().as_second() as f64) / 86_400.0).round()
    };
    let leaf = r#"setting="tls",position="1""#;
    let all = [leaf, r#"setting="tls",position="2""#, r#"setting="outbound.ca",position="1""#];
    assert_eq!(all.map(days_left), [30.0, 800.0, 900.0]);

    // Nothing touches the files when this one's first second comes.
    pki.sh(&format!(
        "touch index; echo 01 >serial; echo {SERVER} >extensions
        printf '[ca]\\ndefault_ca=it\\n[it]\\ndatabase=index\\nserial=serial\\nnew_certs_dir=.\\npolicy=any\\n[any]\\nCN=optional' >ca.cnf
        openssl req -new -key web.key -subj /CN=web -out web.csr
        openssl ca -batch -config ca.cnf -cert ca.crt -keyfile ca.key -md sha256 -in web.csr -extfile extensions \\
            -startdate $(date -u -d '8 seconds' +%Y%m%d%H%M%SZ) -days 60 -out web.crt
        cat ca.crt web.crt web.key >new; mv new ../tls.pfx"
    ));
    eventually("the renewal", || (days_left(leaf) == 60.0).then_some(()));
    let rejections = node.events_of("config.rejected");
    assert!(rejections.len() == 1 && rejections[0].to_string().contains("not valid until"), "{rejections:?}");

    let config = fs::read_to_string(node.path("keytrail.toml")).unwrap();
    fs::write(node.path("keytrail.toml"), config.replace("{ file = 'passphrase' }", "'sesame'")).unwrap();
    node.signal(rustix::process::Signal::HUP);
    let change = node.await_event("config.changed").to_string();
    assert!(change.contains("tls.passphrase") && !change.contains("sesame"), "{change}");
}

#[test]
fn the_doctor_names_what_is_left_out_of_a_chain_or_does_not_belong_in_it() {
    let node = Node::prepare(Setup { tls: true, sections: "[outbound]\nca = 'ca.pem'", ..Setup::default() });
    let pki = Pki::create(node.dir());
    pki.issue("web", SERVER, 90);
    pki.sh("cp web.key ../tls.key; (cat web.crt; sed '1s/-----/—–/g' ca.crt; cat root.crt) >../tls.crt
        openssl x509 -in root.crt -addreject serverAuth -out ../ca.pem");
    doctor(&node, "--offline")
        .says("warn certificate", "BEGIN line is damaged")
        .says("warn certificate", "\"Root\" in tls.crt is not in the server's chain")
        .says("FAIL outbound", "marked as distrusted");
}
