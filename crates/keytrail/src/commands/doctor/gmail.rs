//! The certificates of users who are enrolled in Gmail, from the output of `gmail wrap-keys`.

use std::path::Path;

use jiff::{SignedDuration, Timestamp};
use keytrail_auditor::count;
use keytrail_server::Settings;

use super::report::Report;
use crate::commands::gmail::output::{KeyPair, Slot};
use crate::commands::gmail::profile;

const CHECK: &str = "gmail";
const FIX: &str = "Run `keytrail gmail wrap-keys` with the user's new files, and upload the result";
const RENEW_WITHIN: SignedDuration = SignedDuration::from_hours(30 * 24);

pub(super) fn check(report: &mut Report, out: &Path, settings: &Settings) {
    let entries = match out.read_dir() {
        Ok(entries) => entries,
        Err(error) => {
            let found = format!("cannot read {}: {error}", out.display());
            return report.fail(CHECK, found, "Name the --out directory of `keytrail gmail wrap-keys`");
        }
    };
    let names = entries.flatten().filter_map(|entry| entry.file_name().into_string().ok());
    let mut users: Vec<_> = names.filter_map(|name| name.strip_suffix(".wrap").map(str::to_owned)).collect();
    users.sort();
    let mut sound = 0;
    for user in &users {
        match first_expiry(out, user, settings) {
            Err(error) => report.fail(CHECK, format!("{user}: {error:#}"), FIX),
            Ok(end) if end.duration_since(Timestamp::now()) < RENEW_WITHIN => {
                report.warn(CHECK, format!("{user}: a certificate expires soon, at {end:.0}"), FIX);
            }
            Ok(_) => sound += 1,
        }
    }
    if users.is_empty() {
        report.fail(CHECK, format!("{} holds no .wrap file", out.display()), FIX);
    } else if sound > 0 {
        let users = count(sound, "user");
        report.ok(CHECK, format!("the files of {users} are in order; what Gmail holds was not asked"));
    }
}

/// Fails for what would stop the user from sending or receiving.
fn first_expiry(out: &Path, user: &str, settings: &Settings) -> anyhow::Result<Timestamp> {
    anyhow::ensure!(user == user.to_lowercase(), "GAM looks for the address in lower case");
    let mut chains = Vec::new();
    for slot in [Slot::Main, Slot::Signing] {
        let Some(KeyPair { wrapped, chain }) = KeyPair::read(&slot.dir(out), user)? else { continue };
        let url = wrapped.kacls_url;
        anyhow::ensure!(settings.access.url.matches(&url), "the key was wrapped by {url}");
        let chain = chain.ok_or_else(|| anyhow::anyhow!("there is no certificate for the key"))?;
        profile::check_owner(user, chain.leaf())?;
        let faults = [profile::out_of_date(&chain, Timestamp::now()), profile::violations(&chain)].concat();
        anyhow::ensure!(faults.is_empty(), faults.join("; "));
        chains.push(chain);
    }
    let usages: Vec<_> = chains.iter().map(|chain| chain.leaf().mail_usage()).collect();
    anyhow::ensure!(usages.iter().any(|it| it.encrypts), "there is no key for encryption");
    anyhow::ensure!(usages.iter().any(|it| it.signs), "there is no key for signing");
    let ends = chains.iter().flat_map(|chain| chain.iter()).map(|certificate| certificate.not_after());
    Ok(ends.min().unwrap_or(Timestamp::MAX))
}
