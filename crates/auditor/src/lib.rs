//! Verifies and stores Keytrail's events, and turns them into reports and findings.
