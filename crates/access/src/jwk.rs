//! One signing key of a JWKS (RFC 7517), read as identity providers really write it.

use aws_lc_rs::signature::{
    ECDSA_P521_SHA512_FIXED, ParsedPublicKey, RSA_PKCS1_2048_8192_SHA256, RsaPublicKeyComponents,
};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::DecodingKey;
use keytrail_event::{IssuerKey, clip};
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};
use serde_json::Value;

use crate::jwt::decode_base64;

const RSA_ALGORITHMS: &[&str] = &["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"];
const OTHER_ALGORITHMS: &[&str] = &["ES256", "ES384", "ES512", "EdDSA"];

/// The supported algorithm that `name` stands for. All are public-key algorithms.
pub(crate) fn algorithm(name: &str) -> Option<&'static str> {
    // RFC 9864 gives EdDSA on this curve a name of its own.
    let name = if name == "Ed25519" { "EdDSA" } else { name };
    RSA_ALGORITHMS.iter().chain(OTHER_ALGORITHMS).copied().find(|&known| known == name)
}

/// How a JWK or a token's header identifies a key (RFC 7515, section 6). These only ever select among an
/// issuer's published keys: a header's `jwk`, `jku`, `x5u` and `x5c` are not read.
#[derive(Default)]
pub(crate) struct KeyNames {
    pub(crate) kid: Option<String>,
    /// Certificate and key thumbprints, in unpadded base64url.
    thumbprints: Vec<String>,
}

impl KeyNames {
    pub(crate) fn new(kid: &Value, x5t: &Value, x5t_s256: &Value) -> Self {
        let kid = if kid.is_number() { Some(kid.to_string()) } else { text(kid).map(str::to_owned) };
        let thumbprints = [x5t, x5t_s256].into_iter().filter_map(text).map(normal_thumbprint).collect();
        Self { kid, thumbprints }
    }

    /// The names that a JWK gives itself.
    pub(crate) fn of(jwk: &Value) -> Self {
        let mut names = Self::new(&jwk["kid"], &jwk["x5t"], &jwk["x5t#S256"]);
        if let Some(certificate) = certificate(jwk) {
            let hashes = [&SHA1_FOR_LEGACY_USE_ONLY, &SHA256].map(|hash| digest(hash, &certificate));
            names.thumbprints.extend(hashes.map(|hash| URL_SAFE_NO_PAD.encode(hash)));
        }
        names
    }

    /// Whether the two share a name. AD FS and Entra ID use one value as both `kid` and `x5t`.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.all().any(|name| other.all().any(|theirs| theirs == name))
    }

    /// One of the names, for a message.
    pub(crate) fn label(&self) -> String {
        self.all().next().map_or_else(|| "with no kid".into(), |name| format!("{:?}", clip(name, 128)))
    }

    fn all(&self) -> impl Iterator<Item = &String> {
        self.kid.iter().chain(&self.thumbprints)
    }
}

/// Some issuers write a thumbprint in hex, or in padded standard base64.
fn normal_thumbprint(text: &str) -> String {
    let bytes = hex::decode(text).ok().or_else(|| decode_base64(text).map(|bytes| bytes.to_vec()));
    bytes.map_or_else(|| text.to_owned(), |bytes| URL_SAFE_NO_PAD.encode(bytes))
}

/// Why a JWK is not used.
pub(crate) enum Unusable {
    /// Normal: many issuers publish their encryption keys in the same set.
    ForEncryption,
    Unsupported(String),
}

impl<T: Into<String>> From<T> for Unusable {
    fn from(reason: T) -> Self {
        Self::Unsupported(reason.into())
    }
}

/// A key that can verify signatures.
pub(crate) struct Key {
    pub(crate) id: IssuerKey,
    pub(crate) names: KeyNames,
    pub(crate) algorithms: Vec<&'static str>,
    material: Material,
}

enum Material {
    /// RS256 has a key that is parsed once, as jsonwebtoken parses its key again for each signature.
    Rsa {
        rs256: ParsedPublicKey,
        others: DecodingKey,
    },
    /// jsonwebtoken does not have this curve.
    P521(ParsedPublicKey),
    Other(DecodingKey),
}

/// The key itself, the algorithms that fit it, and its canonical JSON (RFC 7638, section 3.2).
struct PublicKey {
    material: Material,
    algorithms: &'static [&'static str],
    canonical: String,
}

impl Key {
    /// A member that is `null` or empty counts as left out, as some serialisers write every member.
    pub(crate) fn parse(jwk: &Value) -> Result<Self, Unusable> {
        check_purpose(jwk)?;
        let public = match text(&jwk["kty"]) {
            Some("RSA") => rsa_key(jwk)?,
            Some("EC") => ec_key(jwk)?,
            Some("OKP") => ed25519_key(jwk)?,
            Some("oct") => return Err("it is a shared secret, and only public keys are used".into()),
            _ => return Err(unsupported("kty", jwk)),
        };
        let algorithms = match text(&jwk["alg"]) {
            None => public.algorithms.to_vec(),
            Some(name) => {
                let declared = algorithm(name).filter(|name| public.algorithms.contains(name));
                vec![declared.ok_or_else(|| unsupported("alg", jwk))?]
            }
        };
        let thumbprint = URL_SAFE_NO_PAD.encode(digest(&SHA256, public.canonical.as_bytes()));
        let mut names = KeyNames::of(jwk);
        names.thumbprints.push(thumbprint.clone());
        let id = IssuerKey::new(names.kid.as_deref(), thumbprint);
        Ok(Self { id, names, algorithms, material: public.material })
    }

    /// `algorithm` must be one of this key's.
    pub(crate) fn verifies(&self, algorithm: &str, message: &str, signature: &str) -> bool {
        let message = message.as_bytes();
        match (&self.material, algorithm) {
            (Material::Rsa { rs256: key, .. }, "RS256") | (Material::P521(key), _) => URL_SAFE_NO_PAD
                .decode(signature)
                .is_ok_and(|signature| key.verify_sig(message, &signature).is_ok()),
            (Material::Rsa { others: key, .. } | Material::Other(key), _) => {
                algorithm.parse().is_ok_and(|algorithm| {
                    jsonwebtoken::crypto::verify(signature, message, key, algorithm).unwrap_or(false)
                })
            }
        }
    }
}

fn check_purpose(jwk: &Value) -> Result<(), Unusable> {
    let purpose = text(&jwk["use"]).map(str::to_ascii_lowercase);
    let operations: Vec<_> = one_or_many(&jwk["key_ops"]).iter().filter_map(text).collect();
    // `sign` on a public key is a mistake, but a plain one.
    let may_verify =
        operations.is_empty() || operations.iter().any(|&name| matches!(name, "verify" | "sign"));
    let has_encryption_alg = text(&jwk["alg"])
        .is_some_and(|name| ["RSA-OAEP", "RSA1_5", "ECDH"].iter().any(|it| name.starts_with(it)));
    match purpose.as_deref() {
        Some("enc") => Err(Unusable::ForEncryption),
        _ if !may_verify || has_encryption_alg => Err(Unusable::ForEncryption),
        None | Some("sig") => Ok(()),
        Some(_) => Err(unsupported("use", jwk)),
    }
}

fn rsa_key(jwk: &Value) -> Result<PublicKey, Unusable> {
    let rsa = match (number(&jwk["n"]), number(&jwk["e"])) {
        (Some(n), Some(e)) => RsaPublicKeyComponents { n, e },
        _ => {
            rsa_key_of_certificate(jwk).ok_or("it has neither `n` and `e` in base64 nor a readable `x5c`")?
        }
    };
    let bits = rsa.n.len() * 8 - rsa.n.first().map_or(0, |byte| byte.leading_zeros() as usize);
    if !(256..=1024).contains(&rsa.n.len()) {
        return Err(format!("it has {bits} bits, and an RSA key needs 2048 to 8192").into());
    }
    let rs256 =
        rsa.to_parsed_public_key(&RSA_PKCS1_2048_8192_SHA256).map_err(|_| "it is not a valid RSA key")?;
    let [n, e] = [&rsa.n, &rsa.e].map(|number| URL_SAFE_NO_PAD.encode(number));
    Ok(PublicKey {
        material: Material::Rsa { rs256, others: DecodingKey::from_rsa_raw_components(&rsa.n, &rsa.e) },
        algorithms: RSA_ALGORITHMS,
        canonical: format!(r#"{{"e":"{e}","kty":"RSA","n":"{n}"}}"#),
    })
}

/// The certificate is only a container here. The key is trusted because its issuer publishes it.
fn rsa_key_of_certificate(jwk: &Value) -> Option<RsaPublicKeyComponents<Vec<u8>>> {
    let der = certificate(jwk)?.into();
    let spki = webpki::EndEntityCert::try_from(&der).ok()?.subject_public_key_info();
    aws_lc_rs::rsa::PublicKey::from_der(&spki).ok().as_ref().map(Into::into)
}

fn ec_key(jwk: &Value) -> Result<PublicKey, Unusable> {
    let curve = text(&jwk["crv"]).unwrap_or_default();
    let (size, algorithms): (usize, &[&str]) = match curve {
        "P-256" => (32, &["ES256"]),
        "P-384" => (48, &["ES384"]),
        "P-521" => (66, &["ES512"]),
        _ => return Err(unsupported("crv", jwk)),
    };
    // Java's BigInteger drops leading zeros or adds one, so each coordinate is brought to its full size.
    let coordinate = |name: &str| {
        let digits = number(&jwk[name])?;
        Some([vec![0; size.checked_sub(digits.len())?], digits].concat())
    };
    let invalid = || Unusable::from(format!("its `x` and `y` are not a point on {curve}"));
    let (x_bytes, y_bytes) = coordinate("x").zip(coordinate("y")).ok_or_else(invalid)?;
    let [x, y] = [&x_bytes, &y_bytes].map(|bytes| URL_SAFE_NO_PAD.encode(bytes));
    let material = if curve == "P-521" {
        // SEC 1, section 2.3.3: an uncompressed point.
        let point = [vec![4], x_bytes, y_bytes].concat();
        Material::P521(ParsedPublicKey::new(&ECDSA_P521_SHA512_FIXED, point).map_err(|_| invalid())?)
    } else {
        Material::Other(DecodingKey::from_ec_components(&x, &y).map_err(|_| invalid())?)
    };
    let canonical = format!(r#"{{"crv":"{curve}","kty":"EC","x":"{x}","y":"{y}"}}"#);
    Ok(PublicKey { material, algorithms, canonical })
}

fn ed25519_key(jwk: &Value) -> Result<PublicKey, Unusable> {
    if jwk["crv"] != "Ed25519" {
        return Err(unsupported("crv", jwk));
    }
    let invalid = "its `x` is not an Ed25519 key";
    let bytes = text(&jwk["x"]).and_then(decode_base64).filter(|bytes| bytes.len() == 32).ok_or(invalid)?;
    let x = URL_SAFE_NO_PAD.encode(bytes);
    Ok(PublicKey {
        material: Material::Other(DecodingKey::from_ed_components(&x).map_err(|_| invalid)?),
        algorithms: &["EdDSA"],
        canonical: format!(r#"{{"crv":"Ed25519","kty":"OKP","x":"{x}"}}"#),
    })
}

fn unsupported(member: &str, jwk: &Value) -> Unusable {
    match text(&jwk[member]) {
        Some(value) => format!("its `{member}` is {:?}, which is not supported", clip(value, 64)).into(),
        None => format!("it has no `{member}`").into(),
    }
}

/// The first certificate of `x5c`, in DER.
fn certificate(jwk: &Value) -> Option<Vec<u8>> {
    bytes(one_or_many(&jwk["x5c"]).first()?)
}

/// An unsigned big-endian number, without the sign byte that some issuers keep.
fn number(member: &Value) -> Option<Vec<u8>> {
    Some(bytes(member)?.into_iter().skip_while(|&byte| byte == 0).collect())
}

/// Some issuers pad, use the other base64 alphabet, or break long lines.
fn bytes(member: &Value) -> Option<Vec<u8>> {
    decode_base64(&text(member)?.split_whitespace().collect::<String>()).map(|bytes| bytes.to_vec())
}

fn text(member: &Value) -> Option<&str> {
    member.as_str().filter(|text| !text.is_empty())
}

fn one_or_many(member: &Value) -> &[Value] {
    member.as_array().map_or(std::slice::from_ref(member), Vec::as_slice)
}
