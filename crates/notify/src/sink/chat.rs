//! A message to a Slack-style incoming webhook when a finding opens or gets worse.

use keytrail_detect::Finding;
use keytrail_event::clip;
use keytrail_files::printable;
use serde_json::json;

use super::{SendError, Sink, findings};
use crate::http::{Endpoint, Http};
use crate::view::View;
use crate::{Item, settings};

const MAX_SUMMARY_BYTES: usize = 1500;

pub(super) struct Chat {
    endpoint: Endpoint,
    view: View,
}

impl Chat {
    pub(super) fn open(settings: &settings::Chat, http: &Http<'_>, view: &View) -> Result<Self, String> {
        Ok(Self { endpoint: http.endpoint(&settings.url)?, view: view.clone() })
    }

    fn text(&self, finding: &Finding) -> String {
        let change = match (finding.escalated, finding.resumed) {
            (true, _) => "Now ",
            (_, true) => "Again ",
            _ => "",
        };
        let headline =
            format!("*{change}{}: {}*", finding.severity.as_str().to_uppercase(), inert(&finding.title));
        let notes = [
            Some(finding.time.strftime("%Y-%m-%d %H:%M:%S UTC").to_string()),
            (!finding.verified).then(|| "evidence not verified".into()),
            finding
                .attack_url()
                .zip(finding.attack.as_ref())
                .map(|(url, id)| format!("<{url}|ATT&amp;CK {id}>")),
            Some(match self.view.link(finding) {
                Some(url) => format!("<{url}|finding {}>", finding.id),
                None => format!("finding {}", finding.id),
            }),
        ];
        let notes: Vec<_> = notes.into_iter().flatten().collect();
        // As code, a caller's text is neither formatted nor made into a link.
        format!("{headline}\n```\n{}\n```\n{}", inert(&finding.summary), notes.join(" · "))
    }
}

impl Sink for Chat {
    fn batch_size(&self) -> usize {
        1
    }

    fn interrupts(&self) -> bool {
        true
    }

    fn send(&mut self, items: &[Item]) -> Result<(), SendError> {
        findings(items)
            .filter(|finding| finding.revision <= 1 || finding.escalated || finding.resumed)
            .try_for_each(|finding| {
                let message = json!({ "text": self.text(finding) });
                self.endpoint.post(&[], message.to_string().into_bytes())
            })
    }
}

/// Text that cannot mention anyone, make a link of its own wording, or end the code block.
fn inert(text: &str) -> String {
    let text = clip(printable(text), MAX_SUMMARY_BYTES);
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('`', "'")
}
