//! One signed POST for each revision of a finding, in the manner of Standard Webhooks.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;
use ring::hmac;
use zeroize::Zeroizing;

use super::{SendError, Sink};
use crate::Item;
use crate::http::{Endpoint, Http};
use crate::settings::{self, Format};
use crate::view::{View, uid};

const MIN_KEY_BYTES: usize = 16;

pub(super) struct Webhook {
    endpoint: Endpoint,
    key: hmac::Key,
    view: View,
    format: Format,
}

impl Webhook {
    pub(super) fn open(settings: &settings::Webhook, http: &Http<'_>, view: &View) -> Result<Self, String> {
        let secret = settings.secret.reveal().map_err(|error| format!("`secret`: {error}"))?;
        let format = settings.format.unwrap_or(Format::Keytrail);
        Ok(Self { endpoint: http.endpoint(&settings.url)?, key: key(&secret)?, view: view.clone(), format })
    }
}

impl Sink for Webhook {
    fn batch_size(&self) -> usize {
        1
    }

    fn send(&mut self, items: &[Item]) -> Result<(), SendError> {
        items.iter().try_for_each(|item| {
            let (id, body) = (uid(item), self.view.json(item, self.format).to_string());
            let now = Timestamp::now().as_second().to_string();
            let signature = signature(&self.key, &id, &now, &body);
            let headers =
                [("webhook-id", &*id), ("webhook-timestamp", &now), ("webhook-signature", &signature)];
            self.endpoint.post(&headers, body.into_bytes())
        })
    }
}

fn key(secret: &str) -> Result<hmac::Key, String> {
    let bytes = Zeroizing::new(match secret.strip_prefix("whsec_") {
        Some(encoded) => {
            STANDARD.decode(encoded.trim()).map_err(|_| "`secret` is not base64 after whsec_")?
        }
        None => secret.as_bytes().to_vec(),
    });
    if bytes.len() < MIN_KEY_BYTES {
        return Err(format!(
            "`secret` is shorter than {MIN_KEY_BYTES} bytes; make one with `echo whsec_$(openssl rand -base64 32)`"
        ));
    }
    Ok(hmac::Key::new(hmac::HMAC_SHA256, &bytes))
}

fn signature(key: &hmac::Key, id: &str, timestamp: &str, body: &str) -> String {
    format!("v1,{}", STANDARD.encode(hmac::sign(key, format!("{id}.{timestamp}.{body}").as_bytes())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_signature_matches_the_published_vector() {
        let key = key("whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw").unwrap();
        let signed = signature(&key, "msg_p5jXN8AQM9LWM0D4loKWxJek", "1614265330", r#"{"test": 2432232314}"#);
        assert_eq!(signed, "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=");
    }
}
