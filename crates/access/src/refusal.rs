use std::borrow::Cow;
use std::sync::Arc;

use keytrail_event::Cause;

use crate::KeySet;

/// Why a request gets no key, for two audiences.
#[derive(Debug)]
#[must_use]
#[non_exhaustive]
pub struct Refusal {
    pub cause: Cause,
    /// For the caller. It says nothing of the configuration, and never repeats the caller's text.
    pub public: Cow<'static, str>,
    /// For the operator, when there is more to say.
    pub detail: Option<String>,
    /// The policy rule that refused.
    pub rule: Option<String>,
    /// A newer copy of this key set could change the answer.
    pub wants: Option<Arc<KeySet>>,
}

impl Refusal {
    pub fn new(cause: Cause, public: impl Into<Cow<'static, str>>) -> Self {
        Self { cause, public: public.into(), detail: None, rule: None, wants: None }
    }

    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    pub fn for_operator(&self) -> String {
        self.detail
            .as_ref()
            .map_or_else(|| self.public.to_string(), |detail| format!("{}: {detail}", self.public))
    }

    /// Says which of the request's tokens is meant.
    pub(crate) fn about(self, token: &str) -> Self {
        Self { public: format!("the {token} token {}", self.public).into(), ..self }
    }
}

/// Refuses unless `condition` holds.
pub(crate) fn require(condition: bool, cause: Cause, public: &'static str) -> Result<(), Refusal> {
    if condition { Ok(()) } else { Err(Refusal::new(cause, public)) }
}
