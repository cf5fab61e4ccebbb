//! The rules that one decision is enough to trip.

use keytrail_event::{Cause, Decision, Operation, Outcome};

use crate::incident::{Context, Incidents, Progress, Trip};
use crate::organisation::Organisation;
use crate::rules::{
    DISABLED_KEY, MIGRATION_IN, MIGRATION_OUT, PRIVILEGED_EXPORT, PRIVILEGED_IMPORT, PRIVILEGED_REFUSED,
    TOKEN_FORGERY, WRONG_KACLS_URL,
};
use crate::words::{amount, quoted};
use crate::{Rule, Severity};

/// Keys that moved between services. These findings are about the peer, whoever asked.
/// A backup key service gets a copy of every key, so that is no finding.
/// Returns whether the decision was one of them.
pub(crate) fn migration(cx: &mut Context<'_>, decision: &Decision, organisation: &mut Organisation) -> bool {
    let (rule, verb) = match (&decision.outcome, &decision.operation) {
        (Outcome::Allowed, Operation::Rewrap) => (MIGRATION_IN, "This service took"),
        (Outcome::Allowed, Operation::PrivilegedUnwrap) if decision.peer.is_some() => {
            (MIGRATION_OUT, "This service released")
        }
        _ => return false,
    };
    if decision.backup {
        return true;
    }
    let peer = quoted(decision.peer.as_deref().unwrap_or("another key service"));
    let direction = if rule == MIGRATION_IN { "from" } else { "to" };
    organisation.edit().incidents.raise(cx, Trip::fact(rule, &peer), |Progress { finding, .. }| {
        format!("{verb} {} {direction} {peer}.", amount(finding, "key"))
    });
    true
}

pub(crate) fn privileged_call(cx: &mut Context<'_>, decision: &Decision, incidents: &mut Incidents) {
    let is_export =
        matches!(decision.operation, Operation::PrivilegedUnwrap | Operation::PrivilegedPrivateKeyDecrypt);
    let (rule, verb, noun) = match (&decision.outcome, &decision.denial) {
        (Outcome::Allowed, _) if is_export => (PRIVILEGED_EXPORT, "exported", "key"),
        (Outcome::Allowed, _) => (PRIVILEGED_IMPORT, "imported", "key"),
        (Outcome::Denied, cause) if cx.email.is_some() || *cause == Some(Cause::PeerNotPermitted) => {
            (PRIVILEGED_REFUSED, "was refused", "time")
        }
        _ => return,
    };
    let account = decision.idp_emails.first().map(|address| format!(" (signed in as {})", quoted(address)));
    let who = quoted(cx.email.unwrap_or("A caller")) + &account.unwrap_or_default();
    let target =
        decision.resource_name.as_deref().map(|name| format!(" on {}", quoted(name))).unwrap_or_default();
    incidents.raise(cx, Trip::fact(rule, ""), |Progress { finding, .. }| {
        let (amount, method) = (amount(finding, noun), &decision.operation);
        format!("{who} {verb} {amount} as an administrator, last with {method}{target}.")
    });
}

/// A relay in front of the service shows in everybody's requests, so all of them share one finding.
pub(crate) fn wrong_kacls_url(cx: &mut Context<'_>, organisation: &mut Organisation) {
    let holder = cx.email.map(|email| format!(", last for {}", quoted(email))).unwrap_or_default();
    organisation.edit().incidents.raise(
        cx,
        Trip::fact(WRONG_KACLS_URL, ""),
        |Progress { finding, .. }| {
            let amount = amount(finding, "time");
            format!(
                "A token that Google issued for another key service's URL was presented {amount}{holder}."
            )
        },
    );
}

/// The sign that a key must not be destroyed.
pub(crate) fn disabled_key(cx: &mut Context<'_>, organisation: &mut Organisation) {
    // Whoever asked is locked out, and not to blame.
    let caller = cx.email.take();
    organisation.edit().incidents.raise(cx, Trip::fact(DISABLED_KEY, ""), |Progress { finding, .. }| {
        format!("Data under a disabled or destroyed key was asked for {}.", amount(finding, "time"))
    });
    cx.email = caller;
}

/// Whom a forged token names is left out: anyone can write anything there.
pub(crate) fn token_forgery(cx: &mut Context<'_>, incidents: &mut Incidents) {
    let source = cx.ip.map(|ip| format!(", last from {ip}")).unwrap_or_default();
    let (severity, beside) = match cx.email {
        Some(email) => (Severity::High, format!(" beside a genuine token of {}", quoted(email))),
        None => (TOKEN_FORGERY.severity, String::new()),
    };
    incidents.raise(
        cx,
        Trip::fact(Rule { severity, ..TOKEN_FORGERY }, ""),
        |Progress { finding, .. }| {
            format!(
                "A token with a false signature was presented{beside} {}{source}.",
                amount(finding, "time")
            )
        },
    );
}
