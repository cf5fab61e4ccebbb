//! Settings that may be secret.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Deserializer};
use zeroize::Zeroizing;

use crate::text::{ReadError, read_text};

const MAX_SECRET_BYTES: usize = 64 * 1024;

/// A setting that may be secret: `"text"`, `{ file = "path" }` or `{ env = "NAME" }`.
#[derive(Clone, PartialEq, Eq)]
pub enum Secret {
    Text(Zeroizing<String>),
    File(PathBuf),
    Env(String),
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SecretError {
    #[error(transparent)]
    File(#[from] ReadError),
    #[error("the environment variable {0} is not set")]
    Unset(String),
}

impl Secret {
    /// Makes a relative file relative to `dir`.
    pub fn rebase(&mut self, dir: &Path) {
        if let Self::File(path) = self {
            *path = dir.join(&path);
        }
    }

    /// The value. Line ends around a file's content are not part of it.
    pub fn reveal(&self) -> Result<Zeroizing<String>, SecretError> {
        match self {
            Self::Text(text) => Ok(text.clone()),
            Self::File(path) => Ok(read_text(path, MAX_SECRET_BYTES)?.trim_matches('\n').to_owned().into()),
            Self::Env(name) => {
                std::env::var(name).map(Into::into).map_err(|_| SecretError::Unset(name.clone()))
            }
        }
    }
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned().into())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(_) => f.write_str("(hidden)"),
            Self::File(path) => write!(f, "the file {}", path.display()),
            Self::Env(name) => write!(f, "the environment variable {name}"),
        }
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(
            untagged,
            deny_unknown_fields,
            expecting = r#"expected text, { file = "…" } or { env = "…" }"#
        )]
        enum Written {
            Text(Zeroizing<String>),
            Number(i64),
            Flag(bool),
            File { file: PathBuf },
            Env { env: String },
        }
        Ok(match Written::deserialize(deserializer)? {
            Written::Text(text) => Self::Text(text),
            Written::Number(number) => Self::Text(number.to_string().into()),
            Written::Flag(flag) => Self::Text(flag.to_string().into()),
            Written::File { file } => Self::File(file),
            Written::Env { env } => Self::Env(env),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_file_loses_its_line_end_and_text_never_prints() {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("password"), "\u{feff}two words \r\n").unwrap();
        let mut secret = Secret::File("password".into());
        secret.rebase(dir.path());
        assert_eq!(*secret.reveal().unwrap(), "two words ");
        assert!(!format!("{:?}", Secret::from("swordfish")).contains("swordfish"));
    }
}
