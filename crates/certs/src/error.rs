//! Why a file cannot be used. No message quotes its content.

use std::io;
use std::path::PathBuf;

/// What is wrong with a file of certificates or keys. It reads as the rest of a sentence about that file.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file could not be read.
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
    /// It is over the limit, in bytes.
    #[error("is larger than {0} bytes; check that it is the right file")]
    TooLarge(usize),
    /// The PEM block that starts on this line is cut short or altered.
    #[error("has a damaged PEM block at line {0}; copy or export it again")]
    DamagedPem(usize),
    /// It starts as DER does, and does not parse.
    #[error("is damaged, or is DER of something other than a key or a certificate; export it again")]
    DamagedDer,
    /// It is encrypted, and no passphrase was given.
    #[error("is encrypted, and needs a passphrase")]
    NeedsPassphrase,
    /// The passphrase does not decrypt it.
    #[error("does not open with this passphrase")]
    WrongPassphrase,
    /// OpenSSL lacks the cipher.
    #[error(
        "uses a cipher that this host's OpenSSL lacks; install its legacy provider, or export it with AES"
    )]
    UnsupportedCipher,
    /// OpenSSL gives only the first key of a PKCS#12 file, so the others would be lost.
    #[error("holds {0} private keys; export one to a file, or convert it to PEM with `openssl pkcs12`")]
    SeveralKeys(usize),
    /// A known format that is not read, and the command that converts it.
    #[error("is {0}; convert it with `{1}`")]
    OtherFormat(&'static str, &'static str),
}

/// An [`Error`] and the file that it is about.
#[derive(Debug, thiserror::Error)]
#[error("{} {error}", path.display())]
#[non_exhaustive]
pub struct FileError {
    /// The file.
    pub path: PathBuf,
    /// What is wrong with it.
    pub error: Error,
}
