//! Why a request gets no answer, in words that its sender may see.

use hyper::StatusCode;
use keytrail_access::operator::TokenError;
use keytrail_auditor::Error;

pub(crate) type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub(crate) status: StatusCode,
    pub(crate) details: String,
}

impl Failure {
    pub(crate) fn new(status: StatusCode, details: impl Into<String>) -> Self {
        Self { status, details: details.into() }
    }

    pub(crate) fn bad_request(details: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, details)
    }

    pub(crate) fn forbidden(details: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, details)
    }

    pub(crate) fn not_found(details: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, details)
    }

    pub(crate) fn unavailable(details: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, details)
    }

    /// The cause goes to the log only: it may name paths and hosts.
    pub(crate) fn internal(cause: impl std::fmt::Display) -> Self {
        tracing::error!(%cause, "the console could not answer");
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "the console failed; the auditor's log has the cause")
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let details = match error {
            Error::Request(why) => return Self::bad_request(why),
            Error::Rebuilding | Error::Unread => return Self::unavailable(error.to_string()),
            Error::Unrecorded { .. } => "the auditor cannot record this request, so it does not answer it",
            _ => "the auditor's store cannot be read",
        };
        tracing::error!(%error, "the console could not answer");
        Self::unavailable(format!("{details}; try again, or look for the cause in the auditor's log"))
    }
}

impl From<TokenError> for Failure {
    fn from(error: TokenError) -> Self {
        match error {
            TokenError::Role(..) | TokenError::Narrowed => Self::forbidden(error.to_string()),
            _ => Self::new(StatusCode::UNAUTHORIZED, error.to_string()),
        }
    }
}

impl From<askama::Error> for Failure {
    fn from(error: askama::Error) -> Self {
        Self::internal(error)
    }
}
