//! People and resources as operators paste them from mail, chat and the address bar, turned into the names that
//! events hold. Searches, blocks and the policy's lint all read them here, so they agree on what a name means.

/// What Google puts before a Drive file's id.
pub const DRIVE_FILES: &str = "//googleapis.com/drive/files/";
const DRIVE_HOSTS: [&str; 3] = ["docs.google.com", "drive.google.com", "drive.usercontent.google.com"];
/// RFC 5322 allows a few more, which in practice come from what stood beside the address, as in `user=ann@…`.
const LOCAL_PART_MARKS: &str = ".-_+'#&%$!/^~";

/// Why a text can name nobody and nothing, and what to write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct NameError(&'static str);

/// The one email address in `text`, as events hold it.
pub fn person(text: &str) -> Result<String, NameError> {
    let address = unwrap_address(text);
    let is_made_of = |part: &str, marks: &str| {
        !part.is_empty() && part.chars().all(|c| c.is_alphanumeric() || marks.contains(c))
    };
    match address.split_once('@') {
        _ if address.contains('*') => {
            Err(NameError("a pattern matches nobody; give one email address, like ann@example.com"))
        }
        Some((name, domain))
            if is_made_of(name, LOCAL_PART_MARKS) && domain.split('.').all(|it| is_made_of(it, "-_")) =>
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
    unpunctuated(named.map_or(text, |(_, inner)| inner).trim().trim_start_matches("mailto:"))
        // A word processor curls the apostrophe of O'Brien.
        .replace('’', "'")
}

/// The resource name that `text` stands for. A Drive link or a bare id gives that file's; any other name stays.
pub fn resource(text: &str) -> Result<String, NameError> {
    let visible = visible(text);
    let name = unpunctuated(unpunctuated(&visible).trim_matches(['<', '>']));
    let refanged = refang(name).unwrap_or_else(|| name.to_owned());
    let not_one =
        NameError("it must be one Drive link, file id or name, like //googleapis.com/drive/files/ID");
    if name.contains('*') {
        return Err(NameError("a pattern matches nothing; give one resource"));
    }
    // In a list, none but the first would be read.
    if name.is_empty() || refanged.contains(|c: char| c.is_whitespace() || ",;|".contains(c)) {
        return Err(not_one);
    }
    let (scheme, address) = refanged.split_once("//").unwrap_or(("", &refanged));
    let host = address.split('/').next().unwrap_or_default().to_ascii_lowercase();
    let drive_id = if DRIVE_HOSTS.contains(&&*host) {
        let no_file = NameError("this link names no file; open the file, and copy that address");
        Some(id_in_link(address).ok_or(no_file)?)
    } else {
        id_in_fragment(address)
    };
    match drive_id {
        Some(id) if is_id(id) => Ok(format!("{DRIVE_FILES}{id}")),
        None if scheme.ends_with(':') && scheme.to_ascii_lowercase().starts_with('h') => Err(NameError(
            "this is a link, and not to a Drive file; `keytrail search` shows resources' names",
        )),
        None if name.trim_matches('/').contains('/') => Ok(name.trim_end_matches('/').to_owned()),
        // Such as a title or an address.
        _ => Err(not_one),
    }
}

/// Without the characters of no width that chat and web pages put in.
pub fn visible(text: &str) -> String {
    let is_invisible = |c| {
        matches!(c, '\u{ad}' | '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}')
            || matches!(c, '\u{2060}'..='\u{2069}' | '\u{fe00}'..='\u{fe0f}' | '\u{feff}')
    };
    text.replace(is_invisible, "").trim().to_owned()
}

fn id_in_link(link: &str) -> Option<&str> {
    if link.contains("folderview") || link.matches("/d/").count() > 1 {
        return None;
    }
    let after = ["/d/", "?id=", "&id="].iter().find_map(|mark| Some(link.split_once(mark)?.1))?;
    // `/d/e/` starts the address of a published copy, which is not the file's.
    after.split(['/', '?', '&', '#']).next().filter(|id| *id != "e")
}

/// What stands in the place of the id in a Drive file's name, or in as much of it or of a link as was copied.
fn id_in_fragment(text: &str) -> Option<&str> {
    const STARTS: [&str; 5] = ["googleapis.com/drive/files/", "drive/files/", "files/", "d/", "id="];
    let text = text.trim_start_matches('/');
    let after_start = STARTS.iter().find_map(|start| text.strip_prefix(start));
    let rest = after_start.unwrap_or(text).trim_end_matches('/');
    let page = ["/edit", "/view", "/preview"].iter().find_map(|page| rest.split_once(page));
    let page = page.filter(|(_, after)| after.is_empty() || after.starts_with(['?', '#']));
    let id = page.map_or(rest, |(id, _)| id);
    (after_start.is_some() || is_id(id)).then_some(id)
}

fn is_id(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

/// Undoes what security tools do to keep an address from being clicked. `None` if they did nothing.
fn refang(text: &str) -> Option<String> {
    const MARKS: [(&str, &str); 10] = [
        ("{.}", "."),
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
    // A selection often takes one quote and misses the other.
    let is_quote = |c| "\"'`“”„‘’‚«»‹› ".contains(c);
    let is_end = |c| is_quote(c) || ",;.!?…。".contains(c);
    let text = text.trim_start_matches(is_quote).trim_end_matches(is_end);
    let inner = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    inner.map_or(text, |inner| inner.trim_start_matches(is_quote).trim_end_matches(is_end))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_wrapping_of_an_address_names_the_same_person() {
        let forms = "Ann@example.com|\"Lee, Ann\" <ann@example.com>;|mailto:ann@example.com|ann@example.com,\
            |“ann@example.com”.|ann[at]example[.]com|\u{200b}ann@example.com|<mailto:ann@example.com>|'ann@example.com.'\
            |ann (at) example (dot) com|\u{a0}ann@example.com\r\n|ann@example.com!|ann@example.com…|'ann@example.com\
            |«ann@example.com»|„ann@example.com“|ann@example.com\u{fe0f}。|ann@example{.}com";
        for text in forms.split('|') {
            assert_eq!(person(text).as_deref(), Ok("ann@example.com"), "{text}");
        }
        for text in ["O'Brien+x@example.com", "‘O’Brien+x@example.com’"] {
            assert_eq!(person(text).as_deref(), Ok("o'brien+x@example.com"));
        }
        assert_eq!(person("michał@example.com").as_deref(), Ok("michał@example.com"));
    }

    #[test]
    fn what_names_no_one_person_is_refused_and_left_as_it_is_for_a_search() {
        let texts = "a <a@example.com>, b <b@example.com>|a@example.com, b <b@example.com>|root (uid 0)|*@example.com\
            |@example.com|ann@|ann@example..com|ann @example.com|a@example.com b@example.com|user=ann@example.com\
            |ann@example.com→|ann@example.com/x|";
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
            |drive.usercontent.google.com/download?id=1Bx&export=download|files/1Bx|drive/files/1Bx\
            |/googleapis.com/drive/files/1Bx|1Bx/edit?usp=sharing|/d/1Bx/view|id=1Bx";
        for text in forms.split('|') {
            assert_eq!(resource(text), Ok(format!("{DRIVE_FILES}1Bx")), "{text}");
        }
        let mailbox = "//gmail.googleapis.com/gmail/users/ann%40example.com/settings/cse/keypairs/k1";
        assert_eq!(resource(mailbox).as_deref(), Ok(mailbox));
    }

    #[test]
    fn what_names_no_one_resource_is_refused() {
        let texts = "https://example.com/d/1Bx|https://drive.google.com/drive/folders/1Bx|1Bx, 1By|Budget 2026\
            |https://docs.google.com/document/d/e/2PACX/pub|//googleapis.com/drive/files/*|//googleapis.com/drive/files/\
            |https://docs.google.com/document/d/1Bx/edit https://docs.google.com/document/d/1By/edit\
            |https://docs.google.com/document/d/1Bx/edit,1By|drive.google.com/file/d/1Bx/view\n1By\
            |https://drive.google.com/folderview?id=1Bx|Budget.xlsx|ann@example.com|";
        for text in texts.split('|') {
            assert!(resource(text).is_err(), "{text}");
        }
    }
}
