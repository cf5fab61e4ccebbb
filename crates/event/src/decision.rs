use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::clip::clip_escaped;
use crate::{Cause, Operation, Outcome};

/// One request to the key service and what became of it. No field can hold a key, a blob or a token.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Decision {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
    pub operation: Operation,
    pub outcome: Outcome,
    /// The HTTP status of the reply.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub denial: Option<Cause>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<Cause>,
    /// The cause in a sentence, for the operator. It may quote the caller's text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    /// The policy rule that refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    /// `drive`, `meet`, `calendar`, `gmail` or `migration`, by the issuer of the authorization token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub app: Option<String>,
    /// Who signed in or, without a verified sign-in, whom Google authorized. ASCII letters are in lower case.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
    /// Whom Google authorized, when that is not who signed in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub authorized_email: Option<String>,
    /// The `sub` of the sign-in token: the IdP's own name for the account.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sub: Option<String>,
    /// The account's addresses at the IdP that differ from `email`, as when `google_email` maps it to another.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub idp_emails: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resource_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email_type: Option<String>,
    /// The user signed in at the guest IdP.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub guest: bool,
    /// The token's perimeter or, on a privileged wrap, the request's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub perimeter_id: Option<String>,
    /// The perimeter that the blob was wrapped with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sealed_perimeter_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delegated_to: Option<String>,
    /// The caller was the delegate, with a token from `delegate`, and not the user.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub delegated: bool,
    /// The issuer that signed the user in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idp: Option<String>,
    /// The issuer's key that verified the sign-in token. See [`IssuerKey::name`](crate::IssuerKey::name).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub authentication_kid: Option<String>,
    /// Likewise for Google's token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub authorization_kid: Option<String>,
    /// The sign-in token's claims that the operator listed.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub claims: BTreeMap<String, Vec<String>>,
    /// The listed claims that the IdP withheld, or sent in a form that is not text. They are not absent.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unreadable_claims: Vec<String>,
    /// The other key service in a migration.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peer: Option<String>,
    /// `peer` is configured as a backup key service, so the transfer is routine.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub backup: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub algorithm: Option<String>,
    /// The hash of the public half of the Gmail key that was used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spki_hash: Option<String>,
    /// The client's own words. Nothing vouches for them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_ip: Option<IpAddr>,
    /// The configured networks that hold `client_ip`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub networks: Vec<String>,
    /// For an export under the two-person rule: the ids of the controls that approved it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub approvals: Vec<String>,
    /// The wrapping key that was used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_id: Option<String>,
    /// The digest of the policy in force.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claimed: Option<Claimed>,
    /// Some text was cut to fit.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub truncated: bool,
}

/// What a token said that is forged, stale or meant for another service. Anyone can write anything here.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Claimed {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issuer: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resource_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
}

impl Decision {
    /// A decision about which nothing is known yet. It counts as failed until something says otherwise.
    pub fn new(operation: Operation) -> Self {
        Self {
            request_id: None,
            operation,
            outcome: Outcome::Failed,
            status: None,
            denial: None,
            failure: None,
            detail: None,
            rule: None,
            app: None,
            email: None,
            authorized_email: None,
            sub: None,
            idp_emails: Vec::new(),
            resource_name: None,
            message_id: None,
            role: None,
            email_type: None,
            guest: false,
            perimeter_id: None,
            sealed_perimeter_id: None,
            delegated_to: None,
            delegated: false,
            idp: None,
            authentication_kid: None,
            authorization_kid: None,
            claims: BTreeMap::new(),
            unreadable_claims: Vec::new(),
            peer: None,
            backup: false,
            algorithm: None,
            spki_hash: None,
            reason: None,
            client_ip: None,
            networks: Vec::new(),
            approvals: Vec::new(),
            key_id: None,
            policy: None,
            claimed: None,
            truncated: false,
        }
    }

    /// Marks the request as denied or failed, whichever `cause` implies.
    pub fn refuse(&mut self, cause: Cause, status: u16) {
        self.outcome = cause.outcome();
        self.status = Some(status);
        if self.outcome == Outcome::Denied {
            self.denial = Some(cause);
        } else {
            self.failure = Some(cause);
        }
    }

    /// Why the request was denied or failed.
    pub fn cause(&self) -> Option<&Cause> {
        self.denial.as_ref().or(self.failure.as_ref())
    }

    /// Whether the user signed in at the guest IdP, or has no Google account.
    pub fn is_guest(&self) -> bool {
        self.guest || self.email_type.as_deref().is_some_and(|kind| kind != "google")
    }

    /// Every address of the account that signed in: its Workspace address, and those that it has at the IdP.
    pub fn addresses(&self) -> impl Iterator<Item = &str> {
        self.email.iter().chain(&self.idp_emails).map(String::as_str)
    }

    /// Roughly the bytes of its event. It follows the fields that a caller or an IdP can make long.
    pub fn approximate_bytes(&self) -> usize {
        /// The envelope, the names of the usual fields, and their short values.
        const FIXED_BYTES: usize = 500;
        let width = |byte| match byte {
            ..0x20 => 6,
            b'"' | b'\\' => 2,
            _ => 1,
        };
        let escaped = |text: &String| text.bytes().map(width).sum::<usize>();
        let texts = [&self.reason, &self.email, &self.resource_name, &self.message_id, &self.delegated_to];
        let texts = texts.into_iter().flatten().map(|text| escaped(text).min(2048));
        let claims: usize = self.claims.values().flatten().map(|value| escaped(value) + 3).sum();
        FIXED_BYTES + texts.sum::<usize>() + claims.min(5 * 1024)
    }

    /// Cuts each field to its own share of the event's size, so that padding one cannot push another out.
    pub(crate) fn clip(&mut self) {
        const REASON_BYTES: usize = 1024;
        let mut cut =
            self.reason.as_mut().is_some_and(|text| clip_escaped(text, REASON_BYTES, 2 * REASON_BYTES));
        let mut clip = |field: &mut Option<String>, json_bytes| {
            cut |= field.as_mut().is_some_and(|text| clip_escaped(text, json_bytes, json_bytes));
        };
        for field in [&mut self.resource_name, &mut self.message_id] {
            clip(field, 1024);
        }
        clip(&mut self.detail, 768);
        for field in [&mut self.email, &mut self.authorized_email, &mut self.delegated_to] {
            clip(field, 320);
        }
        let Self { perimeter_id, sealed_perimeter_id, idp, sub, peer, rule, .. } = self;
        for field in [perimeter_id, sealed_perimeter_id, idp, sub, peer, rule] {
            clip(field, 256);
        }
        let Self { request_id, app, role, email_type, algorithm, spki_hash, key_id, policy, .. } = self;
        for field in [request_id, app, role, email_type, algorithm, spki_hash, key_id, policy] {
            clip(field, 64);
        }
        for field in [&mut self.authentication_kid, &mut self.authorization_kid] {
            clip(field, 64);
        }
        if let Some(Claimed { issuer, email, resource_name, role }) = &mut self.claimed {
            for field in [issuer, email, resource_name] {
                clip(field, 256);
            }
            clip(role, 64);
        }
        cut |= keep_within(&mut self.idp_emails, &mut 330);
        cut |= keep_within(&mut self.networks, &mut 512);
        cut |= keep_within(&mut self.approvals, &mut 128);
        let mut claims_bytes = 5 * 1024;
        cut |= keep_within(&mut self.unreadable_claims, &mut claims_bytes);
        self.claims.retain(|name, values| {
            let fits = spend(name, &mut claims_bytes);
            cut |= !fits || keep_within(values, &mut claims_bytes);
            fits
        });
        self.truncated |= cut;
    }
}

/// Drops whole values that do not fit: half a group's name could be another group's.
fn keep_within(values: &mut Vec<String>, json_bytes: &mut usize) -> bool {
    let before = values.len();
    values.retain(|value| spend(value, json_bytes));
    values.len() < before
}

fn spend(text: &str, json_bytes: &mut usize) -> bool {
    const PUNCTUATION: usize = r#""":[],"#.len();
    let escapes: usize = text.bytes().filter(|&byte| byte < 0x20 || byte == b'"' || byte == b'\\').count();
    json_bytes.checked_sub(text.len() + 5 * escapes + PUNCTUATION).map(|left| *json_bytes = left).is_some()
}
