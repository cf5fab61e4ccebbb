//! Gmail's rules for a user's certificate, after Google's "S/MIME certificate profiles" and RFC 8550.
//!
//! Whether Google trusts the root, and whether a certificate is revoked, cannot be seen from here.

use jiff::{SignedDuration, Timestamp};
use keytrail_certs::{Certificate, Chain};

/// 27 months, with room for the longest of them.
const LONGEST_LIFE: SignedDuration = SignedDuration::from_hours(825 * 24);

/// Fails for somebody else's certificate. Mail to the user would be encrypted to that person's key.
pub(in crate::commands) fn check_owner(user: &str, leaf: &Certificate) -> anyhow::Result<()> {
    let mut named = leaf.alternative_emails();
    if named.is_empty() {
        named = leaf.subject_emails();
    }
    anyhow::ensure!(
        named.is_empty() || named.iter().any(|address| address == user),
        "its certificate is for {}, not for {user}; correct the file's name, or get the right file",
        named.join(" and ")
    );
    Ok(())
}

/// The certificates of the chain that are not valid `now`, in words.
pub(in crate::commands) fn out_of_date(chain: &Chain, now: Timestamp) -> Vec<String> {
    let describe = |it: &Certificate| match now < it.not_before() {
        true => format!("the certificate {} is not valid until {:.0}", it.subject(), it.not_before()),
        false => format!("the certificate {} expired at {:.0}", it.subject(), it.not_after()),
    };
    chain.iter().filter(|it| !it.is_valid_at(now)).map(describe).collect()
}

/// The other rules that the chain breaks, in words.
pub(in crate::commands) fn violations(chain: &Chain) -> Vec<String> {
    let leaf = chain.leaf();
    let mut found = Vec::new();
    if leaf.alternative_emails().is_empty() {
        found.push("its certificate has no email address among its subject alternative names".into());
    }
    let usage = leaf.mail_usage();
    if !usage.signs && !usage.encrypts {
        found.push("its certificate's key usage or extended key usage does not allow mail".into());
    }
    match chain.issuers() {
        [] if leaf.is_self_signed() => found.push("its certificate is self-signed".into()),
        [] => found.push(format!("the certificate of its issuer {} is in none of the files", leaf.issuer())),
        _ if leaf.is_authority() => found.push("its certificate is an authority's, not a user's".into()),
        [root] if root.is_self_signed() => {
            found.push(
                "a root issued its certificate, and Gmail requires an intermediate between them".into(),
            );
        }
        _ => found.extend(chain.validate().err().map(|why| format!("its chain is not valid: {why}"))),
    }
    // Nothing relies on a root's own signature.
    if let Some(weak) = chain.iter().find(|it| it.has_weak_signature() && !it.is_self_signed()) {
        found.push(format!("the certificate {} is signed with SHA-1 or MD5", weak.subject()));
    }
    found
}

/// What Gmail may or may not accept, depending on the domain's settings.
pub(super) fn doubts(chain: &Chain) -> Vec<String> {
    let leaf = chain.leaf();
    let mut found = Vec::new();
    if !chain.issuers().is_empty() && !chain.top().is_self_signed() {
        found.push(format!("its chain stops short of {}; add that certificate", chain.top().issuer()));
    }
    if !leaf.mail_usage().is_explicit {
        found.push(
            "its certificate lacks a key usage or an extended key usage, so Gmail may refuse it".into(),
        );
    }
    if leaf.not_after().duration_since(leaf.not_before()) > LONGEST_LIFE {
        found.push("its certificate is valid for over 27 months, so Gmail may refuse it".into());
    }
    found
}
