//! Fuzz targets for the parsers, chosen by `KEYTRAIL_FUZZ`. Each must never panic, and most hold a property too.

#![no_main]

#[path = "../../crates/http/src/forwarded.rs"]
mod forwarded;
#[path = "../../crates/auditor/src/period.rs"]
#[allow(dead_code)]
mod period;
#[path = "../../crates/server/src/api/request.rs"]
#[allow(dead_code)]
mod request;
#[path = "../../crates/auditor/src/zone.rs"]
mod zone;

use std::path::Path;
use std::sync::LazyLock;

use jiff::Timestamp;
use keytrail_access::operator::{self, Action, OperatorKeys};
use keytrail_access::{KaclsUrl, Policy, Settings, Tokens, Trust, Vocabulary};
use keytrail_certs::{Bundle, Chain};
use keytrail_event::{Decision, Draft, Event, Operation};
use keytrail_journal::verify::Verification;
use keytrail_journal::{Proof, Reader, SignedCheckpoint, Verifier};
use keytrail_keys::{Keyring, PrivateKey};

static TARGET: LazyLock<String> = LazyLock::new(|| std::env::var("KEYTRAIL_FUZZ").expect("run scripts/fuzz"));
static SCRATCH: LazyLock<tempfile::TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());
static RING: LazyLock<Keyring> = LazyLock::new(|| golden_keys().load().unwrap());
static TRUST: LazyLock<Trust> = LazyLock::new(|| {
    let trust = Trust::new(Settings::new("https://kacls.example.com/v1".parse().unwrap()), None).unwrap();
    trust.own_key_set().install(br#"{"keys":[]}"#, Timestamp::UNIX_EPOCH).unwrap();
    trust
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = &*String::from_utf8_lossy(bytes);
    match TARGET.as_str() {
        "request" => body(bytes),
        "token" => token(text),
        "key-set" => drop(TRUST.own_key_set().install(bytes, Timestamp::UNIX_EPOCH)),
        "url" => assert!(text.parse::<KaclsUrl>().ok().is_none_or(|url| url.matches(text))),
        "policy" => policy(text),
        "operator" => operator_token(text),
        "blob" => drop((RING.unwrap(bytes), RING.unwrap_private_key(bytes))),
        "keyring" => keyring(bytes),
        "trail" => trail(bytes),
        "segment" => segment(bytes),
        "proof" => proof(text),
        "period" => typed_period(text),
        "certificate" => certificate(bytes, text),
        "forwarded" => forwarded(bytes),
        other => panic!("there is no target {other}"),
    }
});

fn golden_keys() -> keytrail_keys::Settings {
    let mut settings = keytrail_keys::Settings::default();
    settings.rebase(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/golden/v1"));
    settings
}

fn body(bytes: &[u8]) {
    if let Ok(request) = request::Request::parse(bytes) {
        assert!(request.key().bytes(128).ok().is_none_or(|key| key.len() <= 128));
        drop((request.rsa_pss_salt_length().integer(), request.resource_name().name()));
    }
}

/// With no key to be had, nothing is believed, and whatever is claimed still fits an event.
fn token(text: &str) {
    let (mut decision, tokens) =
        (Decision::new(Operation::Unwrap), Tokens { authentication: Some(text), authorization: Some(text) });
    assert!(TRUST.verify(tokens, &mut decision, Timestamp::UNIX_EPOCH).is_err());
    assert!(decision.email.is_none() && Draft::new(decision.into()).is_some());
}

fn policy(text: &str) {
    if let Ok(policy) = Policy::parse(text, &Vocabulary::default()) {
        drop(policy.judge(&Decision::new(Operation::Wrap), Timestamp::UNIX_EPOCH));
    }
}

fn operator_token(text: &str) {
    drop(operator::blocks(text));
    if let Ok(holder) = OperatorKeys::from_ed25519(&RING.operator_public_keys()).identify(text) {
        assert_eq!(holder.name, "soc@example.com");
        drop(holder.may(&Action::Read.into(), |_| false, Timestamp::UNIX_EPOCH));
    }
}

fn keyring(bytes: &[u8]) {
    let mut settings = golden_keys();
    settings.keyring = SCRATCH.path().join("keyring.json");
    std::fs::write(&settings.keyring, bytes).unwrap();
    assert!(settings.load().ok().is_none_or(|ring| ring.keys().eq(RING.keys())));
}

fn trail(bytes: &[u8]) {
    let mut verification = Verification::new(RING.checkpoint_verifiers(), Vec::new());
    let mut lines = keytrail_files::Lines::new(bytes, keytrail_event::MAX_EVENT_BYTES).unwrap();
    while let Some(line) = lines.next_line().unwrap() {
        drop(Event::parse(line.bytes));
        verification.push(line.number, line.bytes);
    }
    drop(verification.finish());
}

fn segment(bytes: &[u8]) {
    std::fs::write(SCRATCH.path().join("00000000000000000000.log"), bytes).unwrap();
    let mut reader = Reader::new(SCRATCH.path(), 0);
    while let Ok(Some(batch)) = reader.next_batch() {
        assert!(batch.events().count() <= bytes.len());
    }
}

fn proof(text: &str) {
    let keys = RING.checkpoint_verifiers();
    drop((SignedCheckpoint::open(text, &keys), Verifier::parse_list(text)));
    if let Ok(proof) = text.parse::<Proof>() {
        assert!(proof.check(&keys).ok().is_none_or(|(event, _)| Event::parse(event).is_ok()));
    }
}

fn certificate(bytes: &[u8], text: &str) {
    drop(PrivateKey::from_pem(text));
    let found = Bundle::parse(bytes, None).unwrap_or_default().certificates;
    for leaf in &found {
        let chain = Chain::build(leaf, &found, Timestamp::UNIX_EPOCH);
        drop((chain.validate(), leaf.subject(), leaf.alternative_emails(), leaf.mail_usage()));
        drop(chain.to_pkcs7_pem());
    }
}

/// Whatever a client sent, the hop that a proxy appends is read first.
fn forwarded(claim: &[u8]) {
    let real = Some(Some([192, 0, 2, 7].into()));
    assert_eq!(forwarded::listed_hops(&[claim, b", 192.0.2.7"].concat()).next(), real);
    assert_eq!(forwarded::forwarded_hops(&[claim, b", for=\"192.0.2.7\""].concat()).next(), real);
    assert!(forwarded::listed_hops(claim).chain(forwarded::forwarded_hops(claim)).count() >= 2);
}

/// The lines are a start, an end and a time zone.
fn typed_period(text: &str) {
    let (mut lines, now) = (text.lines(), "2026-03-29T01:30:00Z".parse().unwrap());
    let (from, to) = (lines.next(), lines.next());
    let zone: zone::Zone = lines.next().and_then(|zone| zone.parse().ok()).unwrap_or_default();
    drop((zone.to_string(), text.parse::<keytrail_files::Span>()));
    assert!(period::Period::parse(text, &zone, now).ok().is_none_or(|it| it.start <= it.end));
    assert!(period::Period::between(from, to, Some(30), &zone, now).ok().is_none_or(|it| it.start < it.end));
}
