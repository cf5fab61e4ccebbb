//! What a file's name says: whose it is, and whether it should hold a key or a certificate.

use std::ffi::OsStr;
use std::path::Path;

pub(super) const KEY_EXTENSIONS: &[&str] = &["key", "p12", "pfx", "pkcs12", "p8", "pk8", "pkcs8"];
pub(super) const CERTIFICATE_EXTENSIONS: &[&str] =
    &["crt", "cer", "cert", "pem", "der", "p7pem", "p7b", "p7c", "chain", "ca-bundle"];
pub(super) const PASSPHRASE_EXTENSIONS: &[&str] = &["pass", "password", "pwd"];
pub(super) const ARCHIVE_EXTENSIONS: &[&str] = &["zip", "tar", "gz", "tgz", "7z"];
/// Words that people put between the address and the extension.
const QUALIFIERS: &str = "sign signing sig signature enc encrypt encryption smime old new renewed previous \
    private priv fullchain bundle leaf intermediate issuer root backup bak copy orig";
/// Words for the files that are made along with a key, and are of no use here.
const BY_PRODUCTS: [&str; 4] = ["csr", "req", "pub", "public"];

pub(super) fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension().is_some_and(|found| extensions.iter().any(|it| found.eq_ignore_ascii_case(it)))
}

/// The address that the file, or else its directory, is named after. It is in lower case, as GAM looks for it.
pub(super) fn user_of(file: &Path) -> Option<String> {
    // In `ann@example.co.uk`, what looks like an extension is a country's domain.
    let is_country = |it: &OsStr| it.len() == 2 && it.as_encoded_bytes().iter().all(u8::is_ascii_alphabetic);
    let keeps_extension =
        file.extension().is_some_and(is_country) && !has_extension(file, ARCHIVE_EXTENSIONS);
    let name = if keeps_extension { file.file_name() } else { file.file_stem() };
    address_in(name?.to_str()?, has_extension(file, CERTIFICATE_EXTENSIONS))
        .or_else(|| address_in(file.parent()?.file_name()?.to_str()?, false))
}

/// Whether it is named as a certificate request or a public key, like `ann@example.com.csr.pem`.
pub(super) fn is_by_product(file: &Path) -> bool {
    let stem = file.file_stem().unwrap_or_default().to_string_lossy().to_lowercase();
    stem.rsplit(['.', '-', '_']).next().is_some_and(|word| BY_PRODUCTS.contains(&word))
}

fn address_in(name: &str, may_be_of_ca: bool) -> Option<String> {
    let name = name.trim().to_lowercase();
    let (local, rest) = name.split_once('@')?;
    let mut domain = rest.split(|c: char| !c.is_alphanumeric() && c != '.' && c != '-').next()?;
    // `example.com.au` keeps its last label, and `example.com.sign` and `example.com-2026` lose theirs.
    while let Some((shorter, last)) = domain.rsplit_once(['.', '-'])
        && shorter.contains('.')
        && (is_qualifier(last)
            || may_be_of_ca && last == "ca" && shorter.ends_with(".com")
            || is_suffix(domain, shorter))
    {
        domain = shorter;
    }
    let is_address = !local.is_empty() && !local.contains(' ') && domain.contains('.');
    is_address.then(|| format!("{local}@{domain}"))
}

fn is_qualifier(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_digit())
        || QUALIFIERS.split(' ').any(|it| it == word)
        || [KEY_EXTENSIONS, CERTIFICATE_EXTENSIONS, &BY_PRODUCTS].iter().any(|list| list.contains(&word))
}

/// No top-level domain has a hyphen, apart from those that start with `xn--`.
fn is_suffix(domain: &str, shorter: &str) -> bool {
    domain[shorter.len()..].starts_with('-')
        && !domain.rsplit('.').next().is_some_and(|it| it.starts_with("xn--"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_address_is_found_among_what_people_add_to_it() {
        let names = "Ann@Example.COM.key|ann@example.com.key.pem|ann@example.com-sign.p12|ann@example.com_b.pfx\
            |ann@example.com.enc.2026.p12|ann@example.com (1).p12|ann@example.com-x-2026-01-05.crt\
            |ann@example.com.ca.crt|ann@example.com/privkey.pem|ann@example.com.backup.key|ann@example.com.csr.pem";
        for name in names.split('|') {
            assert_eq!(user_of(Path::new(name)).as_deref(), Some("ann@example.com"), "{name}");
        }
        for address in
            ["ann@example.com.au", "a.b-c@mail.my-example.ca", "ann@example.xn--p1ai", "ann@example.com.ca"]
        {
            assert_eq!(user_of(Path::new(&format!("{address}.key"))).as_deref(), Some(address));
        }
        assert_eq!(user_of(Path::new("ann@example.co.uk")).as_deref(), Some("ann@example.co.uk"));
        for name in ["ann.key", "@example.com.key", "Ann Lee ann@example.com.key"] {
            assert_eq!(user_of(Path::new(name)), None, "{name}");
        }
    }
}
