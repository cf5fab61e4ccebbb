//! Keytrail's keyring, key wrapping and Gmail RSA operations.
