//! Signing in and out. No reply ever holds the token.

use askama::Template;
use hyper::StatusCode;
use keytrail_access::operator::Action;
use zeroize::Zeroizing;

use super::{Frame, words};
use crate::app::App;
use crate::call::Call;
use crate::failure::{Failure, Result};
use crate::reply::{self, Reply, WithHeader};
use crate::visitor::Visitor;

#[derive(Template)]
#[template(path = "sign_in.html")]
struct Page<'a> {
    next: &'a str,
    refusal: Option<&'a Failure>,
}

pub(crate) fn form(app: &App, next: &str, refusal: Option<&Failure>) -> Result<Reply> {
    let body = &Page { next: local(next), refusal };
    let frame = Frame { title: "Sign in", section: None, visitor: None, notice: app.notice.as_deref(), body };
    frame.send(refusal.map_or(StatusCode::OK, |failure| failure.status))
}

pub(crate) fn by_token(app: &App, call: &Call) -> Result<Reply> {
    let fields = call.form();
    // Mail and terminals break long lines, and no token holds white space.
    let token = Zeroizing::new(fields.text("token").split_whitespace().collect::<String>());
    enter(app, call, &token, fields.text("next"))
}

pub(crate) fn by_link(app: &App, call: &Call, code: &str) -> Result<Reply> {
    let stale =
        Failure::new(StatusCode::UNAUTHORIZED, "this link no longer works; use the newest one, or a token");
    match app.sessions.invited(code) {
        Some(token) => enter(app, call, &token, "/"),
        None => form(app, "/", Some(&stale)),
    }
}

pub(crate) fn sign_out(app: &App, call: &Call) -> Reply {
    reply::redirect("/sign-in").with("set-cookie", &app.sessions.end(call))
}

fn enter(app: &App, call: &Call, token: &str, next: &str) -> Result<Reply> {
    let cookie = Visitor::admit(app, call, token).and_then(|visitor| {
        let from = call.client_ip.map_or("through a proxy".into(), |ip| format!("from {ip}"));
        drop(visitor.open(Action::Read, "sign-in", &from)?);
        app.sessions.begin(call, &visitor.operator, token)
    });
    match cookie {
        Ok(cookie) => Ok(reply::redirect(local(next)).with("set-cookie", &cookie)),
        Err(failure) => form(app, next, Some(&failure)),
    }
}

/// Signing in must not send anybody on to another site.
fn local(next: &str) -> &str {
    let is_plain = next.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    if is_plain && next.starts_with('/') && !next.starts_with("//") { next } else { "/" }
}

#[cfg(test)]
mod tests {
    use super::local;

    #[test]
    fn only_paths_of_this_site_follow_a_sign_in() {
        assert_eq!(local("/search?user=a%40example.com"), "/search?user=a%40example.com");
        for next in
            ["", "https://example.com", "//example.com", "/\\example.com", "/\t/example.com", "javascript:x"]
        {
            assert_eq!(local(next), "/", "{next}");
        }
    }
}
