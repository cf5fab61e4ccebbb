//! Latency and memory at other loads than the peak.

use std::time::Duration;

use anyhow::Result;

use crate::cost::report;
use crate::floor::Floor;
use crate::load::Plan;
use crate::rig::{Features, Rig, Subject};

const CROWD: usize = 5000;
const SOAK_MINUTES: u32 = 10;

pub(crate) fn latency(rig: &Rig) -> Result<()> {
    let (mut subject, plan) = (rig.start(Features::default())?, Plan::flat_out(rig.lasts));
    let half = plan.at(peak(rig, &mut subject)? / 2.0);
    report(rig, "half of the peak", subject.process(), || subject.load(half, &rig.unwraps))?;
    let floor = Floor::start(&rig.first.issuers.google.key.jwk())?;
    report(rig, "the floor at that rate", floor.process(), || half.run(&floor.target, &rig.unwraps))?;
    floor.stop()?;
    let alone = Plan { connections: 1, ..plan };
    report(rig, "one connection", subject.process(), || subject.load(alone, &rig.unwraps))?;
    subject.finish().map(drop)
}

pub(crate) fn crowd(rig: &Rig) -> Result<()> {
    let mut subject = rig.start(Features::default())?;
    let peak = peak(rig, &mut subject)?;
    let crowd = Plan { connections: CROWD, overloads: true, ..Plan::flat_out(rig.lasts) };
    for (name, rate) in [("half of the peak", peak / 2.0), ("twice the peak", peak * 2.0)] {
        let outcome = subject.load(crowd.at(rate), &rig.unwraps)?;
        let sent = (outcome.served.count() + outcome.shed.count()) as f64 / outcome.took.as_secs_f64();
        let served = outcome.served_a_second();
        println!("  {name} on {CROWD} connections: {rate:.0}/s offered, {sent:.0}/s sent");
        println!("    served: {served:.0}/s, {:.0}% of the peak; {}", 100.0 * served / peak, outcome.served);
        println!("    503:    {}", outcome.shed);
        println!("    peak memory: {:.0} MB", subject.process().peak_megabytes()?);
    }
    subject.finish().map(drop)
}

pub(crate) fn soak(rig: &Rig) -> Result<()> {
    let mut subject = rig.start(Features::default())?;
    let plan = Plan::flat_out(Duration::from_secs(60)).at(peak(rig, &mut subject)? / 2.0);
    for minute in 1..=SOAK_MINUTES {
        report(rig, &format!("minute {minute}"), subject.process(), || subject.load(plan, &rig.unwraps))?;
        println!("    resident: {:.1} MB", subject.process().resident_megabytes()?);
    }
    println!("  log verify of that trail: {:.0} events/s", subject.finish()?);
    Ok(())
}

/// Requests a second on 64 connections.
fn peak(rig: &Rig, subject: &mut Subject) -> Result<f64> {
    let peak = subject.load(Plan::flat_out(rig.lasts), &rig.unwraps)?.served_a_second();
    println!("  the peak: {peak:.0}/s");
    Ok(peak)
}
