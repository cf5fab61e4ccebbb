//! Words for a mistake in the configuration. The line is never quoted, as it may hold a secret.

/// What follows the file's name: the line, the cause and, for an unknown key, the nearest known one.
pub(super) fn explain(text: &str, error: &toml::de::Error) -> String {
    let line = error.span().and_then(|span| text.get(..span.start)).map(|before| before.split('\n').count());
    let place = line.map(|line| format!(", line {line}")).unwrap_or_default();
    let message = error.message().trim();
    format!("{place}: {}", suggest(message).unwrap_or_else(|| message.to_owned()))
}

/// serde says "unknown field `a`, expected one of `b`, `c`".
fn suggest(message: &str) -> Option<String> {
    let rest = message.strip_prefix("unknown field ").or_else(|| message.strip_prefix("unknown variant "))?;
    let names: Vec<_> = rest.split('`').skip(1).step_by(2).collect();
    let (unknown, known) = names.split_first()?;
    let closeness = |name: &str| strsim::jaro_winkler(&unknown.to_ascii_lowercase(), name);
    let nearest = known.iter().max_by(|a, b| closeness(a).total_cmp(&closeness(b)))?;
    Some(format!("unknown key `{unknown}`; did you mean `{nearest}`? The keys here are {}", known.join(", ")))
}
