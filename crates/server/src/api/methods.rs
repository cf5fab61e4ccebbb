//! What each method does once its caller is known. It comes in two halves, so that the policy can judge what
//! the blob holds before anything is done with it.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;
use keytrail_access::{Grant, MAX_GMAIL_NAME_BYTES, MAX_NAME_BYTES, Refusal, UnsignedToken};
use keytrail_event::{Cause, Decision, Operation};
use keytrail_keys::{
    BlobError, Decryption, Dek, Held, Keyring, MAX_DEK_BYTES, OpenedDek, PrivateKey, Purpose,
};
use keytrail_keys::{RsaError, Signing};
use zeroize::Zeroizing;

use super::decide::Case;
use super::migration::Pull;
use super::record;
use super::request::{Field, Request};
use crate::app::{App, Keys};

const MAX_BLOB_BYTES: usize = 1024;
const MAX_PRIVATE_BLOB_BYTES: usize = 8 * 1024;
const MAX_CIPHERTEXT_BYTES: usize = 1024;
const MAX_PEM_BYTES: usize = 32 * 1024;
/// Another vendor's blob is passed on as text. Google's limit is 1 KB, before or after base64.
const MAX_FOREIGN_BLOB_BYTES: usize = 4096;

type Values = Vec<(&'static str, Held)>;

pub(super) enum Work<'a> {
    Wrap(Dek, Place<'a>),
    Unwrap(OpenedDek),
    Digest(OpenedDek),
    Rewrap(Pull<'a>, Place<'a>),
    RewrapOwn(OpenedDek),
    Delegate(UnsignedToken),
    Decrypt(PrivateKey, Decryption),
    Sign(PrivateKey, Signing),
    WrapPrivateKey { pem: &'a str, perimeter_id: &'a str },
}

/// What a DEK is sealed with.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    resource_name: &'a str,
    perimeter_id: &'a str,
}

impl<'a> Work<'a> {
    /// Reads the method's own fields, opens its blob, and checks that the blob is the one that was granted.
    pub(super) fn prepare(
        case: &mut Case<'_>,
        request: &'a Request<'_>,
        grant: &'a Grant,
        ring: &Keyring,
    ) -> Result<Self, Refusal> {
        let (trust, decision) = (&case.live.trust, &mut case.decision);
        let granted = Place { resource_name: grant.resource_name(), perimeter_id: grant.perimeter_id() };
        Ok(match decision.operation {
            Operation::Wrap => Self::Wrap(dek(request.key())?, granted),
            Operation::PrivilegedWrap => {
                let place = Place {
                    resource_name: request.resource_name().name()?,
                    perimeter_id: requested_perimeter(request, decision)?,
                };
                Self::Wrap(dek(request.key())?, place)
            }
            Operation::Unwrap => Self::Unwrap(open_dek(request, granted.resource_name, ring, decision)?),
            Operation::PrivilegedUnwrap => {
                // Whatever name a key was wrapped for, it must be possible to export it.
                let resource_name = request.resource_name().required(MAX_GMAIL_NAME_BYTES)?;
                Self::Unwrap(open_dek(request, resource_name, ring, decision)?)
            }
            Operation::Digest => Self::Digest(open_dek(request, granted.resource_name, ring, decision)?),
            Operation::Rewrap => {
                let named = request.original_kacls_url().required(2048)?;
                let old = trust.old_service(named)?;
                decision.peer = Some(old.to_string());
                decision.backup = trust.settings().migration.is_backup(named);
                if *old == trust.settings().url {
                    // Here the perimeter that the key was wrapped with is known, and must not be shed.
                    return Ok(Self::RewrapOwn(open_dek(request, granted.resource_name, ring, decision)?));
                }
                let pull = Pull {
                    url: old.method("privilegedunwrap"),
                    token: trust.migration_token(grant, &old.with_slash_of(named), Timestamp::now()),
                    resource_name: granted.resource_name,
                    wrapped_key: request.wrapped_key().required(MAX_FOREIGN_BLOB_BYTES)?,
                };
                Self::Rewrap(pull, granted)
            }
            Operation::Delegate => {
                Self::Delegate(trust.delegated_token(grant, Timestamp::now()).ok_or_else(internal)?)
            }
            Operation::PrivateKeyDecrypt => {
                let decryption = decryption(request, decision)?;
                Self::Decrypt(open_private_key(request, grant.spki_claim(), ring, decision)?, decryption)
            }
            Operation::PrivilegedPrivateKeyDecrypt => {
                let decryption = decryption(request, decision)?;
                let hash_algorithm =
                    Some(request.spki_hash_algorithm().optional(64)?).filter(|name| !name.is_empty());
                let spki = (Some(request.spki_hash().required(128)?), hash_algorithm);
                Self::Decrypt(open_private_key(request, spki, ring, decision)?, decryption)
            }
            Operation::PrivateKeySign => {
                let (algorithm, digest) = (algorithm(request, decision)?, request.digest().bytes(128)?);
                let signing = Signing::new(algorithm, &digest, request.rsa_pss_salt_length().integer()?)
                    .map_err(rsa_refusal)?;
                Self::Sign(open_private_key(request, grant.spki_claim(), ring, decision)?, signing)
            }
            Operation::WrapPrivateKey => Self::WrapPrivateKey {
                pem: request.private_key().required(MAX_PEM_BYTES)?,
                perimeter_id: requested_perimeter(request, decision)?,
            },
            _ => return Err(internal()),
        })
    }

    pub(super) async fn perform(self, case: &mut Case<'_>, keys: Arc<Keys>) -> Result<Values, Refusal> {
        let ring = &keys.ring;
        Ok(match self {
            Self::Wrap(dek, place) => vec![("wrapped_key", wrap(&dek, place, ring, &mut case.decision)?)],
            Self::Unwrap(opened) => vec![("key", opened.dek.hold())],
            Self::Digest(opened) => vec![hash(&opened.dek, Place::of(&opened))],
            Self::RewrapOwn(opened) => rewrap(&opened.dek, Place::of(&opened), ring, &mut case.decision)?,
            Self::Rewrap(pull, place) => {
                let token = sign_token(case, &keys, pull.token.clone()).await?;
                case.enter(&case.app.lanes.peer, case.user()).await?;
                let announced = record::announce_migration(case).await?;
                let dek = pull.fetch(&case.live.client, &token, &case.decision, announced).await?;
                rewrap(&dek, place, ring, &mut case.decision)?
            }
            Self::Delegate(token) => {
                vec![("delegated_authentication", Held::token(sign_token(case, &keys, token).await?))]
            }
            Self::Decrypt(key, request) => {
                let plain = off_thread(case, move |app| app.rsa.decrypt(&key, &request)).await?;
                vec![("data_encryption_key", plain.map_err(rsa_refusal)?)]
            }
            Self::Sign(key, request) => {
                let signature = off_thread(case, move |app| app.rsa.sign(&key, &request)).await?;
                vec![("signature", signature.map_err(rsa_refusal)?)]
            }
            Self::WrapPrivateKey { pem, perimeter_id } => {
                let pem = Zeroizing::new(pem.to_owned());
                let key =
                    off_thread(case, move |_| PrivateKey::from_pem(&pem)).await?.map_err(rsa_refusal)?;
                case.decision.spki_hash = Some(STANDARD.encode(key.spki_hash()));
                case.decision.key_id = Some(ring.active_id(Purpose::Wrapping).to_owned());
                vec![(
                    "wrapped_private_key",
                    ring.wrap_private_key(&key, perimeter_id).map_err(blob_refusal)?,
                )]
            }
        })
    }
}

impl<'a> Place<'a> {
    fn of(opened: &'a OpenedDek) -> Self {
        Self { resource_name: &opened.resource_name, perimeter_id: &opened.perimeter_id }
    }
}

fn dek(field: Field<'_>) -> Result<Dek, Refusal> {
    Dek::new(field.bytes(MAX_DEK_BYTES)?).ok_or_else(|| field.refuse("is empty"))
}

fn wrap(dek: &Dek, place: Place<'_>, ring: &Keyring, decision: &mut Decision) -> Result<Held, Refusal> {
    decision.key_id = Some(ring.active_id(Purpose::Wrapping).to_owned());
    ring.wrap(dek, place.resource_name, place.perimeter_id).map_err(blob_refusal)
}

fn hash(dek: &Dek, place: Place<'_>) -> (&'static str, Held) {
    ("resource_key_hash", dek.resource_key_hash(place.resource_name, place.perimeter_id))
}

fn rewrap(dek: &Dek, place: Place<'_>, ring: &Keyring, decision: &mut Decision) -> Result<Values, Refusal> {
    Ok(vec![("wrapped_key", wrap(dek, place, ring, decision)?), hash(dek, place)])
}

fn open_dek(
    request: &Request<'_>,
    resource_name: &str,
    ring: &Keyring,
    decision: &mut Decision,
) -> Result<OpenedDek, Refusal> {
    let opened = ring.unwrap(&request.wrapped_key().bytes(MAX_BLOB_BYTES)?).map_err(blob_refusal)?;
    record_opening(&opened.key_id, &opened.perimeter_id, decision);
    Grant::check_resource(resource_name, &opened.resource_name).map(|()| opened)
}

fn open_private_key(
    request: &Request<'_>,
    spki: (Option<&str>, Option<&str>),
    ring: &Keyring,
    decision: &mut Decision,
) -> Result<PrivateKey, Refusal> {
    let blob = request.wrapped_private_key().bytes(MAX_PRIVATE_BLOB_BYTES)?;
    let opened = ring.unwrap_private_key(&blob).map_err(blob_refusal)?;
    record_opening(&opened.key_id, &opened.perimeter_id, decision);
    decision.spki_hash = Some(STANDARD.encode(opened.key.spki_hash()));
    Grant::check_spki(spki, opened.key.spki_hash()).map(|()| opened.key)
}

fn record_opening(key_id: &str, perimeter_id: &str, decision: &mut Decision) {
    decision.key_id = Some(key_id.to_owned());
    decision.sealed_perimeter_id = (!perimeter_id.is_empty()).then(|| perimeter_id.to_owned());
}

fn requested_perimeter<'a>(request: &'a Request<'_>, decision: &mut Decision) -> Result<&'a str, Refusal> {
    let perimeter_id = request.perimeter_id().optional(MAX_NAME_BYTES)?;
    decision.perimeter_id = (!perimeter_id.is_empty()).then(|| perimeter_id.to_owned());
    Ok(perimeter_id)
}

fn algorithm<'a>(request: &'a Request<'_>, decision: &mut Decision) -> Result<&'a str, Refusal> {
    request.algorithm().required(64).inspect(|&name| decision.algorithm = Some(name.to_owned()))
}

fn decryption(request: &Request<'_>, decision: &mut Decision) -> Result<Decryption, Refusal> {
    let algorithm = algorithm(request, decision)?;
    let ciphertext = request.encrypted_data_encryption_key().bytes(MAX_CIPHERTEXT_BYTES)?.to_vec();
    let label = request.rsa_oaep_label().optional_bytes(MAX_CIPHERTEXT_BYTES)?.to_vec();
    Decryption::new(algorithm, ciphertext, label).map_err(rsa_refusal)
}

async fn sign_token(
    case: &mut Case<'_>,
    keys: &Arc<Keys>,
    token: UnsignedToken,
) -> Result<Zeroizing<String>, Refusal> {
    let keys = Arc::clone(keys);
    let sign = move |_: &App| {
        token.sign(keys.ring.active_id(Purpose::Token), |message| keys.ring.sign_token(message))
    };
    off_thread(case, sign).await?.ok_or_else(internal)
}

/// A private-key operation takes as long as ten requests or more, so it keeps off the threads that serve them.
async fn off_thread<T: Send + 'static>(
    case: &mut Case<'_>,
    work: impl FnOnce(&App) -> T + Send + 'static,
) -> Result<T, Refusal> {
    case.off_thread(&case.app.lanes.rsa, work).await
}

fn blob_refusal(error: BlobError) -> Refusal {
    let refusal = match error {
        BlobError::SealFailed => internal(),
        BlobError::Disabled(_) | BlobError::Destroyed(_) => Refusal::new(
            Cause::KeyDisabled,
            "the key that protects this has been switched off; ask your administrator",
        ),
        _ => Refusal::new(Cause::BlobInvalid, "the wrapped key does not open"),
    };
    refusal.detail(error.to_string())
}

fn rsa_refusal(error: RsaError) -> Refusal {
    let cause = match error {
        RsaError::UnknownAlgorithm | RsaError::Sha1Signing => Cause::UnsupportedAlgorithm,
        RsaError::Failed => Cause::DecryptionFailed,
        _ => Cause::MalformedRequest,
    };
    Refusal::new(cause, error.to_string())
}

fn internal() -> Refusal {
    Refusal::new(Cause::Internal, "the request failed")
}
