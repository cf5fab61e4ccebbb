//! C2SP signed notes, with Ed25519.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};

use crate::tree::sha256;

pub(crate) const ED25519_TYPE: u8 = 1;
pub(crate) const SIGNATURE_PREFIX: &str = "\u{2014} ";
pub(crate) const MAX_SIGNATURES: usize = 100;
const MAX_NAME_BYTES: usize = 255;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NoteError {
    #[error(
        "this is not a verifier key, which has the form name+8 hex digits+base64; `keytrail log key` prints it"
    )]
    BadKey,
    #[error("a key's name is up to {MAX_NAME_BYTES} visible ASCII characters, without +, \\ or \"")]
    BadName,
    #[error("it is not a signed note")]
    Malformed,
    #[error("it is signed by another key")]
    UnknownKey,
    #[error("its signature is wrong")]
    BadSignature,
}

/// The private key that signs a deployment's checkpoints, and authenticates what a node keeps on its disk.
pub struct Signer {
    key: Ed25519KeyPair,
    verifier: Verifier,
    pub(crate) mac_key: ring::hmac::Key,
}

impl fmt::Debug for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Signer").field("verifier", &self.verifier).finish_non_exhaustive()
    }
}

impl Signer {
    pub fn from_seed(name: &str, seed: &[u8; 32]) -> Result<Self, NoteError> {
        // The name starts every log's name, which goes into events unescaped.
        let is_plain = name.bytes().all(|byte| byte.is_ascii_graphic() && !b"+\\\"".contains(&byte));
        if !is_plain || !(1..=MAX_NAME_BYTES).contains(&name.len()) {
            return Err(NoteError::BadName);
        }
        let key = Ed25519KeyPair::from_seed_unchecked(seed).map_err(|_| NoteError::BadKey)?;
        let public = key.public_key().as_ref().try_into().map_err(|_| NoteError::BadKey)?;
        let mac_key = crate::mac::derive_key(seed).map_err(|_| NoteError::BadKey)?;
        Ok(Self { key, verifier: Verifier::new(name, public), mac_key })
    }

    pub fn verifier(&self) -> &Verifier {
        &self.verifier
    }

    /// `body` ends with a line end.
    pub(crate) fn sign(&self, body: &str) -> String {
        let Verifier { name, id, .. } = &self.verifier;
        let signature = STANDARD.encode([id, self.key.sign(body.as_bytes()).as_ref()].concat());
        format!("{body}\n{SIGNATURE_PREFIX}{name} {signature}\n")
    }
}

/// The public key that checks checkpoints. Its text form is the signed-note "verifier key".
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verifier {
    name: String,
    id: [u8; 4],
    public: [u8; 32],
}

impl Verifier {
    fn new(name: &str, public: [u8; 32]) -> Self {
        let [a, b, c, d, ..] = sha256(&[name.as_bytes(), &[b'\n', ED25519_TYPE], &public]);
        Self { name: name.to_owned(), id: [a, b, c, d], public }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether `log` is one of this key's deployment: the key's name, alone or with a slash and an id.
    pub fn may_sign(&self, log: &str) -> bool {
        log == self.name || log.rsplit_once('/').is_some_and(|(deployment, _)| deployment == self.name)
    }

    /// Reads one key from each line that is not blank or a `#` comment. There must be at least one.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, NoteError> {
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        let keys = lines.map(str::parse).collect::<Result<Vec<_>, _>>()?;
        if keys.is_empty() { Err(NoteError::BadKey) } else { Ok(keys) }
    }
}

impl FromStr for Verifier {
    type Err = NoteError;

    fn from_str(text: &str) -> Result<Self, NoteError> {
        let parse = || {
            let (name, rest) = text.trim().split_once('+')?;
            let (id, key) = rest.split_once('+')?;
            let key = STANDARD.decode(key).ok()?;
            let verifier = Self::new(name, key.strip_prefix(&[ED25519_TYPE])?.try_into().ok()?);
            (hex::encode(verifier.id) == id).then_some(verifier)
        };
        parse().ok_or(NoteError::BadKey)
    }
}

impl fmt::Display for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = STANDARD.encode([&[ED25519_TYPE], &self.public[..]].concat());
        write!(f, "{}+{}+{key}", self.name, hex::encode(self.id))
    }
}

pub(crate) fn is_signature(line: &str) -> bool {
    line.starts_with(SIGNATURE_PREFIX)
}

/// Puts a note that has no blank line in its body together again.
pub(crate) fn from_lines<'a>(lines: impl Iterator<Item = &'a str>) -> String {
    let (signatures, body): (Vec<_>, Vec<_>) = lines.partition(|line| is_signature(line));
    format!("{}\n\n{}\n", body.join("\n"), signatures.join("\n"))
}

/// Splits a note into its body and its signature lines, checking neither.
pub(crate) fn split(note: &str) -> Result<(&str, &str), NoteError> {
    let blank_line = note.rfind("\n\n").ok_or(NoteError::Malformed)?;
    if !note.ends_with('\n') || note.bytes().any(|byte| byte < 0x20 && byte != b'\n') {
        return Err(NoteError::Malformed);
    }
    Ok((&note[..=blank_line], &note[blank_line + 2..]))
}

/// The note's body, if one of `trusted` signed it. Signatures by other keys, such as witnesses', are skipped.
pub(crate) fn open<'a>(note: &'a str, trusted: &[Verifier]) -> Result<&'a str, NoteError> {
    let (body, signatures) = split(note)?;
    if !(1..=MAX_SIGNATURES).contains(&signatures.lines().count()) {
        return Err(NoteError::Malformed);
    }
    let mut verdict = Err(NoteError::UnknownKey);
    for line in signatures.lines() {
        let fields = line.strip_prefix(SIGNATURE_PREFIX).and_then(|rest| rest.split_once(' '));
        let (name, encoded) = fields.ok_or(NoteError::Malformed)?;
        let decoded = STANDARD.decode(encoded).map_err(|_| NoteError::Malformed)?;
        let (id, signature) = decoded.split_first_chunk().ok_or(NoteError::Malformed)?;
        if let Some(key) = trusted.iter().find(|key| key.name == name && key.id == *id) {
            let key = UnparsedPublicKey::new(&ED25519, key.public);
            key.verify(body.as_bytes(), signature).map_err(|_| NoteError::BadSignature)?;
            verdict = Ok(body);
        }
    }
    verdict
}

#[cfg(test)]
mod tests {
    use super::*;

    // From the signed-note specification.
    const KEY: &str = "example.com/foo+530d903a+AekyeRrm56hApGFkyQR4ZCbV54Id2LKaANYcrnKv3U2k";
    const NOTE: &str = "This is an example message.\n\n\u{2014} example.com/foo \
        Uw2QOkn8srV1yJGh2VYRlL1Tnagv1YEq6TfXppzi2ONncAlTgK7Ztg1ERYNZXsYjOBH3mFXmRKuwHjG1Yu72IneyaQM=\n";

    #[test]
    fn the_public_vector_opens_and_an_edit_of_it_does_not() {
        let keys = Verifier::parse_list(&format!("# ours\n\n {KEY} \n")).unwrap();
        assert_eq!(keys[0].to_string(), KEY);
        assert_eq!(open(NOTE, &keys), Ok("This is an example message.\n"));
        assert_eq!(open(&NOTE.replace("This", "That"), &keys), Err(NoteError::BadSignature));
        assert_eq!(open(NOTE.trim_end(), &keys), Err(NoteError::Malformed));
    }

    #[test]
    fn only_a_trusted_signature_counts() {
        let witness = Signer::from_seed("example.com/foo", &[7; 32]).unwrap();
        let by_witness = witness.sign("This is an example message.\n");
        let keys = [KEY.parse().unwrap()];
        assert_eq!(open(&by_witness, &keys), Err(NoteError::UnknownKey));
        assert!(open(&format!("{NOTE}{}", split(&by_witness).unwrap().1), &keys).is_ok());
    }

    #[test]
    fn a_mistyped_key_is_refused() {
        assert_eq!(KEY.replace("Aeky", "Aekz").parse::<Verifier>(), Err(NoteError::BadKey));
    }
}
