//! The token that says who is calling: a user's from an IdP, a delegate's from us, or another key service's.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use jiff::Timestamp;
use keytrail_event::{Cause, Decision, redact};
use parking_lot::Mutex;
use ring::digest::{SHA256, digest};
use serde::Deserialize;
use serde_json::Value;

use crate::jwt::{self, Jwt, Lifetime};
use crate::key_set::{KeySet, Signer};
use crate::mint::{DELEGATION_AUDIENCE, MIGRATION_AUDIENCE};
use crate::refusal::Refusal;
use crate::settings::Idp;
use crate::trust::Trust;

/// What one of the cache's two generations may hold, counted as the length of the tokens.
const GENERATION_BYTES: usize = 8 << 20;

pub(crate) enum Caller {
    User(Arc<User>),
    Peer { url: String, kacls_url: String, resource_name: String },
}

pub(crate) struct User {
    /// The Workspace address.
    pub(crate) email: String,
    /// The token's `sub`.
    pub(crate) sub: Option<String>,
    /// The token's other addresses.
    pub(crate) idp_emails: Vec<String>,
    /// An index into the settings.
    pub(crate) idp: usize,
    pub(crate) claims: BTreeMap<String, Vec<String>>,
    /// Set when the caller is not the user, but acts for them.
    pub(crate) delegation: Option<Delegation>,
}

pub(crate) struct Delegation {
    pub(crate) to: String,
    pub(crate) resource_name: String,
}

/// A caller whose token's signature and audience hold. Its time may be up.
pub(crate) struct Signed {
    pub(crate) caller: Caller,
    pub(crate) lifetime: Lifetime,
    pub(crate) signer: Signer,
}

impl User {
    /// Names this user in the event as the one who signed in.
    pub(crate) fn record(&self, idp: &Idp, decision: &mut Decision) {
        decision.authorized_email = decision.email.replace(self.email.clone()).filter(|it| *it != self.email);
        decision.sub.clone_from(&self.sub);
        decision.idp_emails.clone_from(&self.idp_emails);
        decision.idp = Some(idp.issuer.clone());
        decision.claims.clone_from(&self.claims);
        decision.delegated = self.delegation.is_some();
    }
}

pub(crate) fn verify(
    trust: &Trust,
    token: &str,
    decision: &mut Decision,
    now: Timestamp,
) -> Result<Signed, Refusal> {
    let hash = TokenHash::try_from(digest(&SHA256, token.as_bytes()).as_ref()).unwrap_or_default();
    if let Some(known) = trust
        .sign_ins
        .get(&hash)
        .filter(|known| trust.idps[known.user.idp].epoch(now) == Some(known.signer.epoch))
    {
        return Ok(Signed {
            caller: Caller::User(known.user),
            lifetime: known.lifetime,
            signer: known.signer,
        });
    }

    let jwt = Jwt::<Value>::parse(token)?;
    let checked = check(trust, &jwt, now);
    let (signed, is_from_idp) =
        checked.inspect_err(|_| claim(decision, text(&jwt.claims, "iss"), workspace_address(&jwt.claims)))?;
    if let Caller::User(user) = &signed.caller
        && is_from_idp
    {
        trust.sign_ins.put(
            hash,
            Known {
                user: Arc::clone(user),
                lifetime: signed.lifetime,
                signer: signed.signer.clone(),
                bytes: token.len(),
            },
        );
    }
    Ok(signed)
}

/// Records what a token says when it is not believed.
pub(crate) fn claim(decision: &mut Decision, issuer: &str, email: &str) {
    let claimed = decision.claimed.get_or_insert_default();
    claimed.issuer = Some(issuer.to_owned());
    if !email.is_empty() {
        claimed.email = Some(email.to_ascii_lowercase());
    }
}

/// Also says whether the token is an IdP's.
fn check(trust: &Trust, jwt: &Jwt<'_, Value>, now: Timestamp) -> Result<(Signed, bool), Refusal> {
    let (claims, issuer, settings) = (&jwt.claims, text(&jwt.claims, "iss"), &trust.settings);
    let signed_for = |keys: &Arc<KeySet>, audiences: &[&str]| {
        let signer = jwt.check_signature(keys, now)?;
        jwt::check_audience(&claims["aud"], audiences).map(|()| signer)
    };
    let (caller, signer, is_from_idp) = if let Some(index) = find_idp(&settings.idps, issuer, &claims["aud"])
    {
        let audiences: Vec<_> = settings.idps[index].audiences.iter().map(String::as_str).collect();
        let signer = signed_for(&trust.idps[index], &audiences)?;
        (user(claims, index, &settings.idps[index], claims)?, signer, true)
    } else if settings.url.matches(issuer) {
        let signer = signed_for(&trust.own, &[DELEGATION_AUDIENCE])?;
        // The IdP is looked up again, so that removing one ends its users' delegations too.
        let index = find_idp(&settings.idps, text(claims, "idp"), &claims["idp_aud"]);
        let index =
            index.filter(|&index| jwt::names_audience(&claims["idp_aud"], &settings.idps[index].audiences));
        let index = index.ok_or_else(|| untrusted(trust, text(claims, "idp")))?;
        (user(claims, index, &settings.idps[index], &claims["idp_claims"])?, signer, false)
    } else if let Some(index) = settings.migration.to.iter().position(|url| url.matches(issuer)) {
        let signer = signed_for(&trust.peers[index], &[MIGRATION_AUDIENCE])?;
        let (kacls_url, resource_name) =
            (text(claims, "kacls_url").into(), text(claims, "resource_name").into());
        (
            Caller::Peer { url: settings.migration.to[index].to_string(), kacls_url, resource_name },
            signer,
            false,
        )
    } else {
        return Err(untrusted(trust, issuer));
    };
    Ok((
        Signed { caller, lifetime: Lifetime::read(&claims["exp"], &claims["iat"], &claims["nbf"])?, signer },
        is_from_idp,
    ))
}

/// One issuer can be listed twice, such as for staff and for guests. Then the audience decides.
fn find_idp(idps: &[Idp], issuer: &str, aud: &Value) -> Option<usize> {
    let fits = |idp: &Idp| idp.issuer == issuer && jwt::names_audience(aud, &idp.audiences);
    // A token for both audiences gets the lesser standing.
    let as_guest = idps.iter().position(|idp| idp.guests && fits(idp));
    as_guest
        .or_else(|| idps.iter().position(fits))
        .or_else(|| idps.iter().position(|idp| idp.issuer == issuer))
}

fn untrusted(trust: &Trust, issuer: &str) -> Refusal {
    let trusted: Vec<_> = trust.settings.idps.iter().map(|idp| redact(&idp.issuer)).collect();
    Refusal::new(Cause::UntrustedIssuer, "is from an issuer that is not trusted").detail(format!(
        "its iss is {:?}, and the configured ones are {trusted:?}",
        keytrail_event::clip(issuer, 256)
    ))
}

fn user(claims: &Value, index: usize, idp: &Idp, listed_in: &Value) -> Result<Caller, Refusal> {
    let email = jwt::normal_email(workspace_address(claims).to_owned())?;
    let domain = jwt::domain_of(&email);
    if !idp.domains.is_empty() && !idp.domains.iter().any(|allowed| allowed.eq_ignore_ascii_case(domain)) {
        return Err(Refusal::new(
            Cause::DomainNotPermitted,
            "is from an IdP that may not sign in this domain",
        )
        .detail(format!("{} is limited to {:?}", idp.issuer, idp.domains)));
    }
    let delegation = (!claims["delegated_to"].is_null()).then(|| Delegation {
        to: text(claims, "delegated_to").into(),
        resource_name: text(claims, "resource_name").into(),
    });
    let listed = idp.claims.iter().map(|name| (name.clone(), values(listed_in, name)));
    let sub = values(claims, "sub").pop();
    // `idp_emails` is how a delegated token carries them.
    let mut idp_emails = [values(claims, "email"), values(claims, "idp_emails")].concat();
    idp_emails.iter_mut().for_each(|address| address.make_ascii_lowercase());
    idp_emails.retain(|address| !address.is_empty() && *address != email);
    let claims = listed.filter(|(_, values)| !values.is_empty()).collect();
    Ok(Caller::User(Arc::new(User { email, sub, idp_emails, idp: index, claims, delegation })))
}

/// A `google_email` replaces `email`, even one that is of no use.
fn workspace_address(claims: &Value) -> &str {
    text(claims, if claims["google_email"].is_null() { "email" } else { "google_email" })
}

fn text<'a>(claims: &'a Value, name: &str) -> &'a str {
    claims[name].as_str().unwrap_or_default()
}

/// A claim's values as text. `realm_access.roles` reaches into an object, unless a claim has that very name.
fn values(claims: &Value, name: &str) -> Vec<String> {
    let claim = claims.get(name).unwrap_or_else(|| name.split('.').fold(claims, |outer, part| &outer[part]));
    let as_text = |value: &Value| match value {
        Value::Bool(_) | Value::Number(_) => Some(value.to_string()),
        other => String::deserialize(other).ok(),
    };
    claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice).iter().filter_map(as_text).collect()
}

type TokenHash = [u8; 32];

/// Sign-in tokens whose signature held, as a user sends the same one for an hour. An entry saves only the
/// signature check: its times are checked on every use, and it is void once a key leaves the issuer's set.
#[derive(Default)]
pub(crate) struct SignIns(Mutex<Generations>);

#[derive(Default)]
struct Generations {
    young: HashMap<TokenHash, Known>,
    young_bytes: usize,
    old: HashMap<TokenHash, Known>,
}

#[derive(Clone)]
struct Known {
    user: Arc<User>,
    lifetime: Lifetime,
    signer: Signer,
    bytes: usize,
}

impl SignIns {
    fn get(&self, hash: &TokenHash) -> Option<Known> {
        let generations = self.0.lock();
        generations.young.get(hash).or_else(|| generations.old.get(hash)).cloned()
    }

    fn put(&self, hash: TokenHash, known: Known) {
        let mut generations = self.0.lock();
        generations.young_bytes += known.bytes;
        generations.young.insert(hash, known);
        if generations.young_bytes > GENERATION_BYTES {
            let full = std::mem::take(&mut generations.young);
            let dropped = std::mem::replace(&mut generations.old, full);
            generations.young_bytes = 0;
            // Freed with the lock released.
            drop((generations, dropped));
        }
    }
}
