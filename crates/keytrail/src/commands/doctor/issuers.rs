//! Each issuer's key set, fetched as the service fetches it, and this host's clock against the issuers'.

use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;
use keytrail_access::{Idp, KeySet, Policy, Source, Trust};
use serde_json::Value;
use url::Url;

use super::network::{Network, Online, header};
use super::report::{Level, Report};

/// What the checks of a token's times forgive.
const FATAL_SKEW_SECONDS: i64 = 60;
const NOTABLE_SKEW_SECONDS: i64 = 20;

pub(super) fn check(report: &mut Report, trust: &Trust, network: &Network) {
    let Some(client) = &network.client else { return };
    let everyday = trust.key_sets().map(|keys| (keys, Level::Fail));
    let (wanted, skipped): (Vec<_>, Vec<_>) = everyday
        .chain(trust.on_demand_key_sets().map(|keys| (keys, Level::Warn)))
        .partition(|(keys, _)| network.online().is_some() || url_of(keys).is_none());
    // All at once, so that a firewall that drops them costs one timeout.
    let start = |(keys, _): &(&Arc<KeySet>, Level)| {
        let (client, keys) = (client.clone(), Arc::clone(keys));
        network.runtime.spawn(async move { keytrail_server::fetch_key_set(&client, &keys).await })
    };
    let fetches: Vec<_> = wanted.iter().map(start).collect();
    for ((keys, level), fetch) in wanted.into_iter().zip(fetches) {
        match network.runtime.block_on(fetch).unwrap_or_else(|error| Err(error.to_string())) {
            Ok(_) => report_usable(report, keys),
            Err(why) => report.add(level, "key set", &why, mend(keys, &why)),
        }
    }
    if !skipped.is_empty() {
        let everyday = skipped.iter().filter(|(_, level)| *level == Level::Fail).count();
        let on_demand = skipped.len() - everyday;
        report.skip(
            "key set",
            format!("{everyday} need a connection, as do {on_demand} that are fetched on demand"),
        );
    }
    if let Some(online) = network.needed_for(report, "clock") {
        check_clock(report, trust, online);
        for (idp, keys) in trust.settings().idps.iter().zip(trust.idp_key_sets()) {
            check_discovery(report, idp, keys, online);
        }
    }
}

fn report_usable(report: &mut Report, keys: &KeySet) {
    let (for_encryption, unusable): (Vec<_>, Vec<_>) =
        keys.skipped_keys().into_iter().partition(|key| key.is_for_encryption());
    let aside: String = for_encryption.iter().take(4).map(|key| format!("; {key}")).collect();
    report.ok("key set", format!("{} has usable keys{aside}", keys.issuer()));
    for key in unusable {
        let mend = "Tokens that are signed with it are refused, so have the issuer sign with another";
        report.warn("key set", format!("at {}, {key}", keys.issuer()), mend);
    }
}

/// What an IdP says of its tokens. Both lists are advisory, so this only warns.
fn check_discovery(report: &mut Report, idp: &Idp, keys: &KeySet, online: Online<'_>) {
    let Source::Discovery(url) = keys.source() else { return };
    let Ok(answer) = online.call("GET", url, &[]) else { return };
    let document: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
    let listed = |name: &str| -> Vec<&str> {
        document[name].as_array().into_iter().flatten().filter_map(Value::as_str).collect()
    };
    let algorithms = listed("id_token_signing_alg_values_supported");
    if !algorithms.is_empty() && algorithms.iter().all(|name| name.starts_with("HS") || *name == "none") {
        let found = format!("{} signs ID tokens with {} only", idp.issuer, algorithms.join(", "));
        report.warn("idp", found, "Have it use RS256");
    }
    let claims = listed("claims_supported");
    if idp.email_claim.is_none() && claims.contains(&"upn") && !claims.contains(&"email") {
        let mend = "Have it send `email`, or set `email_claim = \"upn\"`; --token shows what a token has";
        report.warn("idp", format!("{} lists `upn` among its claims, and no `email`", idp.issuer), mend);
    }
}

/// A policy sees only the claims that the user's own IdP lists, so a `reject if` could pass some staff by.
pub(super) fn check_claims(report: &mut Report, idps: &[Idp], policy: Option<&Policy>) {
    for warning in policy.into_iter().flat_map(Policy::warnings) {
        report.warn("policy", warning, "Correct the rule, which never matches");
    }
    for claim in policy.into_iter().flat_map(Policy::claims) {
        for idp in idps.iter().filter(|idp| !idp.guests && !idp.claims.contains(claim)) {
            let found =
                format!("the policy asks for the claim {claim}, which users of {} never have", idp.issuer);
            report.warn("idp", found, "If the rule is for them too, add it to that IdP's `claims`");
        }
    }
}

fn url_of(keys: &KeySet) -> Option<&Url> {
    match keys.source() {
        Source::Url(url) | Source::Discovery(url) => Some(url),
        _ => None,
    }
}

fn mend(keys: &KeySet, why: &str) -> &'static str {
    match keys.source() {
        Source::File(_) => "Put the issuer's JSON Web Key Set in that file",
        _ if why.contains("certificate") => {
            "For a private authority or an inspecting proxy, set `ca` under [outbound]"
        }
        Source::Discovery(_) => {
            "`issuer` must be exactly the IdP's, and reachable, directly or by `proxy` under [outbound]"
        }
        _ => "Check the address, and let this host reach it, directly or by `proxy` under [outbound]",
    }
}

fn check_clock(report: &mut Report, trust: &Trust, online: Online<'_>) {
    let (mut asked, mut is_compared) = (BTreeSet::new(), false);
    for url in trust.key_sets().filter(|keys| keys.installed_at().is_some()).filter_map(|keys| url_of(keys)) {
        let origin = url.origin().ascii_serialization();
        let Some(ahead) = asked.insert(origin.clone()).then(|| seconds_ahead_of(url, online)).flatten()
        else {
            continue;
        };
        is_compared = true;
        let (gap, side) = (ahead.abs(), if ahead > 0 { "ahead of" } else { "behind" });
        if gap > NOTABLE_SKEW_SECONDS {
            report.add(
                if gap > FATAL_SKEW_SECONDS { Level::Fail } else { Level::Warn },
                "clock",
                format!(
                    "this host is {gap} s {side} {origin}, and tokens are forgiven {FATAL_SKEW_SECONDS} s"
                ),
                "Turn on time synchronisation: `timedatectl set-ntp true`",
            );
        } else {
            report.ok("clock", format!("it agrees with {origin}"));
        }
    }
    if !is_compared {
        report.skip("clock", "no issuer told the time");
    }
}

fn seconds_ahead_of(url: &Url, online: Online<'_>) -> Option<i64> {
    let answer = online.call("GET", url, &[("cache-control", "no-cache")]).ok()?;
    let dated = DateTimeParser::new().parse_timestamp(header(&answer, "date")?).ok()?;
    let ahead = Timestamp::now().duration_since(dated).as_secs();
    // Some caches keep the first answer's date and some write their own, so its age may explain a lead.
    let age: u32 = header(&answer, "age").and_then(|age| age.parse().ok()).unwrap_or(0);
    Some(ahead - ahead.clamp(0, age.into()))
}
