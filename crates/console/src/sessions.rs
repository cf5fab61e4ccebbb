//! Browsers that have signed in. The token stays here, and the cookie is a random name for it: so a stolen
//! cookie is no use against the admin API, and signing out ends it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use keytrail_access::operator::Operator;
use keytrail_journal::{Hash, leaf_hash};
use parking_lot::Mutex;
use ring::rand::{SecureRandom, SystemRandom};
use zeroize::Zeroizing;

use crate::call::{Call, Fields};
use crate::failure::{Failure, Result};

const LIFETIME: Duration = Duration::from_secs(12 * 3600);
const MAX_SESSIONS: usize = 2048;
/// So that one operator cannot push out everybody else's.
const MAX_SESSIONS_PER_OPERATOR: usize = 16;

/// Secrets are looked up by their hashes, so that the time of a comparison tells nothing.
pub(crate) struct Sessions {
    open: Mutex<HashMap<Hash, Arc<Session>>>,
    invitation: Mutex<Option<(Hash, Zeroizing<String>)>>,
    /// Browsers share cookies between the ports of a host.
    plain_cookie: String,
}

pub(crate) struct Session {
    pub(crate) token: Zeroizing<String>,
    /// Each form carries it, and no other site can know it.
    pub(crate) form_key: String,
    operator: String,
    began: Instant,
}

impl Session {
    pub(crate) fn owns_form(&self, form: &Fields) -> bool {
        digest(form.text("form_key")) == digest(&self.form_key)
    }
}

impl Sessions {
    pub(crate) fn new(port: u16) -> Self {
        Self {
            open: Mutex::default(),
            invitation: Mutex::default(),
            plain_cookie: format!("keytrail-{port}"),
        }
    }

    /// Returns the `Set-Cookie` header.
    pub(crate) fn begin(&self, call: &Call, operator: &Operator, token: &str) -> Result<String> {
        self.end(call);
        let (id, form_key, operator) = (random::<32>()?, random::<32>()?, operator.name.clone());
        let mut open = self.open.lock();
        open.retain(|_, session| session.began.elapsed() < LIFETIME);
        let is_hoarding =
            open.values().filter(|it| it.operator == operator).count() >= MAX_SESSIONS_PER_OPERATOR;
        if is_hoarding || open.len() >= MAX_SESSIONS {
            let rivals = open.iter().filter(|(_, session)| !is_hoarding || session.operator == operator);
            let oldest = rivals.min_by_key(|(_, session)| session.began).map(|(key, _)| *key);
            oldest.and_then(|key| open.remove(&key));
        }
        let session = Session { token: token.to_owned().into(), form_key, operator, began: Instant::now() };
        open.insert(digest(&id), Arc::new(session));
        Ok(self.cookie(call, &id))
    }

    pub(crate) fn find(&self, call: &Call) -> Option<Arc<Session>> {
        self.open.lock().get(&self.key(call)?).filter(|session| session.began.elapsed() < LIFETIME).cloned()
    }

    /// Returns the `Set-Cookie` header that clears the cookie.
    pub(crate) fn end(&self, call: &Call) -> String {
        self.key(call).and_then(|key| self.open.lock().remove(&key));
        format!("{}; Max-Age=0", self.cookie(call, ""))
    }

    /// Returns a code that stands for `token`, in place of any earlier one.
    pub(crate) fn invite(&self, token: &str) -> Result<String> {
        let code = random::<16>()?;
        *self.invitation.lock() = Some((digest(&code), token.to_owned().into()));
        Ok(code)
    }

    pub(crate) fn invited(&self, code: &str) -> Option<Zeroizing<String>> {
        self.invitation.lock().clone().filter(|(known, _)| *known == digest(code)).map(|(_, token)| token)
    }

    fn key(&self, call: &Call) -> Option<Hash> {
        call.cookie(self.cookie_name(call)).map(digest)
    }

    fn cookie_name(&self, call: &Call) -> &str {
        if call.is_secure { "__Host-keytrail" } else { &self.plain_cookie }
    }

    /// `Lax`, because the link in an alert has to arrive signed in.
    fn cookie(&self, call: &Call, value: &str) -> String {
        let secure = if call.is_secure { "; Secure" } else { "" };
        format!("{}={value}; Path=/; HttpOnly; SameSite=Lax{secure}", self.cookie_name(call))
    }
}

pub(crate) fn random<const BYTES: usize>() -> Result<String> {
    let mut bytes = [0; BYTES];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| Failure::internal("the system gives no random numbers"))?;
    Ok(hex::encode(bytes))
}

fn digest(secret: &str) -> Hash {
    leaf_hash(secret.as_bytes())
}
