//! Puts a request's tokens through the service's own checks, and names the one that refuses.

use std::net::IpAddr;
use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::Timestamp;
use keytrail_access::{Policy, Refusal, Tokens, Trust, decode_base64};
use keytrail_event::{Cause, Decision, Operation};
use keytrail_keys::Keyring;
use keytrail_server::Settings;
use serde_json::{Value, json};

use super::report::Report;
use crate::admin::read_token;

const CHECK: &str = "token";

#[derive(clap::Args)]
#[group(id = "request")]
#[command(next_help_heading = "Explaining a refusal")]
pub(super) struct Args {
    /// A file with the IdP's token or Google's; - is standard input. Give it twice for both
    #[arg(long = "token", value_name = "FILE")]
    tokens: Vec<PathBuf>,
    /// The method that they are for [default: the usual one for the token's role]
    #[arg(long, value_name = "METHOD", value_parser = operation, requires = "tokens")]
    operation: Option<Operation>,
    /// The client's address, for a policy that asks about networks
    #[arg(long, value_name = "ADDRESS", requires = "tokens")]
    client_ip: Option<IpAddr>,
}

fn operation(name: &str) -> Result<Operation, String> {
    Operation::ALL.iter().find(|it| it.as_str() == name).cloned().ok_or_else(|| {
        format!(
            "the methods are {}",
            Operation::ALL.iter().map(Operation::as_str).collect::<Vec<_>>().join(", ")
        )
    })
}

impl Args {
    pub(super) fn refuse_without_a_node(&self, report: &mut Report) {
        if !self.tokens.is_empty() {
            report.fail(CHECK, "this file names no issuers", "Use a node's configuration");
        }
    }

    pub(super) fn explain(
        &self,
        report: &mut Report,
        settings: &Settings,
        trust: &Trust,
        policy: Option<&Policy>,
        ring: Option<&Keyring>,
    ) {
        let mut texts = Vec::new();
        for path in &self.tokens {
            // A token that was pasted in place of the name must not be repeated.
            if path.as_os_str() != "-" && !path.exists() {
                return report.fail(
                    CHECK,
                    "--token names no file",
                    "Save the token in one, or use - and a pipe",
                );
            }
            match read_token(Some(path), "") {
                Ok(text) => texts.push(text),
                Err(error) => return report.fail(CHECK, error, "The file holds one token and nothing else"),
            }
        }
        let (googles, others): (Vec<&str>, Vec<&str>) =
            texts.iter().map(|text| text.as_str()).partition(|token| is_googles(token));
        if googles.len() > 1 || others.len() > 1 {
            return report.fail(
                CHECK,
                "two are of the same kind",
                "Give one of the IdP's and one of Google's",
            );
        }
        let tokens =
            Tokens { authentication: others.first().copied(), authorization: googles.first().copied() };
        if !texts.is_empty() {
            ring.into_iter().for_each(|ring| trust_own_keys(trust, ring));
            match self.judge(report, tokens, settings, trust, policy) {
                Ok(verdict) => report.ok(CHECK, verdict),
                Err(refusal) => {
                    let rule = refusal.rule.as_ref().map(|rule| format!(" [{rule}]")).unwrap_or_default();
                    let found = format!("refused as {}: {}{rule}", refusal.cause, refusal.for_operator());
                    report.fail(CHECK, found, mend(&refusal));
                }
            }
        }
    }

    fn judge(
        &self,
        report: &mut Report,
        tokens: Tokens<'_>,
        settings: &Settings,
        trust: &Trust,
        policy: Option<&Policy>,
    ) -> Result<String, Refusal> {
        let operation = self.operation.clone().unwrap_or_else(|| usual_operation(tokens.authorization));
        let lacks_sign_in =
            tokens.authentication.is_none() && !matches!(operation, Operation::Digest | Operation::Rewrap);
        let lacks_authorization = tokens.authorization.is_none() && !operation.is_privileged();
        // A lone token is verified as for a method that takes only that one.
        let mut decision = Decision::new(match (lacks_sign_in, lacks_authorization) {
            (true, _) if !operation.is_privileged() => Operation::Digest,
            (_, true) => Operation::PrivilegedUnwrap,
            _ => operation.clone(),
        });
        decision.client_ip = self.client_ip;
        decision.networks = self.client_ip.map(|ip| settings.networks_of(ip)).unwrap_or_default();
        let (now, give_both) = (Timestamp::now(), "give both tokens for the rest");

        let verified = match trust.verify(tokens, &mut decision, now) {
            Err(refusal) if lacks_authorization && refusal.cause == Cause::NotAdmin => {
                return Ok(format!("the guests' IdP signed it; {give_both}"));
            }
            verified => verified?,
        };
        let who = decision.email.clone().or(decision.peer.clone()).unwrap_or_default();
        for claim in &decision.unreadable_claims {
            let mend = "A rule that depends on it refuses this user. Have the IdP send fewer groups, as text";
            report.warn(CHECK, format!("its claim {claim} is withheld, or is not text"), mend);
        }
        if lacks_authorization {
            return Ok(format!("it signs in {who}; {give_both}"));
        }
        decision.operation = operation;
        match verified.grant(&decision) {
            Err(refusal)
                if lacks_sign_in && decision.is_guest() && refusal.cause == Cause::GuestNotPermitted =>
            {
                return Ok(format!("Google signed it for the guest {who}; {give_both}"));
            }
            grant => drop(grant?),
        }
        if lacks_sign_in {
            return Ok(format!("Google lets {who} {}; {give_both}", decision.operation));
        }
        policy.map_or(Ok(()), |policy| policy.judge(&decision, now))?;
        Ok(format!("{who} may {}, unless a block or the wrapped key says otherwise", decision.operation))
    }
}

/// Unverified, so only good for choosing which checks to run.
fn claims(token: &str) -> Value {
    let json = token.split('.').nth(1).and_then(decode_base64);
    json.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default()
}

fn is_googles(token: &str) -> bool {
    let claims = claims(token);
    claims["aud"] == "cse-authorization" || (claims["role"].is_string() && claims["kacls_url"].is_string())
}

fn usual_operation(authorization: Option<&str>) -> Operation {
    match claims(authorization.unwrap_or_default())["role"].as_str() {
        Some("writer" | "upgrader") => Operation::Wrap,
        Some("verifier") => Operation::Digest,
        Some("migrator") => Operation::Rewrap,
        Some("decrypter" | "descrypter") => Operation::PrivateKeyDecrypt,
        Some("signer") => Operation::PrivateKeySign,
        _ => Operation::Unwrap,
    }
}

/// A delegate's token is signed by the service itself.
fn trust_own_keys(trust: &Trust, ring: &Keyring) {
    let jwk = |(kid, n, e): (String, Vec<u8>, Vec<u8>)| json!({"kty": "RSA", "kid": kid, "n": URL_SAFE_NO_PAD.encode(n), "e": URL_SAFE_NO_PAD.encode(e)});
    let set = json!({"keys": ring.token_public_keys().into_iter().map(jwk).collect::<Vec<_>>()});
    // Without them, such a token is reported as one that cannot be checked.
    let _ = trust.own_key_set().install(set.to_string().as_bytes(), Timestamp::now());
}

fn mend(refusal: &Refusal) -> &'static str {
    match refusal.cause {
        Cause::TokenMalformed if refusal.detail.is_some() => "See the IdP's recipe in identity-providers.md",
        Cause::TokenMalformed => {
            "Give the whole JWT, without quotes; for an operator's, use `keytrail token inspect`"
        }
        Cause::UntrustedIssuer => "For an IdP, set `issuer` to exactly the token's iss",
        Cause::WrongAudience => "If that is one of your client ids, add it to the IdP's `audiences`",
        Cause::TokenExpired | Cause::TokenNotYetValid => "Take a fresh token, and see the lines on the clock",
        Cause::BadSignature | Cause::UnknownSigningKey => "Check that `jwks` is this issuer's key set",
        Cause::KeySetUnavailable => "See the lines on key sets",
        Cause::UserMismatch => {
            "Have the IdP put the Workspace address in email, `email_claim` or google_email"
        }
        Cause::WrongKaclsUrl => "`url` must be the address that is registered in Google's Admin console",
        Cause::WrongOwnerDomain => "If that domain is yours, add it to `owner_domains`",
        Cause::DomainNotPermitted => "If that IdP should sign it in, add the domain to its `domains`",
        Cause::GuestNotPermitted => {
            "Outsiders, and only they, sign in at an [[idp]] with `guests = true`; each other IdP needs `domains`"
        }
        Cause::NotAdmin => "If this person should be one, add the address to the IdP's `admins`",
        Cause::RoleNotPermitted => "Google sets the role by the user's access; check that, and --operation",
        Cause::PolicyRefused => "Change the policy, or give --client-ip if the rule asks about a network",
        _ => "Check that the tokens are from one request, and that --operation is its method",
    }
}
