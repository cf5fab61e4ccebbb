//! Words for a mistake in the configuration. They can reach the log and the trail, and a value in the wrong
//! place may be a secret, so neither the line nor a misplaced value is quoted.

use super::Config;

/// Where a key that is in the wrong place may belong. The first is the top level.
const SECTIONS: [&str; 12] = [
    "",
    "[[idp]]",
    "[tls]",
    "[keys]",
    "[journal]",
    "[kafka]",
    "[auditor]",
    "[limits]",
    "[key_sets]",
    "[outbound]",
    "[migration]",
    "[google]",
];

/// What follows the file's name: the line, the cause and the fix.
pub(super) fn explain(text: &str, error: &toml::de::Error) -> String {
    let Some(before) = error.span().and_then(|span| text.get(..span.start)) else {
        return format!(": {}", cause(error));
    };
    let number = before.split('\n').count();
    let line = text.lines().nth(number - 1).unwrap_or_default();
    let section = before.lines().rev().map(str::trim).find(|line| line.starts_with('[')).unwrap_or_default();
    let key = line.split_once('=').map(|(key, _)| key.trim()).filter(|key| is_bare_key(key));
    let cause = key.and_then(|key| misplaced(key, section, error)).unwrap_or_else(|| describe(error, key));
    let hint = Some(pasting_hint(line)).filter(|hint| !hint.is_empty());
    format!(", line {number}: {cause}{}", hint.unwrap_or_else(|| syntax_hint(line, error.message())))
}

/// The keys that a section takes, learnt from what serde says of one that it does not.
pub(super) fn keys_of(section: &str) -> Vec<String> {
    let error = toml::from_str::<Config>(&format!("{section}\n'?' = 0")).err();
    let known = error.as_ref().and_then(|error| error.message().split_once(", expected "));
    known.iter().flat_map(|(_, known)| quoted(known)).map(str::to_owned).collect()
}

fn is_bare_key(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_lowercase() || b"_.".contains(&byte))
}

/// In TOML a key belongs to the last section above it, however it is indented or spaced.
fn misplaced(key: &str, section: &str, error: &toml::de::Error) -> Option<String> {
    let is_unknown = error.message().starts_with(&format!("unknown field `{key}`"));
    // Any name is taken there, so only its value can be wrong.
    let is_in_map = section.starts_with("[networks]");
    let homes = if is_unknown { &SECTIONS[..] } else { &SECTIONS[..usize::from(is_in_map)] };
    Some(match *homes.iter().find(|home| keys_of(home).iter().any(|known| known == key))? {
        "" => format!("`{key}` is a top-level key; move it above the first [section]"),
        home => format!("unknown key `{key}` here; it belongs under {home}"),
    })
}

fn syntax_hint(line: &str, message: &str) -> &'static str {
    if line.starts_with("```") {
        "; this line is Markdown, so remove it and its twin at the end"
    } else if line.starts_with("[[") && message.starts_with("invalid ") {
        "; there can be only one such section, so write it in single brackets"
    } else if message.contains("escape") || message.contains("unicode") {
        "; put a path with backslashes in 'single quotes'"
    } else if message.contains("duplicate key") && line.trim() == "[idp]" {
        "; write each IdP as [[idp]]"
    } else if message.contains("duplicate key") {
        "; a key or a section can be given only once"
    } else if !line.contains('=') && line.contains(':') {
        "; this is TOML, so write key = \"value\""
    } else if message.contains("must be quoted")
        || message.contains("invalid float")
        || message.contains("number")
    {
        "; text, addresses and lengths of time go in \"quotes\", and a switch is true or false"
    } else {
        ""
    }
}

/// Text from a web page or a word processor looks right and is not.
fn pasting_hint(line: &str) -> &'static str {
    if line.contains(['\u{a0}', '\u{200b}']) {
        "; the line has a no-break or invisible space, so type it again"
    } else if line.contains(['“', '”', '‘', '’']) {
        "; the line has curly quotes, and needs straight ones"
    } else {
        ""
    }
}

/// The cause of an error in a value that has no file.
pub(crate) fn cause(error: &toml::de::Error) -> String {
    describe(error, None)
}

/// serde says "unknown field `a`, expected one of `b`, `c`", or "invalid type: string "a", expected a table".
fn describe(error: &toml::de::Error, key: Option<&str>) -> String {
    let message = error.message().trim();
    let subject = key.map_or("this value".into(), |key| format!("`{key}`"));
    if let Some(missing) = message.strip_prefix("missing field ") {
        return format!("this section needs {missing}");
    }
    if message.ends_with("socket address") || message.contains("socket address syntax") {
        return format!("{subject} must be an IP address and a port, such as \"127.0.0.1:8443\" or \":443\"");
    }
    match message.rsplit_once(", expected ") {
        Some((found, known)) if found.starts_with("unknown field ") => {
            suggest(found, known).unwrap_or_else(|| message.into())
        }
        Some((found, wanted))
            if ["unknown variant ", "invalid type", "invalid value", "invalid length"]
                .iter()
                .any(|start| found.starts_with(start)) =>
        {
            format!("{subject} must be {}", in_plain_words(wanted))
        }
        _ => message.to_owned(),
    }
}

fn in_plain_words(wanted: &str) -> &str {
    match wanted {
        "a sequence" => "a list, such as [\"one\", \"two\"]",
        "a boolean" => "true or false",
        "a string" | "path string" => "one piece of text in quotes",
        "u8" | "u16" | "u32" | "u64" | "usize" => "a whole number that is neither negative nor too large",
        "f32" | "f64" => "a number",
        _ if wanted == "a map" || wanted.starts_with("struct ") => {
            "a section with keys of its own, in single brackets"
        }
        _ => wanted,
    }
}

fn quoted(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

fn suggest(found: &str, known: &str) -> Option<String> {
    let unknown = quoted(found).next()?;
    let known: Vec<_> = quoted(known).collect();
    let closeness = |name: &str| strsim::jaro_winkler(&unknown.to_ascii_lowercase(), name);
    let nearest = known.iter().max_by(|a, b| closeness(a).total_cmp(&closeness(b)))?;
    Some(format!("unknown key `{unknown}`; did you mean `{nearest}`? The keys here are {}", known.join(", ")))
}
