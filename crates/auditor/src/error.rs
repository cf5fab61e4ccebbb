use std::io;
use std::path::{Path, PathBuf};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The caller asked for something that makes no sense or does not exist.
    #[error("{0}")]
    Request(String),
    #[error("{0}")]
    Settings(String),
    #[error("the auditor's database failed: {0}")]
    Store(String),
    #[error(
        "the store is being rebuilt; wait, or run `keytrail auditor rebuild` again if it was interrupted"
    )]
    Rebuilding,
    #[error(
        "the auditor has not read the trail to its end yet, so it cannot know which tokens are revoked; wait"
    )]
    Unread,
    #[error("{0}; `keytrail auditor witness sync` asks the witnesses now")]
    NotWitnessed(String),
    #[error("the topic cannot be read: {0}")]
    Kafka(keytrail_kafka::ConsumerError),
    #[error("nothing was done, because the auditor's own journal in {} cannot record it: {why}", dir.display())]
    Unrecorded { dir: PathBuf, why: String },
    #[error("cannot use {}: {error}", path.display())]
    File { path: PathBuf, error: io::Error },
    #[error("cannot write the output: {0}")]
    Output(io::Error),
}

impl Error {
    pub(crate) fn file(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| Self::File { path: path.to_owned(), error }
    }

    pub(crate) fn corrupt(what: &str) -> Self {
        Self::Store(format!("{what} is damaged; run `keytrail auditor rebuild`"))
    }
}

// Not `#[from]`, which would make each cause appear twice when an error is printed with its sources.
impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

impl From<keytrail_kafka::ConsumerError> for Error {
    fn from(error: keytrail_kafka::ConsumerError) -> Self {
        Self::Kafka(error)
    }
}
