//! The person whom a verified sign-in token names.

use std::collections::BTreeMap;

use keytrail_event::{Cause, Decision, clip, redact};
use serde_json::{Value, json};

use crate::claims::Claim;
use crate::jwt;
use crate::refusal::Refusal;
use crate::settings::Idp;

pub(crate) struct User {
    /// The Workspace address.
    pub(crate) email: String,
    /// The token's `sub`.
    pub(crate) sub: Option<String>,
    /// The token's other addresses.
    pub(crate) idp_emails: Vec<String>,
    /// An index into the settings.
    pub(crate) idp: usize,
    claims: BTreeMap<String, Vec<String>>,
    unreadable_claims: Vec<String>,
    /// Set when the caller is not the user, but acts for them.
    pub(crate) delegation: Option<Delegation>,
}

pub(crate) struct Delegation {
    pub(crate) to: String,
    pub(crate) resource_name: String,
}

impl User {
    /// From a token of `idp`, which is at `index` in the settings.
    pub(crate) fn from_id_token(claims: &Value, idp: &Idp, index: usize) -> Result<Self, Refusal> {
        let email_claim = idp.email_claim.as_deref().unwrap_or("email");
        Self::read(claims, [email_claim, "email"], claims, idp, index)
    }

    /// From a token of ours that `delegate` gave out.
    pub(crate) fn from_delegated_token(claims: &Value, idp: &Idp, index: usize) -> Result<Self, Refusal> {
        Self::read(claims, ["email", "idp_emails"], &claims["idp_claims"], idp, index)
    }

    /// The first of `address_claims` is the Workspace address, unless there is a `google_email`.
    fn read(
        claims: &Value,
        address_claims: [&str; 2],
        listed_in: &Value,
        idp: &Idp,
        index: usize,
    ) -> Result<Self, Refusal> {
        let email = workspace_address(claims, address_claims[0])?;
        check_domain(&email, idp)?;
        let mut idp_emails = Vec::new();
        for name in address_claims {
            let claim = Claim::read(claims, name);
            if claim.is_unreadable {
                // It could hide a blocked account.
                return Err(no_email(format!("its `{name}` is withheld, or is not text")));
            }
            idp_emails.extend(claim.values.iter().map(|address| address.to_ascii_lowercase()));
        }
        idp_emails.retain(|address| !address.is_empty() && *address != email);
        idp_emails.sort();
        idp_emails.dedup();

        let delegation = (!claims["delegated_to"].is_null()).then(|| Delegation {
            to: jwt::text(claims, "delegated_to").into(),
            resource_name: jwt::text(claims, "resource_name").into(),
        });
        let mut user = Self {
            email,
            sub: Claim::read(claims, "sub").values.pop(),
            idp_emails,
            idp: index,
            claims: BTreeMap::new(),
            unreadable_claims: Vec::new(),
            delegation,
        };
        for name in &idp.claims {
            let claim = Claim::read(listed_in, name);
            user.unreadable_claims.extend(claim.is_unreadable.then(|| name.clone()));
            user.claims.extend((!claim.values.is_empty()).then(|| (name.clone(), claim.values)));
        }
        Ok(user)
    }

    /// The listed claims for a delegated token. What was unreadable here is marked as withheld there.
    pub(crate) fn claims_to_delegate(&self) -> Value {
        let mut claims = json!(self.claims);
        if !self.unreadable_claims.is_empty() {
            claims["_claim_names"] = self.unreadable_claims.iter().map(|name| (name, "idp")).collect();
        }
        claims
    }

    /// Names this user in the event as the one who signed in.
    pub(crate) fn record(&self, idp: &Idp, decision: &mut Decision) {
        decision.authorized_email = decision.email.replace(self.email.clone()).filter(|it| *it != self.email);
        decision.sub.clone_from(&self.sub);
        decision.idp_emails.clone_from(&self.idp_emails);
        decision.idp = Some(idp.issuer.clone());
        decision.guest = idp.guests;
        decision.claims.clone_from(&self.claims);
        decision.unreadable_claims.clone_from(&self.unreadable_claims);
        decision.delegated = self.delegation.is_some();
    }
}

/// A `google_email` replaces the IdP's own claim, even one that is of no use.
pub(crate) fn workspace_address(claims: &Value, email_claim: &str) -> Result<String, Refusal> {
    let name = if claims["google_email"].is_null() { email_claim } else { "google_email" };
    let mut claim = Claim::read(claims, name);
    claim.values.dedup_by(|one, other| one.eq_ignore_ascii_case(other));
    let problem = match &claim.values[..] {
        _ if !claim.is_present() => return Err(no_email(describe_missing(claims, name))),
        _ if claim.is_unreadable => "is withheld, or is not text".into(),
        [one] => match jwt::normal_email(one.clone()) {
            Ok(email) => return Ok(email),
            Err(_) => "is empty or too long".into(),
        },
        many => format!("has {} addresses; have the IdP send one", many.len()),
    };
    Err(no_email(format!("its `{name}` {problem}")))
}

/// Says what the token has instead, by name only: the values of unlisted claims are never recorded.
fn describe_missing(claims: &Value, wanted: &str) -> String {
    let names: Vec<_> = claims.as_object().into_iter().flatten().map(|(name, _)| name.as_str()).collect();
    let has_address = |name: &&str| Claim::read(claims, name).values.iter().any(|value| value.contains('@'));
    let with_address: Vec<_> = names.iter().copied().filter(has_address).collect();
    let next_step = match &with_address[..] {
        [] => "have the IdP put the address in the ID token".into(),
        found => {
            format!("`email_claim` under [[idp]] can name one that has an address: {}", found.join(", "))
        }
    };
    clip(format!("it has no `{wanted}`; {next_step}. Its claims are {}", names.join(", ")), 700)
}

fn no_email(detail: String) -> Refusal {
    Refusal::new(Cause::TokenMalformed, "has no usable email").detail(detail)
}

fn check_domain(email: &str, idp: &Idp) -> Result<(), Refusal> {
    if idp.domains.is_empty() || jwt::is_in_domains(email, &idp.domains) {
        return Ok(());
    }
    Err(Refusal::new(Cause::DomainNotPermitted, "is from an IdP that may not sign in this domain")
        .detail(format!("{} is limited to {:?}", redact(&idp.issuer), idp.domains)))
}
