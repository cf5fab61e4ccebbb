//! CPU time and memory, as Linux accounts for them.

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

/// `USER_HZ` is 100 on every architecture that Rust's Linux targets cover.
const TICK: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
pub(crate) struct Process(pub(crate) u32);

impl Process {
    /// Of all its threads, in its own code and in the kernel.
    pub(crate) fn cpu(self) -> Result<Duration> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0))?;
        let (_, after_name) = stat.rsplit_once(") ").context("stat has no name")?;
        let ticks = after_name.split(' ').skip(11).take(2).map(str::parse::<u32>);
        Ok(TICK * ticks.sum::<Result<u32, _>>()?)
    }

    /// The CPUs that it may run on, as `taskset` lists them.
    pub(crate) fn cpus(self) -> Result<String> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0))?;
        let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
        Ok(list.context("status has no list of CPUs")?.trim().to_owned())
    }

    /// Keeps all its threads on `cpus`.
    pub(crate) fn pin(self, cpus: &str) -> Result<()> {
        let output = Command::new("taskset").args(["-acp", cpus, &self.0.to_string()]).output()?;
        ensure!(output.status.success(), "taskset: {}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    }

    pub(crate) fn peak_megabytes(self) -> Result<f64> {
        self.megabytes("VmHWM:")
    }

    pub(crate) fn resident_megabytes(self) -> Result<f64> {
        self.megabytes("VmRSS:")
    }

    fn megabytes(self, field: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0))?;
        let value = status.lines().find_map(|line| line.strip_prefix(field)?.trim().strip_suffix(" kB"));
        Ok(value.with_context(|| format!("status has no {field}"))?.parse::<f64>()? * 1024.0 / 1e6)
    }
}

pub(crate) fn load_average() -> Result<String> {
    Ok(fs::read_to_string("/proc/loadavg")?.split(' ').next().unwrap_or_default().to_owned())
}

/// The median time of an operation that says whether it worked. The median leaves out interruptions.
pub(crate) fn micros_of(mut operation: impl FnMut() -> bool) -> Result<f64> {
    let (started, mut times) = (Instant::now(), Vec::new());
    while started.elapsed() < Duration::from_millis(500) {
        let before = Instant::now();
        ensure!(operation(), "the operation that is being timed failed");
        times.push(before.elapsed());
    }
    times.sort_unstable();
    Ok(times.get(times.len() / 2).context("nothing was timed")?.as_secs_f64() * 1e6)
}
