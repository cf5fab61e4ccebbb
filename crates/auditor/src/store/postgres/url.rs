//! Reads a `postgres://` URL as libpq does, where the client library knows fewer of its options.

use tokio_postgres::Config;
use zeroize::Zeroizing;

use crate::error::{Error, Result};

pub(super) struct Parsed {
    pub(super) config: Config,
    /// `sslmode=verify-ca`, which leaves the server's name unchecked.
    pub(super) is_verify_ca: bool,
}

/// No error quotes a value, which could be the password or a part of it.
pub(super) fn parse(url: &str) -> Result<Parsed> {
    // A password may hold a question mark.
    let host = url.find('@').unwrap_or(0);
    let (base, query) = url.split_at(url[host..].find('?').map_or(url.len(), |at| host + at));
    let mut translated = Zeroizing::new(String::with_capacity(url.len() + 16));
    translated.push_str(base);
    let mut is_verify_ca = false;
    for (index, written) in query.trim_start_matches('?').split('&').filter(|it| !it.is_empty()).enumerate() {
        if written.starts_with("sslmode=") {
            is_verify_ca = written == "sslmode=verify-ca";
        }
        translated.push(if index == 0 { '?' } else { '&' });
        translated.push_str(translate(written)?);
    }
    let config = translated.parse().map_err(|_| {
        Error::Settings("auditor.database is not a URL like postgres://user:password@host/database".into())
    })?;
    Ok(Parsed { config, is_verify_ca })
}

fn translate(option: &str) -> Result<&str> {
    let (name, value) = option.split_once('=').unwrap_or_default();
    let next_step = match (name, value) {
        // The checks are ours, in `Tls`.
        ("sslmode", "verify-ca" | "verify-full") => return Ok("sslmode=require"),
        // They differ only for a primary that is read-only by default, which is of no use here.
        ("target_session_attrs", "primary") => return Ok("target_session_attrs=read-write"),
        _ if Zeroizing::new(format!("postgres://@/?{option}")).parse::<Config>().is_ok() => {
            return Ok(option);
        }
        ("target_session_attrs", _) => "the auditor writes, so use primary or read-write",
        ("sslmode", _) => "use disable, prefer, require, verify-ca or verify-full",
        ("sslrootcert", _) => "name the file in `database_ca`",
        ("sslcert" | "sslkey", _) => "sign in with a password",
        _ => "correct or remove it",
    };
    let is_a_name = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    let name = if is_a_name { name } else { "after the `?`" };
    Err(Error::Settings(format!(
        "auditor.database: the option {name}, or its value, is not supported; {next_step}"
    )))
}
