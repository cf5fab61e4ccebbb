//! An item as the JSON that a receiver gets.

use keytrail_detect::Finding;
use serde_json::{Value, json};
use url::Url;

use crate::settings::Format;
use crate::{Item, ocsf};

#[derive(Clone)]
pub(crate) struct View {
    console_url: Option<Url>,
}

impl View {
    pub(crate) fn new(console_url: Option<&Url>) -> Result<Self, String> {
        let is_fit = |url: &Url| matches!(url.scheme(), "http" | "https") && url.password().is_none();
        if !console_url.is_none_or(is_fit) {
            return Err("use an address such as https://audit.example.com, with no password".into());
        }
        Ok(Self { console_url: console_url.cloned() })
    }

    /// The finding's page in the console.
    pub(crate) fn link(&self, finding: &Finding) -> Option<String> {
        let mut url = self.console_url.clone()?;
        url.path_segments_mut().ok()?.pop_if_empty().extend(["findings", &finding.id]);
        Some(url.into())
    }

    pub(crate) fn json(&self, item: &Item, format: Format) -> Value {
        match (item, format) {
            (Item::Event(event), _) => ocsf::api_activity(event),
            (Item::Finding(finding), Format::Ocsf) => ocsf::detection_finding(finding, self.link(finding)),
            (Item::Finding(finding), Format::Keytrail) => {
                let mut fields = json!(finding);
                if let Some(link) = self.link(finding) {
                    fields["url"] = link.into();
                }
                fields
            }
        }
    }
}

/// The same each time an item is sent, so that a receiver can drop repeats.
pub(crate) fn uid(item: &Item) -> String {
    match item {
        Item::Finding(finding) => ocsf::revision_uid(finding),
        Item::Event(event) => ocsf::event_uid(&event.log, event.seq),
    }
}
