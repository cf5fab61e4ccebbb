//! Every kind of client against one real broker that has SASL, ACLs and a topic policy.

#![allow(clippy::unwrap_used, reason = "helpers fail their test by panicking")]

mod acls;
mod controls;
mod sign_in;
mod support;
