//! What the key service costs: the release binary on loopback, beside the least that such a server can do.
//!
//! `scripts/bench [--seconds N] [--pool N] [PART...]` builds both and runs this. A wrong reply, or a trail that
//! differs from the replies, ends it with an error. A missed target is only a figure. It runs on Linux.

mod cost;
mod delivery;
mod floor;
mod load;
mod rig;
mod strain;
mod usage;
mod wire;
mod workload;
mod worst;

use std::env;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use crate::rig::Rig;

type Part = (&'static str, fn(&Rig) -> Result<()>);

const USUAL_PARTS: &[Part] = &[
    ("headline", cost::headline),
    ("tokens", cost::tokens),
    ("tls", cost::tls),
    ("policy", cost::policy),
    ("relay", cost::relay),
    ("gmail", cost::gmail),
    ("latency", strain::latency),
    ("crowd", strain::crowd),
    ("overload", strain::overload),
    ("worst", worst::worst),
    ("delivery", delivery::decisions),
    ("controls", delivery::controls),
];
/// It takes ten minutes, so it runs only when it is named.
const SOAK: Part = ("soak", strain::soak);

fn main() -> Result<()> {
    let mut arguments = env::args().skip(1).filter(|argument| argument != "--bench");
    let (mut seconds, mut pool, mut parts) = (10, workload::POOL, Vec::new());
    while let Some(argument) = arguments.next() {
        let mut value = || arguments.next().with_context(|| format!("{argument} needs a value"));
        match &*argument {
            "--floor" => return floor::serve(Path::new(&value()?)),
            "--seconds" => seconds = value()?.parse()?,
            "--pool" => pool = value()?.parse()?,
            name => parts.push(part(name)?),
        }
    }
    let rig = Rig::new(Duration::from_secs(seconds.max(1)), pool.max(1))?;
    for (name, run) in if parts.is_empty() { USUAL_PARTS } else { &parts } {
        println!("\n{name} (load average {})", usage::load_average()?);
        run(&rig).with_context(|| format!("in the part {name}"))?;
    }
    Ok(())
}

fn part(name: &str) -> Result<Part> {
    let all = USUAL_PARTS.iter().chain([&SOAK]);
    match all.clone().find(|(known, _)| *known == name) {
        Some(part) => Ok(*part),
        None => bail!("{name} is not a part; they are {:?}", all.map(|(name, _)| name).collect::<Vec<_>>()),
    }
}
