//! A request that has arrived whole, and the fields of its query or form.

use std::fmt::Display;
use std::net::IpAddr;
use std::str::FromStr;

use bytes::Bytes;
use hyper::Method;
use hyper::http::request::Parts;
use jiff::Timestamp;
use keytrail_auditor::{Period, Zone};
use keytrail_event::clip;
use url::form_urlencoded;

use crate::failure::{Failure, Result};

const MAX_FIELDS: usize = 64;

pub(crate) struct Call {
    pub(crate) head: Parts,
    pub(crate) body: Bytes,
    pub(crate) query: Fields,
    /// Unknown behind a proxy that names nobody.
    pub(crate) client_ip: Option<IpAddr>,
    /// The client speaks TLS, to us or to a declared proxy.
    pub(crate) is_secure: bool,
}

impl Call {
    pub(crate) fn path(&self) -> &str {
        self.head.uri.path()
    }

    pub(crate) fn path_and_query(&self) -> &str {
        self.head.uri.path_and_query().map_or("/", |it| it.as_str())
    }

    pub(crate) fn is_post(&self) -> bool {
        self.head.method == Method::POST
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok()
    }

    pub(crate) fn bearer(&self) -> Option<&str> {
        let (scheme, token) = self.header("authorization")?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then_some(token)
    }

    pub(crate) fn cookie(&self, name: &str) -> Option<&str> {
        let lines = self.head.headers.get_all("cookie").into_iter().filter_map(|line| line.to_str().ok());
        lines.flat_map(|line| line.split(';')).find_map(|it| it.trim().strip_prefix(name)?.strip_prefix('='))
    }

    pub(crate) fn form(&self) -> Fields {
        Fields::parse(&self.body)
    }

    /// Whether a browser says that another origin's page caused it.
    pub(crate) fn is_cross_site(&self) -> bool {
        if let Some(site) = self.header("sec-fetch-site") {
            return !matches!(site, "same-origin" | "none");
        }
        let host = self.header("host").or(self.head.uri.authority().map(|it| it.as_str()));
        self.header("origin").is_some_and(|origin| origin.split_once("://").map(|it| it.1) != host)
    }
}

/// Values are trimmed, and an empty one is no value, as that is how a form sends a blank.
#[derive(Clone, Default)]
pub(crate) struct Fields(Vec<(String, String)>);

impl Fields {
    pub(crate) fn parse(encoded: &[u8]) -> Self {
        let pairs = form_urlencoded::parse(encoded).filter(|(_, value)| !value.trim().is_empty());
        Self(pairs.take(MAX_FIELDS + 1).map(|(name, value)| (name.into(), value.trim().into())).collect())
    }

    pub(crate) fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |field| field.0 == name).map(|field| &*field.1)
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    pub(crate) fn text(&self, name: &str) -> &str {
        self.get(name).unwrap_or_default()
    }

    pub(crate) fn owned(&self, name: &str) -> Option<String> {
        self.get(name).map(str::to_owned)
    }

    pub(crate) fn required(&self, name: &str) -> Result<&str> {
        self.get(name).ok_or_else(|| Failure::bad_request(format!("`{name}` is missing")))
    }

    pub(crate) fn parsed<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>> {
        self.get(name)
            .map(str::parse)
            .transpose()
            .map_err(|why| Failure::bad_request(format!("{name}: {why}")))
    }

    pub(crate) fn flag(&self, name: &str) -> Result<bool> {
        Ok(self.parsed(name)?.unwrap_or(false))
    }

    /// A mistyped filter must not pass for no filter.
    pub(crate) fn allow_only(&self, known: &[&[&str]]) -> Result<()> {
        if self.0.len() > MAX_FIELDS {
            return Err(Failure::bad_request(format!("there are more than {MAX_FIELDS} parameters")));
        }
        if let Some((name, _)) = self.0.iter().find(|(name, _)| name != "type" && self.all(name).count() > 1)
        {
            return Err(Failure::bad_request(format!("the parameter {:?} is given twice", clip(name, 64))));
        }
        let known = known.concat();
        let Some((name, _)) = self.0.iter().find(|field| !known.contains(&&*field.0)) else { return Ok(()) };
        let choice = if known.is_empty() { "none".into() } else { known.join(", ") };
        Err(Failure::bad_request(format!(
            "there is no parameter {:?}; this path takes {choice}",
            clip(name, 64)
        )))
    }

    /// What `period`, `from` and `to` have in common. Without any of them, all time.
    pub(crate) fn period(&self, zone: &Zone) -> Result<Period> {
        let read = || {
            let now = Timestamp::now();
            let named =
                self.get("period").map_or(Ok(Period::default()), |it| Period::parse(it, zone, now))?;
            let between = match (self.get("from"), self.get("to")) {
                (None, None) => Period::default(),
                (from, to) => Period::between(from, to, None, zone, now)?,
            };
            // Such a bound would have no effect, and its absence from the result would pass for an answer.
            for (name, is_outside) in [("from", between.start < named.start), ("to", between.end > named.end)]
            {
                if is_outside && self.get(name).is_some() {
                    return Err(format!("`{name}` lies outside `period`; clear one of the two"));
                }
            }
            Period { start: named.start.max(between.start), end: named.end.min(between.end) }.if_not_empty()
        };
        read().map_err(Failure::bad_request)
    }

    /// The same with `name` set to `value`, or without it if that is empty.
    #[must_use]
    pub(crate) fn with(&self, name: &str, value: impl Display) -> Self {
        let others = self.0.iter().filter(|field| field.0 != name).cloned();
        let field = Some((name.to_owned(), value.to_string())).filter(|field| !field.1.is_empty());
        Self(others.chain(field).collect())
    }

    pub(crate) fn link(&self, path: &str) -> String {
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(&self.0).finish();
        if query.is_empty() { path.into() } else { format!("{path}?{query}") }
    }
}
