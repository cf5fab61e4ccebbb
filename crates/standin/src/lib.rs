//! Loopback stand-ins for Google's token issuers and a company's IdP, for the demo, the tests and the benchmarks.
//!
//! They publish real key sets and sign real RS256 tokens. The service trusts them through ordinary configuration.

mod key;
mod site;
mod workspace;

pub use key::SigningKey;
pub use site::{Page, Site};
pub use workspace::{App, IdentityProvider, Workspace};
