//! What one user sees while another, or a few hundred addresses, do their worst.

use std::net::Ipv4Addr;
use std::rc::Rc;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::RsaKeyPair;
use keytrail_tests::DEK;
use serde_json::json;

use crate::load::{Plan, Script, Tolerates};
use crate::rig::{Features, Rig};
use crate::wire;
use crate::workload::{self, USERS};

const ADDRESSES: u32 = 300;
/// Few enough that a user stays within the default share of the journal, and enough for a 99th percentile.
const VICTIM_RATE: f64 = 100.0;
/// Each of 301 sources is due a 301st of the node, which on two cores is less than [`VICTIM_RATE`].
const RATE_WITHIN_SHARE: f64 = 20.0;
const HEAD_START: Duration = Duration::from_secs(1);

struct Flood<'a> {
    name: &'a str,
    request: Vec<u8>,
    connections: usize,
    addresses: u32,
    policy: Option<&'a str>,
    victim_rate: f64,
}

pub(crate) fn worst(rig: &Rig) -> Result<()> {
    let (node, eve) = (&rig.first, "eve@example.com");
    let body = node.body(eve, "writer", "file", &json!({"key": DEK, "reason": "x".repeat(1024)}));
    let mut forged = body.clone();
    let signed =
        body["authorization"].as_str().and_then(|token| token.rsplit_once('.')).context("no token")?;
    let (_, other_signature) = rig.documents.authorizations[0].rsplit_once('.').context("no token")?;
    forged["authorization"] = format!("{}.{other_signature}", signed.0).into();
    let [small, large] = [KeySize::Rsa2048, KeySize::Rsa4096]
        .map(|size| rig.documents.signings(node, &RsaKeyPair::generate(size)?));
    let (small, large, list) = (small?, large?, workload::allow_list(0));

    let one_user = |name, request| Flood {
        name,
        request,
        connections: 2000,
        addresses: 1,
        policy: None::<&str>,
        victim_rate: VICTIM_RATE,
    };
    let many =
        |name, request, connections| Flood { connections, addresses: ADDRESSES, ..one_user(name, request) };
    let forgeries = || many("300 addresses, forged tokens", wire::request("wrap", &forged), 9000);
    for flood in [
        one_user("one user, flat out", wire::request("wrap", &body)),
        Flood { policy: Some(&list), ..one_user("one user, not on a list", wire::request("wrap", &body)) },
        forgeries(),
        Flood { victim_rate: RATE_WITHIN_SHARE, ..forgeries() },
        many("300 addresses, no bodies", wire::bodiless_posts(), 600),
    ] {
        measure(rig, flood, &rig.unwraps)?;
    }
    let rsa = one_user("one user, RSA-4096", large.requests[USERS - 1].clone());
    measure(rig, Flood { connections: 512, ..rsa }, &small)
}

/// The victim sends `script`'s first request, from an address of its own.
fn measure(rig: &Rig, flood: Flood<'_>, script: &Rc<Script>) -> Result<()> {
    let mut subject = rig.start(Features { policy: flood.policy, ..Features::default() })?;
    let (whole, Flood { name, request, connections, addresses, victim_rate, .. }) =
        (Rc::clone(script), flood);
    let script = Rc::new(Script {
        requests: vec![script.requests[0].clone()],
        is_right: Box::new(move |index, body| (whole.is_right)(index, body)),
    });
    let any = Plan { tolerates: Tolerates::Anything, ..Plan::flat_out(rig.lasts) };
    let attack = Plan { connections, addresses, lasts: rig.lasts + 2 * HEAD_START, ..any };
    let victim = Plan { connections: 32, first_address: Ipv4Addr::new(127, 1, 0, 1), ..any }.at(victim_rate);

    let (target, (connected, has_connected)) = (subject.target.clone(), mpsc::channel());
    let attacker = thread::spawn(move || {
        let script = Rc::new(Script { requests: vec![request], is_right: Box::new(|_, _| true) });
        attack.run_after(&target, &script, || _ = connected.send(()))
    });
    let _ = has_connected.recv();
    thread::sleep(HEAD_START);
    let outcome = victim.run(&subject.target, &script);
    let flood = attacker.join().map_err(|_| anyhow!("the flood panicked"))??;
    let outcome = outcome?;
    println!(
        "  {name:<30}{:>6.0}/s answered, peak {:>3.0} MB; another user, at {victim_rate}/s: {}, and {} refused",
        flood.answered() as f64 / flood.took.as_secs_f64(),
        subject.process().peak_megabytes()?,
        outcome.served,
        outcome.shed.count(),
    );
    subject.node.stop();
    Ok(())
}
