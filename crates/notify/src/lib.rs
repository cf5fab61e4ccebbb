//! Findings and decisions as other systems take them.
