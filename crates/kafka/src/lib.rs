//! Journal to topic, and topic to events.

mod settings;

pub use settings::Settings;
