//! Prepares a policy's text for the library's parser, which takes comments only between statements, and
//! recurses without a limit.

const MAX_NESTING: usize = 8;

/// `source` with spaces in place of its comments, so that every line keeps its number.
/// The error is the number of a line that is nested too deeply.
pub(super) fn prepare(source: &str) -> Result<String, usize> {
    let (mut code, mut rest) = (String::with_capacity(source.len()), source);
    let (mut depth, mut negations) = (0usize, 0);
    while let Some(first) = rest.chars().next() {
        let comment = match rest.get(..2) {
            Some("//") => Some(rest.find('\n').unwrap_or(rest.len())),
            Some("/*") => rest[2..].find("*/").map(|end| end + 4),
            _ => None,
        };
        let piece;
        (piece, rest) = rest.split_at(
            comment.unwrap_or_else(|| if first == '"' { string_length(rest) } else { first.len_utf8() }),
        );
        if comment.is_some() {
            code.extend(piece.chars().map(|character| if character == '\n' { '\n' } else { ' ' }));
            continue;
        }
        code.push_str(piece);
        match first {
            '(' | '[' | '{' => depth += 1,
            ')' | ']' | '}' => depth = depth.saturating_sub(1),
            '!' => negations += 1,
            _ if first.is_whitespace() => {}
            _ => negations = 0,
        }
        if depth + negations > MAX_NESTING {
            return Err(code.split('\n').count());
        }
    }
    Ok(code)
}

/// With both quotes. `text` starts with the first.
fn string_length(text: &str) -> usize {
    let mut is_escaped = false;
    let is_end = |&(_, character): &(usize, char)| {
        let is_end = character == '"' && !is_escaped;
        is_escaped = character == '\\' && !is_escaped;
        is_end
    };
    text.char_indices().skip(1).find(is_end).map_or(text.len(), |(end, _)| end + 1)
}

#[cfg(test)]
mod tests {
    #[test]
    fn comments_go_and_slashes_in_strings_stay() {
        let prepared = super::prepare("a(\"//x\\\"/*\") // é\"\n/* b\n*/or c");
        assert_eq!(prepared.unwrap(), "a(\"//x\\\"/*\")      \n    \n  or c");
    }
}
