//! Tests of the real binary against real services.
