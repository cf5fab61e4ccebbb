//! Keytrail's key service (KACLS) and admin HTTP APIs.
