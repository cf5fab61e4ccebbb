//! Google's token, which says what the user may do.

use jiff::Timestamp;
use keytrail_event::{Cause, Decision};
use serde::Deserialize;
use serde_json::Value;

use crate::jwt::{self, Jwt, Lifetime};
use crate::key_set::Signer;
use crate::refusal::Refusal;
use crate::trust::Trust;

const AUDIENCE: &[&str] = &["cse-authorization"];

/// The claims. Outside this module they are verified.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Authorization {
    iss: String,
    aud: Value,
    exp: Value,
    iat: Value,
    nbf: Value,
    pub(crate) email: String,
    pub(crate) kacls_url: Option<String>,
    pub(crate) kacls_owner_domain: Option<String>,
    pub(crate) resource_name: Option<String>,
    pub(crate) perimeter_id: Option<String>,
    pub(crate) role: Option<String>,
    pub(crate) delegated_to: Option<String>,
    pub(crate) spki_hash: Option<String>,
    pub(crate) spki_hash_algorithm: Option<String>,
    message_id: Option<String>,
    email_type: Option<String>,
    email_verification_type: Option<String>,
}

impl Authorization {
    pub(crate) fn verify(
        trust: &Trust,
        token: &str,
        decision: &mut Decision,
        now: Timestamp,
    ) -> Result<Self, Refusal> {
        let jwt = Jwt::<Self>::parse(token)?;
        let (app, signer) =
            issuing_app(trust, &jwt, now).inspect_err(|_| jwt.claims.record_as_claimed(decision))?;
        let mut claims = jwt.claims;
        // Google's own pages spell it both ways.
        if claims.role.as_deref() == Some("descrypter") {
            claims.role = Some("decrypter".into());
        }
        // Google writes a claim that does not apply as the empty string.
        for claim in [
            &mut claims.perimeter_id,
            &mut claims.delegated_to,
            &mut claims.kacls_owner_domain,
            &mut claims.role,
            &mut claims.email_type,
            &mut claims.email_verification_type,
            &mut claims.spki_hash_algorithm,
            &mut claims.message_id,
        ] {
            claim.take_if(|text| text.is_empty());
        }
        decision.authorization_kid = Some(signer.kid);

        // Google signs tokens for every customer's key service, so a signature alone does not make one ours.
        let lifetime = Lifetime::read(&claims.exp, &claims.iat, &claims.nbf);
        let is_for_us = claims.kacls_url.as_deref().is_some_and(|url| trust.settings.url.matches(url));
        let is_believed = is_for_us && lifetime.as_ref().is_ok_and(|lifetime| lifetime.is_recent(now));
        if is_believed {
            claims.record(app, decision);
        } else {
            claims.record_as_claimed(decision);
        }
        claims.email = jwt::normal_email(claims.email)?;
        decision.email = is_believed.then(|| claims.email.clone());
        lifetime?.check(now)?;
        Ok(claims)
    }

    /// Whether the user has no Google account. `None` for a kind of account that this release does not know.
    pub(crate) fn is_guest(&self) -> Option<bool> {
        self.email_types().try_fold(false, |is_guest, kind| match kind {
            "google" => Some(is_guest),
            "google-visitor" | "customer-idp" => Some(true),
            _ => None,
        })
    }

    /// The claim has two names, and a guest under either is a guest.
    fn email_types(&self) -> impl Iterator<Item = &str> {
        [&self.email_type, &self.email_verification_type].into_iter().flatten().map(String::as_str)
    }

    fn record(&mut self, app: &str, decision: &mut Decision) {
        decision.app = Some(app.to_owned());
        decision.resource_name.clone_from(&self.resource_name);
        decision.role.clone_from(&self.role);
        decision.perimeter_id.clone_from(&self.perimeter_id);
        decision.delegated_to.clone_from(&self.delegated_to);
        decision.email_type = self.email_types().max_by_key(|&kind| kind != "google").map(str::to_owned);
        decision.message_id = self.message_id.take();
    }

    fn record_as_claimed(&self, decision: &mut Decision) {
        let claimed = decision.claimed.get_or_insert_default();
        claimed.issuer = Some(self.iss.clone());
        claimed.email = Some(self.email.to_ascii_lowercase()).filter(|email| !email.is_empty());
        claimed.resource_name.clone_from(&self.resource_name);
        claimed.role.clone_from(&self.role);
    }
}

fn issuing_app<'a>(
    trust: &'a Trust,
    jwt: &Jwt<'_, Authorization>,
    now: Timestamp,
) -> Result<(&'a str, Signer), Refusal> {
    let Some((app, keys)) = trust.google.iter().find(|(_, keys)| keys.issuer == jwt.claims.iss) else {
        let detail =
            format!("{:?} is not one of Google's issuers; [google] `issuers` can add one", jwt.claims.iss);
        return Err(
            Refusal::new(Cause::UntrustedIssuer, "is from an issuer that is not trusted").detail(detail)
        );
    };
    let signer = jwt.check_signature(keys, now)?;
    jwt::check_audience(&jwt.claims.aud, AUDIENCE)?;
    Ok((app, signer))
}
