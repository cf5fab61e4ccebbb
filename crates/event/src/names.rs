//! People and resources as operators paste them from mail, chat and the address bar, turned into the names that
//! events hold. Searches, blocks and the policy's lint all read them here, so they agree on what a name means.

/// What Google puts before a Drive file's id.
pub const DRIVE_FILES: &str = "//googleapis.com/drive/files/";
const DRIVE_HOSTS: [&str; 3] = ["docs.google.com", "drive.google.com", "drive.usercontent.google.com"];

/// Why a text can name nobody and nothing, and what to write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct NameError(&'static str);

/// The one email address in `text`, as events hold it.
pub fn person(text: &str) -> Result<String, NameError> {
    let address = unwrap_address(text);
    let is_plain = |part: &str| {
        !part.is_empty()
            && !part.contains(|c: char| c.is_whitespace() || c.is_control() || "@<>,;:\"()[]\\".contains(c))
    };
    match address.split_once('@') {
        _ if address.contains('*') => {
            Err(NameError("a pattern matches nobody; give one email address, like ann@example.com"))
        }
        Some((name, domain))
            if is_plain(name) && domain.split('.').all(is_plain) && !domain.contains(['/', '?', '\'']) =>
        {
            Ok(address)
        }
        _ => Err(NameError("it must be an email address, and only one, like ann@example.com")),
    }
}

/// The address in `Ann Lee <ann@example.com>`, `mailto:ann@example.com` or `ann@example[.]com`, in lower case.
/// Any other text, such as an operator's name, only loses its capitals.
pub fn unwrap_address(text: &str) -> String {
    let text = visible(text).to_ascii_lowercase();
    let text = refang(&text).filter(|text| text.contains('@')).unwrap_or(text);
    if !text.contains('@') {
        return text;
    }
    let text = unpunctuated(&text);
    // With two addresses, neither may be dropped.
    let named = text
        .strip_suffix('>')
        .and_then(|rest| rest.split_once('<'))
        .filter(|(name, inner)| !inner.contains('<') && (!name.contains('@') || name.contains(inner)));
    unpunctuated(named.map_or(text, |(_, inner)| inner).trim().trim_start_matches("mailto:")).to_owned()
}

/// The resource name that `text` stands for. A Drive link or a bare id gives that file's; any other name stays.
pub fn resource(text: &str) -> Result<String, NameError> {
    let visible = visible(text);
    let name = unpunctuated(unpunctuated(&visible).trim_matches(['<', '>']));
    let refanged = refang(name).unwrap_or_else(|| name.to_owned());
    let (scheme, address) = refanged.split_once("//").unwrap_or(("", &refanged));
    let host = address.split('/').next().unwrap_or_default().to_ascii_lowercase();
    let drive_id = if DRIVE_HOSTS.contains(&&*host) {
        Some(
            id_in_link(address)
                .ok_or(NameError("this link names no file; open the file, and copy that address"))?,
        )
    } else {
        address
            .strip_prefix(&DRIVE_FILES["//".len()..])
            .or(Some(name).filter(|name| is_id(name.trim_end_matches('/'))))
    };
    match drive_id.map(|id| id.trim_end_matches('/')) {
        Some(id) if is_id(id) => Ok(format!("{DRIVE_FILES}{id}")),
        _ if name.contains('*') => Err(NameError("a pattern matches nothing; give one resource")),
        None if !scheme.is_empty()
            && scheme.ends_with(':')
            && scheme.to_ascii_lowercase().starts_with('h') =>
        {
            Err(NameError(
                "this is a link, and not to a Drive file; `keytrail search` shows resources' names",
            ))
        }
        None if !name.is_empty() && !name.contains(|c: char| c.is_whitespace() || c == ',') => {
            Ok(name.trim_end_matches('/').to_owned())
        }
        _ => {
            Err(NameError("it must be one Drive link, file id or name, like //googleapis.com/drive/files/ID"))
        }
    }
}

/// Without the characters of no width that chat and web pages put in.
pub fn visible(text: &str) -> String {
    let is_invisible = |c| matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}');
    text.replace(is_invisible, "").trim().to_owned()
}

fn id_in_link(link: &str) -> Option<&str> {
    let after = ["/d/", "?id=", "&id="].iter().find_map(|mark| Some(link.split_once(mark)?.1))?;
    // `/d/e/` starts the address of a published copy, which is not the file's.
    after.split(['/', '?', '&', '#']).next().filter(|id| *id != "e")
}

fn is_id(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

/// Undoes what security tools do to keep an address from being clicked. `None` if they did nothing.
fn refang(text: &str) -> Option<String> {
    const MARKS: [(&str, &str); 9] = [
        ("[.]", "."),
        ("(.)", "."),
        ("[dot]", "."),
        ("(dot)", "."),
        ("[@]", "@"),
        ("[at]", "@"),
        ("(at)", "@"),
        ("[://]", "://"),
        ("[:]", ":"),
    ];
    let undo = |text: String, (mark, plain): &(&str, &str)| {
        text.replace(&format!(" {mark} "), plain).replace(mark, plain)
    };
    Some(MARKS.iter().fold(text.to_owned(), undo)).filter(|plain| plain != text)
}

/// Without the quotes around it, or the end of the sentence that it stood in.
fn unpunctuated(text: &str) -> &str {
    const PAIRS: [(char, char); 6] =
        [('"', '"'), ('\'', '\''), ('`', '`'), ('“', '”'), ('‘', '’'), ('(', ')')];
    const ENDS: [char; 4] = [',', ';', '.', ' '];
    let text = text.trim_end_matches(ENDS);
    let inner = PAIRS.iter().find_map(|&(open, close)| text.strip_prefix(open)?.strip_suffix(close));
    inner.map_or(text, |inner| inner.trim_start().trim_end_matches(ENDS))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_wrapping_of_an_address_names_the_same_person() {
        let forms = "Ann@example.com|\"Lee, Ann\" <ann@example.com>;|mailto:ann@example.com|ann@example.com,\
            |“ann@example.com”.|ann[at]example[.]com|\u{200b}ann@example.com|<mailto:ann@example.com>|'ann@example.com.'\
            |ann (at) example (dot) com|\u{a0}ann@example.com\r\n";
        for text in forms.split('|') {
            assert_eq!(person(text).as_deref(), Ok("ann@example.com"), "{text}");
        }
        assert_eq!(person("O'Brien+x@example.com").as_deref(), Ok("o'brien+x@example.com"));
    }

    #[test]
    fn what_names_no_one_person_is_refused_and_left_as_it_is_for_a_search() {
        let texts = "a <a@example.com>, b <b@example.com>|a@example.com, b <b@example.com>|root (uid 0)|*@example.com\
            |@example.com|ann@|ann@example..com|ann @example.com|a@example.com b@example.com|";
        for text in texts.split('|') {
            assert!(person(text).is_err(), "{text}");
            assert_eq!(unwrap_address(text), text);
        }
    }

    #[test]
    fn every_way_to_write_a_drive_file_gives_its_name() {
        let forms = "1Bx|1Bx/,|\"1Bx\"|//googleapis.com/drive/files/1Bx/|googleapis.com/drive/files/1Bx\
            |https://googleapis.com/drive/files/1Bx|http://drive.google.com/open?id=1Bx\
            |<https://docs.google.com/document/u/0/d/1Bx/edit#heading=h.1>|hxxps://docs[.]google[.]com/document/d/1Bx\
            |drive.usercontent.google.com/download?id=1Bx&export=download";
        for text in forms.split('|') {
            assert_eq!(resource(text), Ok(format!("{DRIVE_FILES}1Bx")), "{text}");
        }
        let mailbox = "//gmail.googleapis.com/gmail/users/ann%40example.com/settings/cse/keypairs/k1";
        assert_eq!(resource(mailbox).as_deref(), Ok(mailbox));
    }

    #[test]
    fn what_names_no_one_resource_is_refused() {
        let texts = "https://example.com/d/1Bx|https://drive.google.com/drive/folders/1Bx|1Bx, 1By|Budget 2026\
            |https://docs.google.com/document/d/e/2PACX/pub|//googleapis.com/drive/files/*|//googleapis.com/drive/files/|";
        for text in texts.split('|') {
            assert!(resource(text).is_err(), "{text}");
        }
    }
}
