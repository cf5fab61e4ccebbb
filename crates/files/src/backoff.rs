//! How long to wait before trying again.

use std::time::Duration;

/// Exponential backoff with jitter, which keeps clients that failed together from coming back together.
#[derive(Clone, Debug)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    ceiling: Duration,
}

impl Backoff {
    /// Delays begin near `first`, and double up to `longest`.
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, ceiling: first }
    }

    /// The wait after one more failure: from three quarters of the present step to all of it.
    pub fn next_delay(&mut self) -> Duration {
        let step = self.ceiling.min(self.longest);
        self.ceiling = step.saturating_mul(2);
        step - (step / 4).mul_f64(fastrand::f64())
    }

    /// Begins again with the shortest delay, as after a success.
    pub fn reset(&mut self) {
        self.ceiling = self.first;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_up_to_the_limit_and_are_spread() {
        let mut backoff = Backoff::new(Duration::from_millis(400), Duration::from_secs(2));
        for step in [400, 800, 1600, 2000, 2000] {
            assert!((step * 3 / 4..=step).contains(&backoff.next_delay().as_millis()));
        }
        assert_ne!(backoff.next_delay(), backoff.next_delay());
        backoff.reset();
        assert!(backoff.next_delay() <= Duration::from_millis(400));
    }
}
