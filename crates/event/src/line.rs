//! An event as one line of bytes: written in two halves, read in two depths.

use std::borrow::Cow;
use std::io::Write;

use jiff::Timestamp;
use serde::Deserialize;

use crate::{Body, ConfigRejected, DependencyFailed, MAX_EVENT_BYTES, VERSION, redact};

/// Room kept for a [`Stamp`], whose log name is a host name and a short suffix.
const MAX_STAMP_BYTES: usize = 512;

/// An encoded body that has no place in a log yet. Callers encode it, so that the one writer need not.
#[derive(Clone, Debug)]
pub struct Draft(Vec<u8>);

/// The fields that only the log's writer knows.
#[derive(Clone, Copy, Debug)]
pub struct Stamp<'a> {
    /// Written as it is, so it must need no JSON escapes.
    pub log: &'a str,
    pub seq: u64,
    pub time: Timestamp,
    /// The link to the event before, if there is one. Written as it is.
    pub prev: Option<&'a str>,
}

impl Draft {
    /// `None` if the event would be too long. A decision is cut to fit, so it never is.
    pub fn new(mut body: Body) -> Option<Self> {
        match &mut body {
            Body::Decision(decision) => decision.clip(),
            // These quote the errors of libraries, which quote URLs.
            Body::DependencyFailed(DependencyFailed { detail, .. })
            | Body::ConfigRejected(ConfigRejected { detail, .. }) => *detail = redact(detail).into_owned(),
            _ => {}
        }
        let mut json = Vec::with_capacity(768);
        body.write(&mut json).ok()?;
        (json.len() <= MAX_EVENT_BYTES - MAX_STAMP_BYTES).then_some(Self(json))
    }

    /// The most bytes that the finished event can have.
    pub fn max_bytes(&self) -> usize {
        self.0.len() + MAX_STAMP_BYTES
    }

    /// Appends the finished event to `out`, with no line end.
    pub fn stamp(&self, Stamp { log, seq, time, prev }: Stamp<'_>, out: &mut Vec<u8>) {
        // Writing to a vector cannot fail.
        let _ = write!(out, r#"{{"v":{VERSION},"log":"{log}","seq":{seq},"time":"{time:.6}","#);
        if let Some(prev) = prev {
            let _ = write!(out, r#""prev":"{prev}","#);
        }
        out.extend_from_slice(&self.0["{".len()..]);
    }
}

/// The fields that every event has, borrowed from its line.
#[derive(Clone, Debug, Deserialize)]
pub struct Envelope<'a> {
    pub v: u32,
    #[serde(borrow)]
    pub log: Cow<'a, str>,
    pub seq: u64,
    #[serde(borrow)]
    pub time: Cow<'a, str>,
    #[serde(borrow, rename = "type")]
    pub kind: Cow<'a, str>,
    /// The start of the previous event's leaf hash; empty if the event has none.
    #[serde(borrow, default)]
    pub prev: Cow<'a, str>,
}

impl<'a> Envelope<'a> {
    pub fn parse(line: &'a [u8]) -> Result<Self, ParseError> {
        if line.len() > MAX_EVENT_BYTES {
            return Err(ParseError::TooLong);
        }
        // serde would also read a struct from an array.
        if !line.trim_ascii_start().starts_with(b"{") {
            return Err(ParseError::NotAnObject);
        }
        let envelope: Self = serde_json::from_slice(line)?;
        // Databases hold signed numbers, and no real log gets near the limit.
        if envelope.seq >= i64::MAX as u64 {
            return Err(ParseError::SeqTooLarge);
        }
        Ok(envelope)
    }

    pub fn is_checkpoint(&self) -> bool {
        self.kind == Body::CHECKPOINT
    }

    pub fn timestamp(&self) -> Result<Timestamp, ParseError> {
        self.time.parse().map_err(|_| ParseError::BadTime)
    }
}

/// A whole event. Unknown fields are ignored, and unknown types are kept as [`Body::Unknown`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Event {
    pub log: String,
    pub seq: u64,
    pub time: Timestamp,
    /// See [`Envelope::prev`].
    pub prev: String,
    pub body: Body,
    /// Of an `admin.call`: the id whose revocation ends every copy of its token.
    pub root_token_id: Option<String>,
}

impl Event {
    pub fn parse(line: &[u8]) -> Result<Self, ParseError> {
        #[derive(Deserialize)]
        struct Root {
            root_token_id: Option<String>,
        }
        let envelope = Envelope::parse(line)?;
        let root = (envelope.kind == crate::body::ADMIN_CALL)
            .then(|| serde_json::from_slice::<Root>(line))
            .transpose()?;
        Ok(Self {
            root_token_id: root.and_then(|root| root.root_token_id),
            time: envelope.timestamp()?,
            body: Body::read(&envelope.kind, line)?,
            seq: envelope.seq,
            log: envelope.log.into_owned(),
            prev: envelope.prev.into_owned(),
        })
    }
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    #[error("it is longer than an event can be ({MAX_EVENT_BYTES} bytes)")]
    TooLong,
    #[error("it is not a JSON object")]
    NotAnObject,
    #[error("its seq is too large")]
    SeqTooLarge,
    #[error("its time is not an RFC 3339 timestamp")]
    BadTime,
    #[error("{0}")]
    Json(#[from] serde_json::Error),
}
