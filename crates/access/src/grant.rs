//! The checks that Google requires of a key service.

use std::sync::Arc;

use jiff::Timestamp;
use keytrail_event::{Cause, Decision, Operation};

use crate::authorization::Authorization;
use crate::jwt::decode_base64;
use crate::refusal::{Refusal, require};
use crate::sign_in::{self, Caller, Signed};
use crate::trust::Trust;
use crate::user::User;
use crate::{MAX_GMAIL_NAME_BYTES, MAX_NAME_BYTES, guests};

/// The tokens of a request. Those that its method does not take are ignored.
#[derive(Clone, Copy, Default)]
pub struct Tokens<'a> {
    pub authentication: Option<&'a str>,
    pub authorization: Option<&'a str>,
}

/// Every token that the method takes is genuine, meant for us and in its time.
pub struct Verified<'a> {
    trust: &'a Trust,
    caller: Option<Caller>,
    authorization: Option<Authorization>,
}

/// The caller may use the method. What is left to check needs the opened blob.
pub struct Grant {
    pub(crate) user: Option<Arc<User>>,
    pub(crate) authorization: Authorization,
}

impl Trust {
    /// Checks both tokens even if one fails, so that the event has all that can be known.
    pub fn verify(
        &self,
        tokens: Tokens<'_>,
        decision: &mut Decision,
        now: Timestamp,
    ) -> Result<Verified<'_>, Refusal> {
        let takes_authorization = !decision.operation.is_privileged();
        let takes_sign_in = !matches!(decision.operation, Operation::Digest | Operation::Rewrap);
        let authorization = takes_authorization.then(|| {
            with_token("authorization", tokens.authorization, |token| {
                Authorization::verify(self, token, decision, now)
            })
        });
        let caller = takes_sign_in.then(|| {
            let valid = authorization.as_ref().and_then(|result| result.as_ref().ok());
            with_token("authentication", tokens.authentication, |token| {
                self.sign_in(token, valid, decision, now)
            })
        });
        match (caller.transpose(), authorization.transpose()) {
            (Ok(caller), Ok(authorization)) => Ok(Verified { trust: self, caller, authorization }),
            (_, Err(missing)) if missing.cause == Cause::MalformedRequest => Err(missing),
            (Err(refusal), _) | (_, Err(refusal)) => Err(refusal),
        }
    }

    /// `authorization` is Google's token, if the method takes one and it is valid.
    fn sign_in(
        &self,
        token: &str,
        authorization: Option<&Authorization>,
        decision: &mut Decision,
        now: Timestamp,
    ) -> Result<Caller, Refusal> {
        let Signed { caller, lifetime, signer } = sign_in::verify(self, token, decision, now)?;
        decision.authentication_kid = Some(signer.kid);
        match &caller {
            Caller::Peer { url, kacls_url, .. } => {
                if lifetime.is_recent(now) && self.settings.url.matches(kacls_url) {
                    decision.peer = Some(url.clone());
                    decision.backup = self.settings.migration.is_backup(url);
                } else {
                    sign_in::claim(decision, url, "");
                }
            }
            Caller::User(user) => {
                let idp = &self.settings.idps[user.idp];
                // `None` where nothing vouches for a guest. The request is then refused for Google's token.
                let standing = match authorization {
                    _ if !idp.guests => Some(Ok(())),
                    Some(authorization) => Some(guests::check_sign_in(&self.settings, user, authorization)),
                    None if decision.operation.is_privileged() => {
                        Some(Err(Refusal::new(Cause::NotAdmin, "is a guest's")))
                    }
                    None => None,
                };
                if matches!(standing, Some(Ok(()))) && lifetime.is_recent(now) {
                    user.record(idp, decision);
                } else {
                    sign_in::claim(decision, &idp.issuer, &user.email);
                }
                lifetime.check(now)?;
                standing.transpose()?;
            }
        }
        lifetime.check(now).map(|()| caller)
    }
}

fn with_token<T>(
    name: &str,
    token: Option<&str>,
    check: impl FnOnce(&str) -> Result<T, Refusal>,
) -> Result<T, Refusal> {
    let token = token
        .ok_or_else(|| Refusal::new(Cause::MalformedRequest, format!("{name} is missing or not text")))?;
    check(token).map_err(|refusal| refusal.about(name))
}

impl Verified<'_> {
    /// Whether a person signed in, as opposed to Google or a key service calling.
    pub fn has_user(&self) -> bool {
        matches!(self.caller, Some(Caller::User(_)))
    }

    /// On the privileged methods, `decision` must already hold the request's `resource_name`.
    pub fn grant(self, decision: &Decision) -> Result<Grant, Refusal> {
        let trust = self.trust;
        let operation = &decision.operation;
        let user = match self.caller {
            Some(Caller::User(user)) => Some(user),
            Some(Caller::Peer { kacls_url, resource_name, .. }) => {
                let for_export = *operation == Operation::PrivilegedUnwrap;
                require(
                    for_export,
                    Cause::PeerNotPermitted,
                    "a key service's token is for privilegedunwrap only",
                )?;
                check_url(trust, &kacls_url)?;
                let is_named = decision.resource_name.as_ref() == Some(&resource_name);
                require(is_named, Cause::ResourceMismatch, "the token is for another resource")?;
                return Ok(Grant { user: None, authorization: Authorization::default() });
            }
            None => None,
        };
        let Some(authorization) = self.authorization else {
            check_admin(trust, user.as_deref())?;
            return Ok(Grant { user, authorization: Authorization::default() });
        };
        // First, because the event holds the other claims only if the token is for this service.
        check_url(trust, authorization.kacls_url.as_deref().unwrap_or_default())?;
        if let Some(user) = &user {
            require(
                user.email == authorization.email,
                Cause::UserMismatch,
                "the two tokens name different users",
            )?;
        }
        guests::check_account_type(&trust.settings, user.as_deref(), &authorization)?;
        check_delegation(operation, user.as_deref(), &authorization)?;
        check_role(operation, &authorization)?;
        check_owner(trust, &authorization)?;
        check_names(decision, &authorization)?;
        Ok(Grant { user, authorization })
    }
}

impl Grant {
    /// From Google's token; empty on the privileged methods.
    pub fn resource_name(&self) -> &str {
        self.authorization.resource_name.as_deref().unwrap_or_default()
    }

    pub fn perimeter_id(&self) -> &str {
        self.authorization.perimeter_id.as_deref().unwrap_or_default()
    }

    /// The `spki_hash` of Google's token and its algorithm.
    pub fn spki_claim(&self) -> (Option<&str>, Option<&str>) {
        (self.authorization.spki_hash.as_deref(), self.authorization.spki_hash_algorithm.as_deref())
    }

    /// Without this, a token for one file would open any file's key.
    pub fn check_resource(asked: &str, sealed: &str) -> Result<(), Refusal> {
        require(asked == sealed, Cause::ResourceMismatch, "the key was wrapped for another resource")
            .map_err(|refusal| refusal.detail(format!("it belongs to {sealed}")))
    }

    /// The hash is the only link between a Gmail token and the key that is sent with it.
    pub fn check_spki(
        (hash, algorithm): (Option<&str>, Option<&str>),
        actual: &[u8; 32],
    ) -> Result<(), Refusal> {
        let is_sha256 = algorithm.is_none_or(|name| name.eq_ignore_ascii_case("SHA-256"));
        require(is_sha256, Cause::UnsupportedAlgorithm, "spki_hash_algorithm must be SHA-256")?;
        let is_equal = hash.and_then(decode_base64).is_some_and(|hash| hash[..] == actual[..]);
        require(is_equal, Cause::SpkiMismatch, "spki_hash is not that of the wrapped key")
    }
}

fn check_admin(trust: &Trust, user: Option<&User>) -> Result<(), Refusal> {
    let is_delegate = user.is_some_and(|user| user.delegation.is_some());
    require(!is_delegate, Cause::DelegationNotPermitted, "a delegated token is for wrap and unwrap only")?;
    let is_listed = |user: &User| {
        trust.settings.idps[user.idp].admins.iter().any(|it| it.eq_ignore_ascii_case(&user.email))
    };
    require(user.is_some_and(is_listed), Cause::NotAdmin, "this method is for listed administrators only")
}

fn check_delegation(
    operation: &Operation,
    user: Option<&User>,
    authorization: &Authorization,
) -> Result<(), Refusal> {
    let refuse_unless = |condition, why| require(condition, Cause::DelegationNotPermitted, why);
    let Some(delegation) = user.and_then(|user| user.delegation.as_ref()) else {
        let lacks_delegate = *operation == Operation::Delegate && authorization.delegated_to.is_none();
        return refuse_unless(!lacks_delegate, "the authorization token names no delegate");
    };
    refuse_unless(
        matches!(operation, Operation::Wrap | Operation::Unwrap),
        "a delegated token is for wrap and unwrap only",
    )?;
    let is_same_delegate =
        authorization.delegated_to.as_ref().is_some_and(|to| to.eq_ignore_ascii_case(&delegation.to));
    refuse_unless(is_same_delegate, "the two tokens name different delegates")?;
    refuse_unless(
        authorization.resource_name.as_ref() == Some(&delegation.resource_name),
        "the delegation is for another resource",
    )
}

fn check_role(operation: &Operation, authorization: &Authorization) -> Result<(), Refusal> {
    let allowed: &[&str] = match operation {
        Operation::Wrap => &["writer", "upgrader"],
        Operation::Unwrap | Operation::Delegate => &["reader", "writer"],
        Operation::Digest => &["verifier"],
        Operation::Rewrap => &["migrator"],
        Operation::PrivateKeyDecrypt => &["decrypter"],
        Operation::PrivateKeySign => &["signer"],
        _ => &[],
    };
    let is_allowed = match authorization.role.as_deref() {
        Some(role) => allowed.contains(&role),
        // Google names no role for `delegate`. The delegate's own wrap or unwrap still needs one.
        None => *operation == Operation::Delegate,
    };
    if is_allowed {
        return Ok(());
    }
    Err(Refusal::new(Cause::RoleNotPermitted, format!("{operation} needs the role {}", allowed.join(" or "))))
}

/// Another URL means that the user was sent to a relay, which passed the request on.
fn check_url(trust: &Trust, named: &str) -> Result<(), Refusal> {
    let ours = &trust.settings.url;
    require(ours.matches(named), Cause::WrongKaclsUrl, "the token is for another key service")
        .map_err(|refusal| refusal.detail(format!("this one is {ours}, and its kacls_url is {named:?}")))
}

fn check_owner(trust: &Trust, authorization: &Authorization) -> Result<(), Refusal> {
    let ours = &trust.settings.owner_domains;
    let Some(named) = authorization.kacls_owner_domain.as_ref().filter(|_| !ours.is_empty()) else {
        return Ok(());
    };
    let is_ours = ours.iter().any(|domain| domain.eq_ignore_ascii_case(named));
    require(
        is_ours,
        Cause::WrongOwnerDomain,
        "this key service is registered in a domain that does not own it",
    )
    .map_err(|refusal| refusal.detail(format!("kacls_owner_domain is {named:?}")))
}

fn check_names(decision: &Decision, authorization: &Authorization) -> Result<(), Refusal> {
    let longest = match decision.app.as_deref() {
        Some("drive" | "meet" | "calendar") => MAX_NAME_BYTES,
        // Google states no limit for migration, which moves Gmail's keys too, nor for apps that come later.
        _ => MAX_GMAIL_NAME_BYTES,
    };
    let length = |claim: &Option<String>| claim.as_ref().map_or(0, String::len);
    let fits = (1..=longest).contains(&length(&authorization.resource_name));
    require(fits, Cause::MalformedRequest, "the token's resource_name is missing or too long")?;
    require(
        length(&authorization.perimeter_id) <= MAX_NAME_BYTES,
        Cause::MalformedRequest,
        "the token's perimeter_id is too long",
    )
}
