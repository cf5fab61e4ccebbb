//! CPU a request at full load, with one thing changed at a time.

use std::rc::Rc;

use anyhow::{Result, ensure};
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::RsaKeyPair;
use keytrail_testbed::Kafka;

use crate::floor::Floor;
use crate::load::{Outcome, Plan, Script, Tolerates};
use crate::rig::{Features, Rig};
use crate::usage::{self, Process};
use crate::workload::{self, USERS};

const TEN_RULES: &str = include_str!("ten-rules.datalog");

pub(crate) fn headline(rig: &Rig) -> Result<()> {
    let (plan, floor) = (Plan::flat_out(rig.lasts), Floor::start(&rig.first.issuers.google.key.jwk())?);
    let (_, served) = report(rig, "the floor", floor.process(), || plan.run(&floor.target, &rig.unwraps))?;
    let records = floor.stop()?;
    ensure!(records == served, "the floor wrote {records} records for {served} replies");

    let mut subject = rig.start(Features::default())?;
    report(rig, "unwrap", subject.process(), || subject.load(plan, &rig.unwraps))?;
    let wraps = rig.documents.wraps();
    report(rig, "wrap", subject.process(), || subject.load(plan, &wraps))?;
    println!("  log verify of that trail: {:.0} events/s", subject.finish()?);
    Ok(())
}

pub(crate) fn tokens(rig: &Rig) -> Result<()> {
    let (documents, plain) = (&rig.documents, Features::default());
    measure(rig, "both tokens new", plain, &documents.unwraps_with_new_sign_ins(&rig.first))?;
    measure(rig, "both tokens repeated", plain, &documents.unwraps_with_repeated_tokens()).map(drop)
}

pub(crate) fn tls(rig: &Rig) -> Result<()> {
    measure(rig, "TLS", Features { tls: true, ..Features::default() }, &rig.unwraps).map(drop)
}

pub(crate) fn policy(rig: &Rig) -> Result<()> {
    let with = |policy| Features { policy: Some(policy), ..Features::default() };
    measure(rig, "ten rules", with(TEN_RULES), &rig.unwraps)?;
    // Then no two requests have the same facts, and no verdict can be reused.
    let by_file = format!(r#"reject if resource("//googleapis.com/drive/files/secret");{TEN_RULES}"#);
    measure(rig, "and one about a file", with(&by_file), &rig.unwraps)?;
    let (all, none) = (workload::allow_list(0), workload::allow_list(USERS));
    measure(rig, "4,000 listed, allowed", with(&all), &rig.unwraps)?;
    let mut subject = rig.start(with(&none))?;
    let refused = Plan { tolerates: Tolerates::Anything, ..Plan::flat_out(rig.lasts) };
    report(rig, "4,000 listed, refused", subject.process(), || subject.load(refused, &rig.unwraps))?;
    subject.node.stop();
    Ok(())
}

pub(crate) fn relay(rig: &Rig) -> Result<()> {
    let topic = Kafka::shared().fresh_topic();
    let relayed = Features { relay_to: Some(&topic), ..Features::default() };
    measure(rig, "relay to Kafka", relayed, &rig.unwraps)?;
    let plain = measure(rig, "none of them", Features::default(), &rig.unwraps)?;
    let all = measure(
        rig,
        "TLS, rules and relay",
        Features { tls: true, policy: Some(TEN_RULES), ..relayed },
        &rig.unwraps,
    )?;
    println!("  all three cost {:.2} times as much as none", all / plain);
    Ok(())
}

pub(crate) fn gmail(rig: &Rig) -> Result<()> {
    let key = RsaKeyPair::generate(KeySize::Rsa2048)?;
    let (signings, sign) =
        (rig.documents.signings(&rig.first, &key)?, || workload::sign_letter(&key).is_ok());
    let (before, served) =
        (usage::micros_of(sign)?, measure(rig, "privatekeysign", Features::default(), &signings)?);
    let bare = before.midpoint(usage::micros_of(sign)?);
    println!("  that is {:.2} times a bare signature of {bare:.0} µs", served / bare);
    Ok(())
}

/// Gives the microseconds of CPU a request.
fn measure(rig: &Rig, name: &str, features: Features<'_>, script: &Rc<Script>) -> Result<f64> {
    let mut subject = rig.start(features)?;
    let (micros, _) =
        report(rig, name, subject.process(), || subject.load(Plan::flat_out(rig.lasts), script))?;
    subject.finish().map(|_| micros)
}

/// Gives the microseconds of CPU a request, and the number of requests.
pub(crate) fn report(
    rig: &Rig,
    name: &str,
    server: Process,
    load: impl FnOnce() -> Result<Outcome>,
) -> Result<(f64, usize)> {
    // A shared host changes speed from one minute to the next, so the unit is timed on both sides of the load.
    let (unit_before, before) = (rig.verification_micros()?, server.cpu()?);
    let outcome = load()?;
    let micros = (server.cpu()? - before).as_secs_f64() * 1e6 / outcome.answered() as f64;
    let unit = unit_before.midpoint(rig.verification_micros()?);
    println!(
        "  {name:<22}{:>6.0}/s {micros:>6.1} µs = {:>5.2} verifications of {unit:.1}, peak {:>3.0} MB; {}",
        outcome.answered() as f64 / outcome.took.as_secs_f64(),
        micros / unit,
        server.peak_megabytes()?,
        outcome.served,
    );
    Ok((micros, outcome.served.count()))
}
