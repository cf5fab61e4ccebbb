//! Names as people paste them from mail, chat and the address bar.

pub(super) const DRIVE_FILES: &str = "//googleapis.com/drive/files/";
const MIN_ID_BYTES: usize = 20;
const DRIVE_HOSTS: [&str; 3] = ["docs.google.com", "drive.google.com", "drive.usercontent.google.com"];

/// The address in `Ann Lee <ann@example.com>`, `mailto:ann@example.com` or `ann@example[.]com`.
pub(crate) fn address(text: &str) -> String {
    let text = visible(text).to_ascii_lowercase();
    if !text.contains('@') && !text.contains("[at]") {
        // An operator's name, which is free text.
        return text;
    }
    let text = unpunctuated(&text);
    // With two addresses, neither may be dropped.
    let named = text
        .strip_suffix('>')
        .and_then(|rest| rest.split_once('<'))
        .filter(|(name, inner)| !inner.contains('<') && (!name.contains('@') || name.contains(inner)));
    let bare = named.map_or(text, |(_, inner)| inner).trim_start_matches("mailto:");
    bare.replace("[.]", ".").replace("[@]", "@").replace("[at]", "@")
}

/// The file's id, if `text` is a link to a Drive file or an id with punctuation after it.
pub(super) fn resource(text: &str) -> String {
    let visible = visible(text);
    let link = unpunctuated(&visible).trim_matches(['<', '>']);
    let host = link.trim_start_matches("https://").trim_start_matches("http://").split('/').next();
    let in_link = || {
        let after = ["/d/", "?id=", "&id="].iter().find_map(|mark| Some(link.split_once(mark)?.1))?;
        // `/d/e/` starts the address of a published copy, which is not the file's.
        after.split(['/', '?', '&', '#']).next().filter(|id| *id != "e")
    };
    let name = link.trim_end_matches('/');
    let is_id = |id: &str| {
        id.len() >= MIN_ID_BYTES && id.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it))
    };
    let named = Some(name).filter(|name| is_id(name.trim_start_matches(DRIVE_FILES)));
    host.filter(|host| DRIVE_HOSTS.contains(host))
        .and_then(|_| in_link())
        .or(named)
        .unwrap_or(text)
        .to_owned()
}

/// The id in a `Message-ID` header or in Gmail's search for one.
pub(super) fn message_id(text: &str) -> String {
    let text = visible(text);
    let labelled = text.split_once(':').filter(|(label, _)| {
        ["message-id", "rfc822msgid"].iter().any(|known| label.eq_ignore_ascii_case(known))
    });
    labelled.map_or(&*text, |(_, id)| id).trim().trim_end_matches([',', ';']).to_owned()
}

/// Without the characters of no width that chat and web pages put in.
fn visible(text: &str) -> String {
    let is_invisible = |c| matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' | '\u{feff}');
    text.replace(is_invisible, "").trim().to_owned()
}

/// Without the quotes around it, or the end of the sentence that it stood in.
fn unpunctuated(text: &str) -> &str {
    const PAIRS: [(char, char); 6] =
        [('"', '"'), ('\'', '\''), ('`', '`'), ('“', '”'), ('‘', '’'), ('(', ')')];
    let text = text.trim_end_matches([',', ';', '.', ' ']);
    PAIRS.iter().find_map(|&(open, close)| text.strip_prefix(open)?.strip_suffix(close)).unwrap_or(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wrappers_come_off_and_other_names_stay() {
        let forms = "Ann@example.com|\"Lee, Ann\" <ann@example.com>;|mailto:ann@example.com|ann@example.com,\
            |“ann@example.com”.|ann[at]example[.]com|\u{200b}ann@example.com";
        for text in forms.split('|') {
            assert_eq!(address(text), "ann@example.com", "{text}");
        }
        for text in
            ["a <a@example.com>, b <b@example.com>", "a@example.com, b <b@example.com>", "root (uid 0)"]
        {
            assert_eq!(address(text), text);
        }
        assert_eq!(resource("1BxiMVs0XRA5nFMdKvBdBZjgmUUqptlbs/,"), "1BxiMVs0XRA5nFMdKvBdBZjgmUUqptlbs");
        assert_eq!(message_id("Message-ID: <m1@example.com>"), "<m1@example.com>");
        for link in [
            "http://drive.google.com/open?id=1Bx",
            "<https://docs.google.com/document/d/1Bx>",
            "drive.usercontent.google.com/download?id=1Bx&export=download",
        ] {
            assert_eq!(resource(link), "1Bx");
        }
        assert_eq!(resource("https://example.com/d/1Bx"), "https://example.com/d/1Bx");
    }
}
