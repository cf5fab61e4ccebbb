//! Removes credentials from the URLs in a text, before it is recorded, logged or printed.

use std::borrow::Cow;

/// Stands for a URL whose password cannot be told from its host and path.
const HIDDEN: &str = "(hidden)";

/// `text` without the user information, query and fragment of any URL in it.
///
/// It works on the text and not on a parsed URL, because the URLs that reach error messages are often the
/// malformed ones, and libraries quote them inside sentences of their own. A secret in a URL's path stays:
/// a setting that can have one must be a `Secret`.
pub fn redact(text: &str) -> Cow<'_, str> {
    if !text.contains(['@', '?', '#']) {
        return text.into();
    }
    let mut redacted = String::with_capacity(text.len());
    for piece in text.split_inclusive(ends_word) {
        // The colon in "<URL>: it answered 500" belongs to the sentence.
        let word = piece.trim_end_matches(ends_word).trim_end_matches([':', ',', ';', '.', ')']);
        redact_word(word, &mut redacted);
        redacted.push_str(&piece[word.len()..]);
    }
    redacted.into()
}

/// Quotes and backslashes end a word too, so that a line of JSON stays valid.
fn ends_word(character: char) -> bool {
    character.is_whitespace() || character.is_control() || matches!(character, '"' | '\\')
}

fn redact_word(word: &str, out: &mut String) {
    let (scheme, rest) = match word.find("://") {
        Some(at) => word.split_at(at + "://".len()),
        None if is_url_without_scheme(word) => ("", word),
        None => return out.push_str(word),
    };
    out.push_str(scheme);
    let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let host = authority.rsplit('@').next().unwrap_or_default();
    // A password with an unescaped `/`, `?` or `#` ends the authority early, and leaves its `@` in the tail.
    if tail.contains('@') && (scheme.is_empty() || !is_host(host)) {
        return out.push_str(HIDDEN);
    }
    out.push_str(host);
    out.push_str(tail.split(['?', '#']).next().unwrap_or_default());
}

/// Such as `user:password@broker:9092` or `example.com/keys?token=abc`, but not `mailto:ann@example.com`.
fn is_url_without_scheme(word: &str) -> bool {
    let has_password =
        word.rsplit_once('@').is_some_and(|(user, host)| user.contains(':') && host.contains([':', '/']));
    has_password || word.split_once('?').is_some_and(|(_, query)| query.contains('='))
}

/// Whether `text` is clearly a host with an optional port, and not the start of `user:password`.
fn is_host(text: &str) -> bool {
    let (name, port) = text.split_once(':').unwrap_or((text, "0"));
    text.starts_with('[') || ((name.contains('.') || name == "localhost") && port.parse::<u16>().is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_go_and_the_sentence_stays() {
        for (text, expected) in [
            ("https://u:pw@example.com/keys?api_key=k#f: it is down", "https://example.com/keys: it is down"),
            ("https://token@example.com", "https://example.com"),
            ("https://u:p@w@[::1]:8/a@b?k=c@d", "https://[::1]:8/a@b"),
            (r#"{"a":"its \"https://u:pw@example.com?k\""}"#, r#"{"a":"its \"https://example.com\""}"#),
            ("https://u:p/w@example.com/keys is wrong", "https://(hidden) is wrong"),
            ("https://u:12#w@example.com/keys", "https://(hidden)"),
            ("https://u:p@s/w@example.com/keys", "https://(hidden)"),
            ("ssl://u:pw@a.example.com:9092,ssl://u:pw@b.example.com:9092", "ssl://(hidden)"),
            ("u:pw@broker:9092/bootstrap: no such host", "broker:9092/bootstrap: no such host"),
            ("cannot read /srv/u:pw@example.com/keys: no file", "cannot read (hidden): no file"),
            ("example.com/keys?api_key=k", "example.com/keys"),
        ] {
            assert_eq!(redact(text), expected);
        }
    }

    #[test]
    fn addresses_and_questions_are_left_alone() {
        for text in [
            "https://example.com/jwk/drive@system.example.com: it answered 403",
            "http://127.0.0.1:8080/jwk/drive@system.example.com",
            "is mailto:ann@example.com in users/ann@example.com.key, or #4?",
        ] {
            assert_eq!(redact(text), text);
        }
    }
}
