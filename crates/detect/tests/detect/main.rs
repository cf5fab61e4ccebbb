#![allow(clippy::unwrap_used)]

mod behaviour;
mod facts;
mod settings;
mod state;
mod story;
