//! Events in, findings out. No I/O and no clock: the same events in the same order give the same findings,
//! wherever the stream is cut into batches or interrupted by a restart.
//!
//! ```
//! use keytrail_detect::{Detector, Settings};
//! # let (saved, batch) = (Vec::<Vec<u8>>::new(), Vec::<keytrail_event::Event>::new());
//!
//! let mut detector = Detector::new(Settings::default());
//! for record in &saved {
//!     detector.restore(record)?;
//! }
//! for event in &batch {
//!     detector.observe(event, true);
//! }
//! for finding in detector.take_findings() {
//!     // Store it under `finding.id`. If its `revision` is higher than the stored one, also deliver it.
//! }
//! for change in detector.take_changes() {
//!     // Write or delete the record `change.key`, in one transaction with the position in the stream.
//! }
//! # Ok::<(), keytrail_detect::RestoreError>(())
//! ```

mod baseline;
mod changes;
mod detector;
mod facts;
mod finding;
mod incident;
mod organisation;
mod people;
mod person;
pub mod rules;
mod settings;
mod tally;
mod words;

pub use detector::{Change, Detector, RestoreError};
pub use finding::{Baseline, Evidence, Finding, Severity, Usual};
pub use rules::Rule;
pub use settings::Settings;
