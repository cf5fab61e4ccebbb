//! Loopback stand-ins for Google's token issuers and an identity provider.
