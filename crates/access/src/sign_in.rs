//! The token that says who is calling: a user's from an IdP, a delegate's from us, or another key service's.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use keytrail_event::{Cause, Decision, clip, redact};
use parking_lot::Mutex;
use ring::digest::{SHA256, digest};
use serde_json::Value;

use crate::jwt::{self, Jwt, Lifetime, text};
use crate::key_set::{KeySet, Signer};
use crate::mint::{DELEGATION_AUDIENCE, MIGRATION_AUDIENCE};
use crate::refusal::Refusal;
use crate::settings::Idp;
use crate::trust::Trust;
use crate::user::{self, User};

/// Far beyond the hours that IdPs give an ID token by default, so that it only ends tokens that never expire.
const DEFAULT_MAX_TOKEN_AGE: Duration = Duration::from_secs(30 * 24 * 3600);
/// What one of the cache's two generations may hold, counted as the length of the tokens.
const GENERATION_BYTES: usize = 8 << 20;

pub(crate) enum Caller {
    User(Arc<User>),
    Peer { url: String, kacls_url: String, resource_name: String },
}

/// A caller whose token's signature and audience hold. Its time may be up.
pub(crate) struct Signed {
    pub(crate) caller: Caller,
    pub(crate) lifetime: Lifetime,
    pub(crate) signer: Signer,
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
    let claims = &jwt.claims;
    let idp = find_idp(&trust.settings.idps, text(claims, "iss"), &claims["aud"]);
    let checked = match idp {
        Some(index) => check_id_token(trust, index, &jwt, now),
        None => check_service_token(trust, &jwt, now),
    };
    let signed = checked.inspect_err(|_| {
        let email_claim = idp.and_then(|index| trust.settings.idps[index].email_claim.as_deref());
        let email = user::workspace_address(claims, email_claim.unwrap_or("email"));
        claim(decision, text(claims, "iss"), &email.unwrap_or_default());
    })?;
    if let (Caller::User(user), Some(_)) = (&signed.caller, idp) {
        let signer = signed.signer.clone();
        let known = Known { user: Arc::clone(user), lifetime: signed.lifetime, signer, bytes: token.len() };
        trust.sign_ins.put(hash, known);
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

/// A token of the IdP at `index` in the settings.
fn check_id_token(
    trust: &Trust,
    index: usize,
    jwt: &Jwt<'_, Value>,
    now: Timestamp,
) -> Result<Signed, Refusal> {
    let idp = &trust.settings.idps[index];
    let claims = &jwt.claims;
    let signer = jwt.check_signature(&trust.idps[index], now)?;
    jwt::check_audience(&claims["aud"], &idp.audiences)?;
    jwt::check_authorized_party(&claims["azp"], &idp.audiences)?;
    let user = User::from_id_token(claims, idp, index)?;
    let stated = lifetime_of(claims)?;
    let lifetime = match idp.max_token_age {
        Some(max_age) => stated.limited_to(max_age.0).ok_or_else(|| {
            Refusal::new(Cause::TokenMalformed, "has no iat").detail("the IdP's `max_token_age` needs one")
        })?,
        None => stated.limited_to(DEFAULT_MAX_TOKEN_AGE).unwrap_or(stated),
    };
    Ok(Signed { caller: Caller::User(Arc::new(user)), lifetime, signer })
}

/// A delegated token of our own, or another key service's.
fn check_service_token(trust: &Trust, jwt: &Jwt<'_, Value>, now: Timestamp) -> Result<Signed, Refusal> {
    let settings = &trust.settings;
    let claims = &jwt.claims;
    let issuer = text(claims, "iss");
    let signed_for = |keys: &Arc<KeySet>, audience: &str| {
        let signer = jwt.check_signature(keys, now)?;
        jwt::check_audience(&claims["aud"], &[audience]).map(|()| signer)
    };
    if settings.url.matches(issuer) {
        let signer = signed_for(&trust.own, DELEGATION_AUDIENCE)?;
        // The IdP is looked up again, so that removing one ends its users' delegations too.
        let index = find_idp(&settings.idps, text(claims, "idp"), &claims["idp_aud"])
            .filter(|&index| jwt::names_audience(&claims["idp_aud"], &settings.idps[index].audiences))
            .ok_or_else(|| untrusted(trust, text(claims, "idp"), &claims["idp_aud"]))?;
        let user = User::from_delegated_token(claims, &settings.idps[index], index)?;
        return Ok(Signed { caller: Caller::User(Arc::new(user)), lifetime: lifetime_of(claims)?, signer });
    }
    let index = settings.migration.to.iter().position(|url| url.matches(issuer));
    let index = index.ok_or_else(|| untrusted(trust, issuer, &claims["aud"]))?;
    let signer = signed_for(&trust.peers[index], MIGRATION_AUDIENCE)?;
    let caller = Caller::Peer {
        url: settings.migration.to[index].to_string(),
        kacls_url: text(claims, "kacls_url").into(),
        resource_name: text(claims, "resource_name").into(),
    };
    Ok(Signed { caller, lifetime: lifetime_of(claims)?, signer })
}

fn lifetime_of(claims: &Value) -> Result<Lifetime, Refusal> {
    Lifetime::read(&claims["exp"], &claims["iat"], &claims["nbf"])
}

/// One issuer can be listed twice, such as for staff and for guests. Then the audience decides.
fn find_idp(idps: &[Idp], issuer: &str, aud: &Value) -> Option<usize> {
    let fits = |idp: &Idp| idp.is_named(issuer) && jwt::names_audience(aud, &idp.audiences);
    // A token for both audiences gets the lesser standing.
    let as_guest = idps.iter().position(|idp| idp.guests && fits(idp));
    as_guest
        .or_else(|| idps.iter().position(fits))
        .or_else(|| idps.iter().position(|idp| idp.is_named(issuer)))
}

fn untrusted(trust: &Trust, issuer: &str, aud: &Value) -> Refusal {
    let settings = &trust.settings;
    let trusted: Vec<_> = settings.idps.iter().map(|idp| redact(&idp.issuer)).collect();
    let only_idps = format!("and the configured ones are {trusted:?}");
    let is_near =
        |idp: &Idp| idp.issuer.trim_end_matches('/').eq_ignore_ascii_case(issuer.trim_end_matches('/'));
    let why = if settings.migration.from.iter().any(|url| url.matches(issuer)) {
        "which [migration] lists under `from` only. It may ask for keys if it is under `to` or `backup`"
            .into()
    } else if jwt::names_audience(aud, &[MIGRATION_AUDIENCE]) {
        "a key service that [migration] does not list under `to` or `backup`".into()
    } else if settings.idps.iter().any(is_near) {
        format!("{only_idps}; capitals and a final slash count")
    } else if issuer.starts_with("https://sts.windows.net/") {
        format!("{only_idps}; this is a version 1 token of Entra ID, so check that discovery_uri has /v2.0/")
    } else {
        only_idps
    };
    Refusal::new(Cause::UntrustedIssuer, "is from an issuer that is not trusted")
        .detail(format!("its iss is {:?}, {why}", clip(issuer, 256)))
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
