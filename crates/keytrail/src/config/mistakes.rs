//! Words for a mistake in the configuration. They can reach the log and the trail, and a value in the wrong
//! place may be a secret, so neither the line nor a misplaced value is quoted.

/// What follows the file's name: the line, the cause and, for an unknown key, the nearest known one.
pub(super) fn explain(text: &str, error: &toml::de::Error) -> String {
    let line = error.span().and_then(|span| text.get(..span.start)).map(|before| before.split('\n').count());
    let hint = line.and_then(|line| text.lines().nth(line - 1)).map_or("", pasting_hint);
    format!("{}: {}{hint}", line.map(|line| format!(", line {line}")).unwrap_or_default(), cause(error))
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

/// serde says "unknown field `a`, expected one of `b`, `c`", or "invalid type: string "a", expected a table".
pub(crate) fn cause(error: &toml::de::Error) -> String {
    let message = error.message().trim();
    match message.rsplit_once(", expected ") {
        Some((found, known)) if found.starts_with("unknown field ") => {
            suggest(found, known).unwrap_or_else(|| message.into())
        }
        Some((found, wanted)) if found.starts_with("unknown variant ") || found.starts_with("invalid ") => {
            format!("this is not what belongs here, which is {wanted}")
        }
        _ => message.to_owned(),
    }
}

fn suggest(found: &str, known: &str) -> Option<String> {
    let (unknown, known): (_, Vec<_>) =
        (found.split('`').nth(1)?, known.split('`').skip(1).step_by(2).collect());
    let closeness = |name: &str| strsim::jaro_winkler(&unknown.to_ascii_lowercase(), name);
    let nearest = known.iter().max_by(|a, b| closeness(a).total_cmp(&closeness(b)))?;
    Some(format!("unknown key `{unknown}`; did you mean `{nearest}`? The keys here are {}", known.join(", ")))
}
