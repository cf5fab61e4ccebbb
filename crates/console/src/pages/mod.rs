//! The pages. Each module prepares the words of one template in `templates/`.

mod causes;
mod chart;
pub(crate) mod containment;
pub(crate) mod event;
pub(crate) mod finding;
pub(crate) mod overview;
pub(crate) mod queue;
pub(crate) mod reports;
mod rows;
pub(crate) mod search;
pub(crate) mod sign_in;
pub(crate) mod timeline;
mod trail;
mod words;

use std::fmt;

use askama::Template;
use askama::filters::{Escaper, Html};
use hyper::StatusCode;

use crate::app::App;
use crate::failure::{Failure, Result};
use crate::reply::{self, Reply};
use crate::visitor::Visitor;

pub(crate) const STYLE: &str =
    concat!(include_str!("../../assets/frame.css"), include_str!("../../assets/parts.css"));
pub(crate) const ICON: &str = include_str!("../../assets/icon.svg");

/// Escapes HTML, and spells out the characters that would reorder or hide the text around them.
#[derive(Clone, Copy)]
pub(crate) struct Inert;

impl Escaper for Inert {
    fn write_escaped_str<W: fmt::Write>(&self, dest: W, text: &str) -> fmt::Result {
        Html.write_escaped_str(dest, &keytrail_files::printable(text))
    }
}

/// A part of the navigation.
#[derive(Clone, Copy, PartialEq)]
struct Section {
    name: &'static str,
    path: &'static str,
    /// An SVG path on a grid of 20.
    icon: &'static str,
}

impl Section {
    const OVERVIEW: Self = Self { name: "Overview", path: "/", icon: "M3 3v14h14M7 13.5V9m4 4.5V5.5m4 8V8" };
    const FINDINGS: Self =
        Self { name: "Findings", path: "/findings", icon: "M4.5 17.5v-14h11L13 7.5l2.5 4h-11" };
    const SEARCH: Self = Self {
        name: "Search",
        path: "/search",
        icon: "M14 8.5a5.5 5.5 0 1 1-11 0 5.5 5.5 0 0 1 11 0m-1.5 4L17 17",
    };
    const REPORTS: Self =
        Self { name: "Reports", path: "/reports", icon: "M4.5 2.5h7l4 4v11h-11zm3 8h5m-5 3.5h5" };
    const ALL: [Self; 4] = [Self::OVERVIEW, Self::FINDINGS, Self::SEARCH, Self::REPORTS];
}

#[derive(Template)]
#[template(path = "frame.html")]
struct Frame<'a> {
    title: &'a str,
    section: Option<Section>,
    visitor: Option<&'a Visitor<'a>>,
    notice: Option<&'a str>,
    body: &'a dyn fmt::Display,
}

impl Frame<'_> {
    /// A new release gets a new address for its style, so that browsers can keep the old one.
    fn style_version(&self) -> &'static str {
        static VERSION: std::sync::LazyLock<String> =
            std::sync::LazyLock::new(|| hex::encode(&keytrail_journal::leaf_hash(STYLE.as_bytes())[..4]));
        &VERSION
    }

    fn send(&self, status: StatusCode) -> Result<Reply> {
        Ok(reply::with_type(status, reply::HTML, self.render()?))
    }
}

/// A page for somebody who is signed in.
fn page(visitor: &Visitor<'_>, section: Section, title: &str, body: &impl Template) -> Result<Reply> {
    let notice = visitor.app.notice.as_deref();
    Frame { title, section: Some(section), visitor: Some(visitor), notice, body }.send(StatusCode::OK)
}

/// A form that comes back with what was wrong in it.
fn with_mistake(mut reply: Reply, mistake: Option<&Failure>) -> Reply {
    *reply.status_mut() = mistake.map_or(reply.status(), |failure| failure.status);
    reply
}

#[derive(Template)]
#[template(path = "failure.html")]
struct FailurePage<'a> {
    title: &'a str,
    details: String,
    advice: &'a str,
}

pub(crate) fn failure(app: &App, visitor: Option<&Visitor<'_>>, failure: &Failure) -> Reply {
    let (title, advice) = match failure.status.as_u16() {
        403 if visitor.is_some() => ("Not allowed", "If you need this, ask whoever gave you your token."),
        403 => ("Not allowed", ""),
        404 => ("Not found", "Check the link, or search for what you need."),
        409 => ("Something has changed", "Go back, and load the page again."),
        ..5 => ("That did not work", "Go back, and change what you entered."),
        _ => ("Not available", ""),
    };
    let body = &FailurePage { title, details: words::sentence(&failure.details), advice };
    let frame = Frame { title, section: None, visitor, notice: app.notice.as_deref(), body };
    frame.send(failure.status).unwrap_or_else(|failure| reply::json_error(&failure))
}
