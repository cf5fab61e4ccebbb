//! A root key that stays in an HSM: AES-256-GCM through PKCS#11.

use std::path::{Path, PathBuf};

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error, RvError};
use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::aead::GcmParams;
use cryptoki::object::{Attribute, KeyType, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::types::AuthPin;
use keytrail_files::Secret;
use parking_lot::Mutex;
use serde::Deserialize;

use super::RootError;
use crate::seal::{self, SecretBytes};

const IV_BYTES: usize = 12;
const TAG_BITS: u8 = 128;

/// A module is initialised for a whole process, so uses of it take turns.
static MODULE_IN_USE: Mutex<()> = Mutex::new(());

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hsm {
    /// The vendor's PKCS#11 library.
    module: PathBuf,
    /// The token's label.
    token: String,
    /// The AES key's label.
    pub(super) key: String,
    pin: Secret,
}

impl From<Error> for RootError {
    fn from(error: Error) -> Self {
        match error {
            Error::Pkcs11(RvError::PinIncorrect, _) => Self::WrongPin,
            Error::Pkcs11(code, function) => Self::Hsm(format!("{function:?} answered {code:?}")),
            other => Self::Hsm(other.to_string()),
        }
    }
}

impl Hsm {
    /// Makes the key inside the HSM, where it cannot be exported, unless it is there. Returns whether it did.
    pub fn generate_if_missing(&self) -> Result<bool, RootError> {
        self.with_session(|session| {
            if !session.find_objects(&self.identity())?.is_empty() {
                return Ok(false);
            }
            let mut template = self.identity().to_vec();
            template.extend([
                Attribute::Token(true),
                Attribute::Private(true),
                Attribute::ValueLen(32.into()),
            ]);
            template.extend([Attribute::Sensitive(true), Attribute::Extractable(false)]);
            template.extend([Attribute::Encrypt(true), Attribute::Decrypt(true)]);
            session.generate_key(&Mechanism::AesKeyGen, &template)?;
            Ok(true)
        })
    }

    pub(super) fn rebase(&mut self, dir: &Path) {
        self.module = dir.join(&self.module);
        self.pin.rebase(dir);
    }

    /// Gives `iv || ciphertext || tag`.
    pub(super) fn seal(&self, context: &[u8], plain: &[u8]) -> Result<Vec<u8>, RootError> {
        let mut iv = seal::random(IV_BYTES)?.to_vec();
        let sealed = self.with_session(|session| {
            Ok(session.encrypt(&gcm(&mut iv, context)?, self.find(session)?, plain)?)
        })?;
        // Read only now, as some HSMs put an IV of their own in its place.
        Ok([iv, sealed].concat())
    }

    /// `None` if it was sealed under another key.
    pub(super) fn open(&self, context: &[u8], sealed: &[u8]) -> Result<Option<SecretBytes>, RootError> {
        let Some((iv, text)) = sealed.split_at_checked(IV_BYTES) else { return Ok(None) };
        self.with_session(|session| {
            match session.decrypt(&gcm(&mut iv.to_vec(), context)?, self.find(session)?, text) {
                Ok(plain) => Ok(Some(plain.into())),
                // Vendors differ in how they report a wrong tag.
                Err(Error::Pkcs11(
                    RvError::EncryptedDataInvalid | RvError::GeneralError | RvError::FunctionFailed,
                    _,
                )) => Ok(None),
                Err(error) => Err(error.into()),
            }
        })
    }

    fn with_session<T>(&self, work: impl FnOnce(&Session) -> Result<T, RootError>) -> Result<T, RootError> {
        let pin = AuthPin::from(self.pin.reveal()?.as_str());
        let _turn = MODULE_IN_USE.lock();
        let module = Pkcs11::new(&self.module)?;
        module.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK))?;
        let log_in = || {
            let is_ours =
                |&slot: &_| module.get_token_info(slot).is_ok_and(|info| info.label() == self.token);
            let slot = module.get_slots_with_initialized_token()?.into_iter().find(is_ours);
            let slot =
                slot.ok_or_else(|| RootError::Hsm(format!("no token has the label {:?}", self.token)))?;
            let session = module.open_rw_session(slot)?;
            session.login(UserType::User, Some(&pin))?;
            Ok(session)
        };
        let result = log_in().and_then(|session| work(&session));
        // The work is done or has its own error.
        let _ = module.finalize();
        result
    }

    fn find(&self, session: &Session) -> Result<ObjectHandle, RootError> {
        match session.find_objects(&self.identity())?[..] {
            [key] => Ok(key),
            ref found => {
                Err(RootError::Hsm(format!("{} AES keys have the label {:?}", found.len(), self.key)))
            }
        }
    }

    fn identity(&self) -> [Attribute; 3] {
        let label = Attribute::Label(self.key.clone().into_bytes());
        [Attribute::Class(ObjectClass::SECRET_KEY), Attribute::KeyType(KeyType::AES), label]
    }
}

fn gcm<'a>(iv: &'a mut [u8], context: &'a [u8]) -> Result<Mechanism<'a>, Error> {
    Ok(Mechanism::AesGcm(GcmParams::new(iv, context, std::ffi::c_ulong::from(TAG_BITS).into())?))
}
