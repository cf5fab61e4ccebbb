/// Cuts `text` to at most `max_bytes`, and further if its JSON form would pass `max_json_bytes`.
/// Returns whether anything was cut.
pub(crate) fn clip_escaped(text: &mut String, max_bytes: usize, max_json_bytes: usize) -> bool {
    const WORST_ESCAPE: usize = "\\u0000".len();
    if text.len() <= max_bytes && text.len() * WORST_ESCAPE <= max_json_bytes {
        return false;
    }
    let mut json_bytes = 0;
    let cut = text.char_indices().find(|&(start, character)| {
        json_bytes += match character {
            '"' | '\\' => 2,
            '\0'..='\x1f' => WORST_ESCAPE,
            _ => character.len_utf8(),
        };
        start + character.len_utf8() > max_bytes || json_bytes > max_json_bytes
    });
    cut.map(|(start, _)| text.truncate(start)).is_some()
}

/// `text`, cut at a character so that it takes at most `max_json_bytes` inside an event.
pub fn clip(text: impl Into<String>, max_json_bytes: usize) -> String {
    let mut text = text.into();
    clip_escaped(&mut text, max_json_bytes, max_json_bytes);
    text
}
