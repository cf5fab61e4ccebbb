//! Names as people paste them from mail, chat and the address bar.

const DRIVE_HOSTS: [&str; 3] = ["docs.google.com", "drive.google.com", "drive.usercontent.google.com"];

/// The address in `Ann Lee <ann@example.com>` or `mailto:ann@example.com`.
pub(super) fn address(text: &str) -> String {
    let inner = text.strip_suffix('>').and_then(|rest| rest.rsplit_once('<')).map_or(text, |it| it.1);
    inner.trim_start_matches("mailto:").to_ascii_lowercase()
}

/// The file's id, if `text` is a link to a Drive file.
pub(super) fn resource(text: &str) -> String {
    let link = text.trim_matches(['<', '>']);
    let host = link.trim_start_matches("https://").trim_start_matches("http://").split('/').next();
    let id = || {
        let after = ["/d/", "?id=", "&id="].iter().find_map(|mark| Some(link.split_once(mark)?.1))?;
        after.split(['/', '?', '&', '#']).next()
    };
    host.filter(|host| DRIVE_HOSTS.contains(host)).and_then(|_| id()).unwrap_or(text).to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wrappers_come_off_and_other_names_stay() {
        for text in ["Ann@example.com", "Ann Lee <ann@example.com>", "mailto:ann@example.com"] {
            assert_eq!(address(text), "ann@example.com");
        }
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
