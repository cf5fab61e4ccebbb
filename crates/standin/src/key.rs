use std::io;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{KeyPair, RSA_PKCS1_SHA256, RsaKeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

/// An issuer's RSA-2048 key.
pub struct SigningKey {
    id: String,
    pair: RsaKeyPair,
}

impl SigningKey {
    pub fn generate() -> io::Result<Self> {
        let pair = RsaKeyPair::generate(KeySize::Rsa2048)
            .map_err(|_| io::Error::other("no RSA key could be made"))?;
        Ok(Self { id: format!("{:032x}{:08x}", fastrand::u128(..), fastrand::u32(..)), pair })
    }

    pub fn id(&self) -> &str {
        &self.id
    }

    pub fn jwk(&self) -> Value {
        let (modulus, exponent) = (self.pair.public_key().modulus(), self.pair.public_key().exponent());
        let [n, e] = [modulus, exponent]
            .map(|number| URL_SAFE_NO_PAD.encode(number.big_endian_without_leading_zero()));
        json!({"kty": "RSA", "use": "sig", "alg": "RS256", "kid": self.id, "n": n, "e": e})
    }

    pub fn sign(&self, claims: &Value) -> String {
        self.sign_with_header(&json!({"alg": "RS256", "kid": self.id, "typ": "JWT"}), claims)
    }

    /// The signature is RS256 whatever the header says.
    pub fn sign_with_header(&self, header: &Value, claims: &Value) -> String {
        let message = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let mut signature = vec![0; self.pair.public_modulus_len()];
        // It fails only for a buffer of the wrong size, and the token would then be refused.
        let _ = self.pair.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), message.as_bytes(), &mut signature);
        format!("{message}.{}", URL_SAFE_NO_PAD.encode(signature))
    }
}
