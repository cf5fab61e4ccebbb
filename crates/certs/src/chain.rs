//! Puts certificates in order, from a leaf towards its root.

use jiff::Timestamp;
use openssl::error::ErrorStack;
use openssl::stack::Stack;
use openssl::x509::X509StoreContext;
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::verify::X509VerifyFlags;
use yasna::Tag;
use yasna::models::ObjectIdentifier;

use crate::{Certificate, pem};

const MAX_ISSUERS: usize = 10;
const OID_DATA: [u64; 7] = [1, 2, 840, 113_549, 1, 7, 1];
const OID_SIGNED_DATA: [u64; 7] = [1, 2, 840, 113_549, 1, 7, 2];

/// A certificate and its issuers, each signed by the next.
#[derive(Clone, Debug, PartialEq)]
pub struct Chain {
    leaf: Certificate,
    issuers: Vec<Certificate>,
}

impl Chain {
    /// Follows `leaf`'s issuers through `pool`, which may be in any order, as far as they go.
    pub fn build<'a>(
        leaf: &Certificate,
        pool: impl IntoIterator<Item = &'a Certificate> + Clone,
        now: Timestamp,
    ) -> Self {
        let mut chain = Self { leaf: leaf.clone(), issuers: Vec::new() };
        while chain.issuers.len() < MAX_ISSUERS && !chain.top().is_self_signed() {
            let candidates = pool.clone().into_iter();
            let issuer = candidates
                .filter(|it| it.has_issued(chain.top()) && chain.iter().all(|used| used != *it))
                // A cross-signed root leads on to an older one, which more clients know.
                .max_by_key(|it| (it.is_valid_at(now), !it.is_self_signed(), it.not_after()));
            let Some(issuer) = issuer else { break };
            chain.issuers.push(issuer.clone());
        }
        chain
    }

    /// The certificate that the chain is for.
    pub fn leaf(&self) -> &Certificate {
        &self.leaf
    }

    /// The others, nearest first.
    pub fn issuers(&self) -> &[Certificate] {
        &self.issuers
    }

    /// The last certificate, which is self-signed if the chain reaches its root.
    pub fn top(&self) -> &Certificate {
        self.issuers.last().unwrap_or(&self.leaf)
    }

    /// Every certificate, the leaf first.
    pub fn iter(&self) -> impl Iterator<Item = &Certificate> {
        [&self.leaf].into_iter().chain(&self.issuers)
    }

    /// Validates the path (RFC 5280, section 6) as if its top were trusted, apart from dates and revocation.
    /// The error is OpenSSL's reason.
    pub fn validate(&self) -> Result<(), &'static str> {
        let validate = || -> Result<_, ErrorStack> {
            let mut store = X509StoreBuilder::new()?;
            store.add_cert(self.top().x509.clone())?;
            store.set_flags(X509VerifyFlags::PARTIAL_CHAIN | X509VerifyFlags::NO_CHECK_TIME)?;
            let mut issuers = Stack::new()?;
            self.issuers.iter().try_for_each(|issuer| issuers.push(issuer.x509.clone()))?;
            X509StoreContext::new()?.init(&store.build(), &self.leaf.x509, &issuers, |context| {
                Ok(if context.verify_cert()? { Ok(()) } else { Err(context.error().error_string()) })
            })
        };
        validate().unwrap_or(Err("OpenSSL could not check it"))
    }

    /// The certificates-only form of `SignedData` (RFC 2315, section 9.1), in PEM.
    pub fn to_pkcs7_pem(&self) -> String {
        let signed_data = |fields: &mut yasna::DERWriterSeq<'_>| {
            fields.next().write_u8(1);
            fields.next().write_set(|_digest_algorithms| {});
            fields.next().write_sequence(|it| it.next().write_oid(&ObjectIdentifier::from_slice(&OID_DATA)));
            // Written as a sequence, since a set would be sorted.
            fields.next().write_tagged_implicit(Tag::context(0), |certificates| {
                certificates
                    .write_sequence(|list| self.iter().for_each(|it| list.next().write_der(it.der())));
            });
            fields.next().write_set(|_signers| {});
        };
        let der = yasna::construct_der(|writer| {
            writer.write_sequence(|content_info| {
                content_info.next().write_oid(&ObjectIdentifier::from_slice(&OID_SIGNED_DATA));
                content_info.next().write_tagged(Tag::context(0), |it| it.write_sequence(signed_data));
            });
        });
        pem::encode("PKCS7", "", &der).to_string()
    }
}
