//! The questions that the pages and the API have in common.

pub(crate) mod activity;
pub(crate) mod cases;
pub(crate) mod downloads;
pub(crate) mod events;
pub(crate) mod overview;

pub(crate) use events::Place;

pub(crate) const PERIOD_FIELDS: &[&str] = &["period", "from", "to"];
