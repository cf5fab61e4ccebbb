//! Whom the guest IdP may sign in: outsiders, with or without a Google account, and never staff or partners.

use keytrail_event::{Cause, redact};

use crate::authorization::Authorization;
use crate::jwt::{domain_of, is_in_domains};
use crate::refusal::{Refusal, require};
use crate::settings::Settings;
use crate::user::User;

/// The guest IdP can name anybody, so its word counts only for an outsider whom Google names too.
pub(crate) fn check_sign_in(
    settings: &Settings,
    user: &User,
    authorization: &Authorization,
) -> Result<(), Refusal> {
    let is_same = user.email == authorization.email;
    require(is_same, Cause::UserMismatch, "names another user than the authorization token")?;
    let refuse = |detail: String| {
        let public = "is from the IdP for guests, which serves guests only";
        Err(Refusal::new(Cause::GuestNotPermitted, public).detail(detail))
    };
    let mut home_idps = settings.idps.iter().filter(|idp| !idp.guests);
    if is_in_domains(&user.email, &settings.owner_domains)
        || home_idps.clone().any(|idp| is_in_domains(&user.email, &idp.domains))
    {
        return refuse(format!("{} is a staff or partner domain", domain_of(&user.email)));
    }
    // Google's token does not tell an outsider with an account from a colleague. Only the domain does, and
    // only if the configuration says either which domains are at home, or which are guests'.
    let has_google_account = authorization.is_guest() == Some(false);
    let lists_guest_domains = !settings.idps[user.idp].domains.is_empty();
    match home_idps.find(|idp| idp.domains.is_empty()) {
        Some(unlimited) if has_google_account && !lists_guest_domains => refuse(format!(
            "this user has a Google account, and cannot be told from staff until the IdP {} lists its `domains`",
            redact(&unlimited.issuer)
        )),
        _ => Ok(()),
    }
}

/// Whoever has no Google account must have signed in at the guest IdP.
pub(crate) fn check_account_type(
    settings: &Settings,
    user: Option<&User>,
    authorization: &Authorization,
) -> Result<(), Refusal> {
    let Some(has_no_account) = authorization.is_guest() else {
        return Err(Refusal::new(Cause::GuestNotPermitted, "the user's email_type is not a known one"));
    };
    require(
        !has_no_account || user.is_some_and(|user| settings.idps[user.idp].guests),
        Cause::GuestNotPermitted,
        "guests must sign in at the IdP for guests, if there is one",
    )
}
