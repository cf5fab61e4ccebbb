//! The two parties whose tokens a request carries.

use std::io;
use std::sync::Arc;

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::{Page, SigningKey, Site};

const TOKEN_SECONDS: i64 = 3600;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum App {
    Drive,
    Meet,
    Calendar,
    Gmail,
    Migration,
    /// Gmail's "Send to anyone".
    SendToAnyone,
}

impl App {
    pub const ALL: &[Self] =
        &[Self::Drive, Self::Meet, Self::Calendar, Self::Gmail, Self::Migration, Self::SendToAnyone];

    pub fn issuer(self) -> &'static str {
        match self {
            Self::Drive => "gsuitecse-tokenissuer-drive@system.gserviceaccount.com",
            Self::Meet => "gsuitecse-tokenissuer-meet@system.gserviceaccount.com",
            Self::Calendar => "gsuitecse-tokenissuer-calendar@system.gserviceaccount.com",
            Self::Gmail => "gsuitecse-tokenissuer-gmail@system.gserviceaccount.com",
            Self::SendToAnyone => "gsuitecse-tokenissuer-gmail-sta@system.gserviceaccount.com",
            Self::Migration => "apps-security-cse-kaclscommunication@system.gserviceaccount.com",
        }
    }

    /// Where [`Workspace::site`] serves its key set.
    pub fn key_set_path(self) -> String {
        format!("/jwk/{}", self.issuer())
    }
}

/// Google's side.
#[non_exhaustive]
pub struct Workspace {
    pub site: Site,
    pub key: Arc<SigningKey>,
}

impl Workspace {
    pub fn start(key: Arc<SigningKey>) -> io::Result<Self> {
        let site = Site::start()?;
        App::ALL.iter().for_each(|app| site.put(&app.key_set_path(), key_set(&key)));
        Ok(Self { site, key })
    }

    /// Its `[google]` section.
    pub fn config(&self) -> String {
        format!("[google]\njwks_base = \"{}/jwk/\"\n", self.site.url())
    }

    /// The claims of an authorization token, in the shape of real ones.
    pub fn claims(app: App, kacls_url: &str, email: &str, role: &str, resource_name: &str) -> Value {
        let now = Timestamp::now().as_second();
        let mut claims = json!({
            "iss": app.issuer(), "aud": "cse-authorization", "email": email, "resource_name": resource_name,
            "role": role, "kacls_url": kacls_url, "perimeter_id": "", "iat": now, "exp": now + TOKEN_SECONDS,
        });
        if !matches!(app, App::Gmail | App::Migration | App::SendToAnyone) {
            claims["email_type"] = "google".into();
        }
        claims
    }
}

/// A company's IdP, with OpenID discovery. Its issuer is its site's URL.
#[non_exhaustive]
pub struct IdentityProvider {
    pub site: Site,
    pub key: Arc<SigningKey>,
}

impl IdentityProvider {
    pub const AUDIENCE: &str = "workspace-web";
    pub const KEY_SET_PATH: &str = "/keys";

    pub fn start(key: Arc<SigningKey>) -> io::Result<Self> {
        let site = Site::start()?;
        let discovery =
            json!({"issuer": site.url(), "jwks_uri": format!("{}{}", site.url(), Self::KEY_SET_PATH)});
        site.put("/.well-known/openid-configuration", Page::new(200, discovery));
        site.put(Self::KEY_SET_PATH, key_set(&key));
        Ok(Self { site, key })
    }

    /// Its `[[idp]]` section, to which more keys can be added.
    pub fn config(&self) -> String {
        format!("[[idp]]\nissuer = \"{}\"\naudiences = [\"{}\"]\n", self.site.url(), Self::AUDIENCE)
    }

    pub fn claims(&self, email: &str) -> Value {
        let now = Timestamp::now().as_second();
        json!({"iss": self.site.url(), "aud": Self::AUDIENCE, "email": email, "iat": now, "exp": now + TOKEN_SECONDS})
    }

    pub fn sign_in(&self, email: &str) -> String {
        self.key.sign(&self.claims(email))
    }
}

fn key_set(key: &SigningKey) -> Page {
    Page::new(200, json!({"keys": [key.jwk()]}))
}
