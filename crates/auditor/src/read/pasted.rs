//! Pasted names in the form that the indexes hold.

use keytrail_event::names::{self, DRIVE_FILES, visible};

/// The id of the Drive file that `text` stands for. Any other name is searched for as it is.
pub(super) fn resource(text: &str) -> String {
    let name = names::resource(text).unwrap_or_default();
    name.strip_prefix(DRIVE_FILES).unwrap_or(text).to_owned()
}

/// The id in a `Message-ID` header or in Gmail's search for one.
pub(super) fn message_id(text: &str) -> String {
    let text = visible(text);
    let labelled = text.split_once(':').filter(|(label, _)| {
        ["message-id", "rfc822msgid"].iter().any(|known| label.eq_ignore_ascii_case(known))
    });
    labelled.map_or(&*text, |(_, id)| id).trim().trim_end_matches([',', ';']).to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wrappers_come_off_and_other_names_stay() {
        assert_eq!(resource("<https://docs.google.com/document/d/1Bx>"), "1Bx");
        assert_eq!(resource("https://example.com/d/1Bx"), "https://example.com/d/1Bx");
        assert_eq!(message_id("Message-ID: <m1@example.com>"), "<m1@example.com>");
    }
}
