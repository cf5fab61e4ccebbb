//! The key service: Google's KACLS API, the admin API, and the work that keeps them current.

mod admin;
mod api;
mod app;
mod control_link;
mod discovery;
mod floods;
mod freshness;
mod health;
mod key_sets;
mod lanes;
mod metrics;
mod peers;
mod reload;
mod reply;
mod rules;
mod service;
mod settings;
mod snapshot;
mod state;

pub use control_link::ControlLink;
pub use freshness::ControlSettings;
pub use key_sets::fetch_key_set;
pub use service::{Service, StartError};
pub use settings::{KeySets, Limits, Settings, load_policy};
pub use state::check_snapshot;
