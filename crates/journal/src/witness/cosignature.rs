//! Ed25519 cosignatures (c2sp.org/tlog-cosignature).

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;
use ring::signature::{ED25519, UnparsedPublicKey};

use super::WitnessError;
use crate::note::{self, SIGNATURE_PREFIX};
use crate::tree::sha256;

const COSIGNATURE_TYPE: u8 = 4;

/// A witness's public key. Its text form is the signed-note "verifier key".
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WitnessKey {
    name: String,
    id: [u8; 4],
    pub(super) public: [u8; 32],
}

/// A witness's statement that a checkpoint was the newest that it knew of its log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cosignature {
    pub witness: WitnessKey,
    /// By the witness's clock.
    pub time: Timestamp,
    /// The signature line, with no line end.
    pub line: String,
}

impl WitnessKey {
    pub fn name(&self) -> &str {
        &self.name
    }

    /// This witness's valid cosignature among the signature lines of `note`, if it has one.
    pub fn cosignature(&self, note: &str) -> Option<Cosignature> {
        let (body, signatures) = note::split(note).ok()?;
        signatures.lines().take(note::MAX_SIGNATURES).find_map(|line| self.check_line(body, line))
    }

    fn check_line(&self, body: &str, line: &str) -> Option<Cosignature> {
        let encoded = line.strip_prefix(SIGNATURE_PREFIX)?.strip_prefix(&self.name)?.strip_prefix(' ')?;
        let decoded = STANDARD.decode(encoded).ok()?;
        let (seconds, signature) = decoded.strip_prefix(&self.id)?.split_first_chunk()?;
        let seconds = u64::from_be_bytes(*seconds);
        let message = format!("cosignature/v1\ntime {seconds}\n{body}");
        UnparsedPublicKey::new(&ED25519, self.public).verify(message.as_bytes(), signature).ok()?;
        let time = Timestamp::from_second(seconds.try_into().ok()?).ok()?;
        Some(Cosignature { witness: self.clone(), time, line: line.to_owned() })
    }
}

impl FromStr for WitnessKey {
    type Err = WitnessError;

    fn from_str(text: &str) -> Result<Self, WitnessError> {
        let malformed = || {
            WitnessError::new(
                "this is not a witness's key, which has the form name+8 hex digits+base64; its operator publishes it",
            )
        };
        let (name, rest) = text.trim().split_once('+').ok_or_else(malformed)?;
        let (written_id, key) = rest.split_once('+').ok_or_else(malformed)?;
        let key = STANDARD.decode(key).map_err(|_| malformed())?;
        let [a, b, c, d, ..] = sha256(&[name.as_bytes(), b"\n", &key]);
        let is_name = !name.is_empty() && !name.contains(|it: char| it.is_whitespace() || it.is_control());
        if !is_name || !hex::encode([a, b, c, d]).eq_ignore_ascii_case(written_id) {
            return Err(malformed());
        }
        match key.split_first() {
            Some((&COSIGNATURE_TYPE, public)) => {
                let public = public.try_into().map_err(|_| malformed())?;
                Ok(Self { name: name.to_owned(), id: [a, b, c, d], public })
            }
            Some((&note::ED25519_TYPE, _)) => {
                Err(WitnessError::new(format!("{name} is a log's key, not a witness's")))
            }
            _ => Err(WitnessError::new(format!("{name} is not an Ed25519 key; ask its operator for one"))),
        }
    }
}

impl fmt::Display for WitnessKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = STANDARD.encode([&[COSIGNATURE_TYPE], &self.public[..]].concat());
        write!(f, "{}+{}+{key}", self.name, hex::encode(self.id))
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    // Cosigned by litewitness 0.6.1.
    pub(crate) const KEY: &str = "witness.example/w1+989584e5+BAGkjrNIe1lFI0cgggxo7lwJD25/zuOsvacdW3oz0RCZ";
    const NOTE: &str = "127.0.0.1/c556082fd17a924b\n11\n5nV1niFYlS6Aeh6LHP30y/Aop9WD/hvC9+M0/BAN84c=\n\n\
        \u{2014} witness.example/w1 mJWE5QAAAABrK2NgdIBynNx1QI52s5lW7wtA9ofD3g2HJFd/lvrZ90e7WdzL8aUVIe28haJQh5Aa5lww\
        oIN3zl7RgW1SPNb7ylM7AQ==\n";

    #[test]
    fn a_real_cosignature_holds_for_its_own_checkpoint_and_time_only() {
        let key: WitnessKey = KEY.parse().unwrap();
        assert_eq!(key.to_string(), KEY);
        assert_eq!(key.cosignature(NOTE).unwrap().time.as_second(), 1_798_005_600);
        assert_eq!(key.cosignature(&NOTE.replace("\n11\n", "\n12\n")), None);
        assert_eq!(key.cosignature(&NOTE.replace("ABrK2Ng", "ABrK2Nh")), None);
    }

    #[test]
    fn a_logs_key_and_a_mistyped_one_are_refused() {
        let refusal = |text: &str| text.parse::<WitnessKey>().unwrap_err().to_string();
        assert!(
            refusal("127.0.0.1+a53251ad+AWfZKKyyN400nH/PgMn+2CFentCzMh42lES2pbPgfiF3")
                .contains("a log's key")
        );
        assert!(refusal(&KEY.replace("BAGk", "BAGl")).contains("not a witness's key"));
    }
}
