//! One X.509 certificate, and the fields that Keytrail looks at.

use jiff::Timestamp;
use openssl::asn1::{Asn1Time, Asn1TimeRef};
use openssl::nid::Nid;
use openssl::x509::{X509, X509ExtendedKeyUsage, X509KeyUsage, X509NameRef, X509VerifyResult};

/// A certificate that parses. That says nothing about who vouches for it.
#[derive(Clone, Debug)]
pub struct Certificate {
    pub(crate) x509: X509,
    der: Vec<u8>,
    not_before: Timestamp,
    not_after: Timestamp,
}

/// What a certificate's key usage and extended key usage allow in S/MIME (RFC 8550, section 4.4).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct MailUsage {
    /// It may sign mail.
    pub signs: bool,
    /// Mail may be encrypted to it.
    pub encrypts: bool,
    /// Both extensions are present. One that is absent allows everything.
    pub is_explicit: bool,
}

impl Certificate {
    /// Parses the certificate at the start of `der`.
    pub fn from_der(der: &[u8]) -> Option<Self> {
        Self::new(X509::from_der(der).ok()?)
    }

    pub(crate) fn new(x509: X509) -> Option<Self> {
        let not_before = timestamp(x509.not_before())?;
        let not_after = timestamp(x509.not_after())?;
        Some(Self { der: x509.to_der().ok()?, x509, not_before, not_after })
    }

    /// The whole certificate.
    pub fn der(&self) -> &[u8] {
        &self.der
    }

    /// The start of its validity.
    pub fn not_before(&self) -> Timestamp {
        self.not_before
    }

    /// The end of its validity.
    pub fn not_after(&self) -> Timestamp {
        self.not_after
    }

    /// Whether `time` is within its dates.
    pub fn is_valid_at(&self, time: Timestamp) -> bool {
        (self.not_before..=self.not_after).contains(&time)
    }

    /// Orders renewals: one that is valid `now` is greater than one that is not, and then the later one is.
    pub fn freshness(&self, now: Timestamp) -> (bool, Timestamp, Timestamp) {
        (self.is_valid_at(now), self.not_before, self.not_after)
    }

    /// The SHA-256 of its DER `SubjectPublicKeyInfo`, or `None` for an unknown kind of key.
    pub fn spki_hash(&self) -> Option<[u8; 32]> {
        Some(openssl::sha::sha256(&self.x509.public_key().ok()?.public_key_to_der().ok()?))
    }

    /// Its subject, for messages.
    pub fn subject(&self) -> String {
        describe(self.x509.subject_name())
    }

    /// Its issuer, for messages.
    pub fn issuer(&self) -> String {
        describe(self.x509.issuer_name())
    }

    /// The email addresses among its subject alternative names, in lower case.
    pub fn alternative_emails(&self) -> Vec<String> {
        let names = self.x509.subject_alt_names();
        names.iter().flatten().filter_map(|name| name.email()).map(str::to_ascii_lowercase).collect()
    }

    /// The email addresses in its subject, as `emailAddress` or as the common name, in lower case.
    pub fn subject_emails(&self) -> Vec<String> {
        let subject = self.x509.subject_name();
        let values = [Nid::PKCS9_EMAILADDRESS, Nid::COMMONNAME].into_iter().flat_map(|it| texts(subject, it));
        let addresses = values.filter(|text| text.contains('@') && !text.contains(' '));
        addresses.map(|text| text.to_ascii_lowercase()).collect()
    }

    /// What it may do in mail, with an RSA key.
    pub fn mail_usage(&self) -> MailUsage {
        let usage = self.x509.key_usage();
        let purposes = self.x509.extended_key_usage();
        let for_mail = X509ExtendedKeyUsage::SMIME | X509ExtendedKeyUsage::ANYEKU;
        let is_for_mail = purposes.is_none_or(|purposes| purposes.intersects(for_mail));
        let allows = |bits| is_for_mail && usage.is_none_or(|usage| usage.intersects(bits));
        MailUsage {
            signs: allows(X509KeyUsage::DIGITAL_SIGNATURE | X509KeyUsage::NON_REPUDIATION),
            encrypts: allows(X509KeyUsage::KEY_ENCIPHERMENT),
            is_explicit: usage.is_some() && purposes.is_some(),
        }
    }

    /// Whether its basic constraints make it a certificate authority.
    pub fn is_authority(&self) -> bool {
        // The bindings have no accessor for the flag. A chain is checked by OpenSSL, and does not rely on this.
        let text = self.x509.to_text().unwrap_or_default();
        text.split(|&byte| byte == b'\n').any(|line| line.trim_ascii_start().starts_with(b"CA:TRUE"))
    }

    /// Whether it names itself as its issuer, and its own key signed it.
    pub fn is_self_signed(&self) -> bool {
        let names = self.x509.subject_name().try_cmp(self.x509.issuer_name());
        names.is_ok_and(|order| order.is_eq()) && self.has_signed(self)
    }

    /// Whether its issuer signed it with SHA-1 or MD5.
    pub fn has_weak_signature(&self) -> bool {
        let algorithms = self.x509.signature_algorithm().object().nid().signature_algorithms();
        algorithms.is_some_and(|it| [Nid::SHA1, Nid::MD5].contains(&it.digest))
    }

    /// Authorities reuse names, so the signature decides.
    pub(crate) fn has_issued(&self, other: &Self) -> bool {
        self.x509.issued(&other.x509) == X509VerifyResult::OK && self.has_signed(other)
    }

    fn has_signed(&self, other: &Self) -> bool {
        self.x509.public_key().and_then(|key| other.x509.verify(&key)).unwrap_or(false)
    }
}

impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.der == other.der
    }
}

fn timestamp(time: &Asn1TimeRef) -> Option<Timestamp> {
    let since_epoch = Asn1Time::from_unix(0).ok()?.diff(time).ok()?;
    let seconds = i64::from(since_epoch.days) * 86_400 + i64::from(since_epoch.secs);
    // The last second of 9999, which stands for no end, is past the last timestamp.
    Some(Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX))
}

fn texts(name: &X509NameRef, field: Nid) -> impl Iterator<Item = String> {
    name.entries_by_nid(field).filter_map(|entry| entry.data().to_string().ok())
}

fn describe(name: &X509NameRef) -> String {
    let fields = [Nid::COMMONNAME, Nid::PKCS9_EMAILADDRESS, Nid::ORGANIZATIONNAME];
    let text = fields.into_iter().find_map(|field| texts(name, field).next());
    format!("{:?}", text.unwrap_or_default())
}
