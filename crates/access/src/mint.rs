//! The two kinds of token that this service signs. Their audiences differ, so neither passes for the other.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::Timestamp;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::{Grant, KaclsUrl, Trust};

pub(crate) const DELEGATION_AUDIENCE: &str = "kacls-delegation";
pub(crate) const MIGRATION_AUDIENCE: &str = "kacls-migration";
const DELEGATION_SECONDS: i64 = 15 * 60;
const MIGRATION_SECONDS: i64 = 5 * 60;

/// A token's claims, which the holder of the key turns into a token.
#[derive(Clone)]
pub struct UnsignedToken(Value);

impl UnsignedToken {
    /// `sign` makes an RS256 signature with the key `key_id`.
    pub fn sign(
        &self,
        key_id: &str,
        sign: impl FnOnce(&[u8]) -> Option<Vec<u8>>,
    ) -> Option<Zeroizing<String>> {
        let parts = [&json!({"alg": "RS256", "typ": "JWT", "kid": key_id}), &self.0];
        let message = parts.map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let signature = Zeroizing::new(URL_SAFE_NO_PAD.encode(sign(message.as_bytes())?));
        Some([&*message, &*signature].join(".").into())
    }
}

impl Trust {
    /// For the delegate and the resource of a grant of `delegate`. It carries the user's IdP and listed claims,
    /// so that guest rules and policy treat the delegate as they treat the user.
    pub fn delegated_token(&self, grant: &Grant, now: Timestamp) -> Option<UnsignedToken> {
        let (user, now) = (grant.user.as_ref()?, now.as_second());
        let idp = &self.settings.idps[user.idp];
        Some(UnsignedToken(json!({
            "iss": self.settings.url.as_str(), "aud": DELEGATION_AUDIENCE, "iat": now, "exp": now + DELEGATION_SECONDS,
            "email": user.email, "delegated_to": grant.authorization.delegated_to.as_ref()?,
            "resource_name": grant.resource_name(),
            "sub": user.sub, "idp_emails": user.idp_emails,
            "idp": idp.issuer, "idp_aud": idp.audiences.first(), "idp_claims": user.claims_to_delegate(),
        })))
    }

    /// Asks `old` for the key of a grant of `rewrap`. Both URLs are spelt as configured, since other
    /// vendors' services compare them byte for byte.
    pub fn migration_token(&self, grant: &Grant, old: &KaclsUrl, now: Timestamp) -> UnsignedToken {
        let now = now.as_second();
        UnsignedToken(json!({
            "iss": self.settings.url.as_written().trim_end_matches('/'), "aud": MIGRATION_AUDIENCE, "iat": now, "exp": now + MIGRATION_SECONDS,
            "kacls_url": old.as_written(), "resource_name": grant.resource_name(),
        }))
    }
}
