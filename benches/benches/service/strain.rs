//! Latency and memory at other loads than the peak.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::cost::report;
use crate::floor::Floor;
use crate::load::{Plan, Tolerates};
use crate::rig::{Features, Rig, Subject};
use crate::usage::Process;

const CROWD: usize = 5000;
/// A connection carries one request at a time, and the node holds one for a second before it sheds it. With fewer
/// connections than arrive in this time, the generator waits for the node instead of overloading it.
const SECONDS_IN_FLIGHT: f64 = 1.2;
/// Nearly all that a node takes by default.
const DEFAULT_CONNECTIONS: usize = 9000;
const MAX_CONNECTIONS: usize = 16_000;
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
    let half = peak(rig, &mut subject)? / 2.0;
    let crowd =
        Plan { connections: CROWD, tolerates: Tolerates::Overload, ..Plan::flat_out(rig.lasts) }.at(half);
    report(rig, "half, 5,000 connections", subject.process(), || subject.load(crowd, &rig.unwraps))?;
    subject.finish().map(drop)
}

/// The node and the generator get a CPU each. If they shared, sending the excess would take the node's time.
pub(crate) fn overload(rig: &Rig) -> Result<()> {
    let mut subject =
        rig.start(Features { sections: "[limits]\nconnections = 30000", ..Features::default() })?;
    let (node, generator) = (subject.process(), Process(std::process::id()));
    let all = generator.cpus()?;
    let mut cpus = all.split([',', '-']);
    let (first, last) = cpus.next().zip(cpus.next_back()).context("this part needs two CPUs")?;
    node.pin(first)?;
    generator.pin(last)?;

    let peak = peak(rig, &mut subject)?;
    for connections in [DEFAULT_CONNECTIONS, MAX_CONNECTIONS.min((2.0 * peak * SECONDS_IN_FLIGHT) as usize)] {
        offer_twice(rig, &mut subject, peak, connections)?;
    }
    generator.pin(&all)?;
    subject.finish().map(drop)
}

fn offer_twice(rig: &Rig, subject: &mut Subject, peak: f64, connections: usize) -> Result<()> {
    let (node, generator) = (subject.process(), Process(std::process::id()));
    let plan =
        Plan { connections, tolerates: Tolerates::Overload, ..Plan::flat_out(rig.lasts) }.at(2.0 * peak);
    let before = (node.cpu()?, generator.cpu()?);
    let outcome = subject.load(plan, &rig.unwraps)?;
    let [node_micros, generator_micros] = [node.cpu()? - before.0, generator.cpu()? - before.1]
        .map(|cpu| cpu.as_secs_f64() * 1e6 / outcome.answered() as f64);
    let (sent, served) = (outcome.answered() as f64 / outcome.took.as_secs_f64(), outcome.served_a_second());
    println!("  on {connections} connections: {sent:.0}/s sent, {:.2} times the peak", sent / peak);
    println!("    served: {served:.0}/s, {:.0}% of the peak; {}", 100.0 * served / peak, outcome.served);
    println!("    503:    {}", outcome.shed);
    println!("    CPU a request: the node {node_micros:.1} µs, the generator {generator_micros:.1} µs");
    println!("    peak memory: {:.0} MB", node.peak_megabytes()?);
    Ok(())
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
