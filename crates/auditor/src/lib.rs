//! Verifies and stores Keytrail's events, and turns them into reports and findings.

mod settings;

pub use settings::Settings;
