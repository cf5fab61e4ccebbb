//! The `[auditor.notify]` section of the configuration.

use std::path::{Path, PathBuf};

use jiff::Timestamp;
use keytrail_access::operator::OperatorKeys;
use keytrail_detect::Severity;
use keytrail_files::{Secret, Span};
use serde::Deserialize;
use url::Url;

/// Where findings and events go. By default, nowhere.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Where people reach the console, for links in alerts.
    pub(crate) console_url: Option<Url>,
    pub(crate) webhook: Vec<Webhook>,
    pub(crate) chat: Vec<Chat>,
    pub(crate) alertmanager: Vec<Alertmanager>,
    pub(crate) splunk: Vec<Splunk>,
    pub(crate) kafka: Vec<Kafka>,
    pub(crate) file: Vec<File>,
    pub(crate) block: Vec<Block>,
}

/// serde cannot refuse unknown keys beside flattened ones, so the shared keys are written into each table.
macro_rules! sinks {
    ($($name:ident { $($(#[$attribute:meta])* $field:ident: $kind:ty,)* })*) => {$(
        #[derive(Clone, Debug, PartialEq, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub(crate) struct $name {
            /// The outbox keeps the sink's position under this name. By default, the name of the table.
            pub(crate) name: Option<String>,
            pub(crate) min_severity: Option<Severity>,
            $($(#[$attribute])* pub(crate) $field: $kind,)*
        }
    )*};
}

sinks! {
    Webhook {
        url: Secret,
        secret: Secret,
        format: Option<Format>,
    }
    Chat {
        url: Secret,
    }
    Alertmanager {
        url: Secret,
        token: Option<Secret>,
        firing_for: Option<Span>,
    }
    Splunk {
        url: Secret,
        token: Secret,
        index: Option<String>,
        events: Option<bool>,
    }
    Kafka {
        topic: String,
        format: Option<Format>,
        events: Option<bool>,
    }
    Block {
        admin: Vec<Secret>,
        token: Secret,
        rules: Vec<String>,
        duration: Option<Span>,
        max_per_hour: Option<u32>,
        #[serde(default)]
        exempt: Vec<String>,
    }
    File {
        path: PathBuf,
        format: Option<Format>,
        events: Option<bool>,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Format {
    /// A finding's own JSON.
    Keytrail,
    Ocsf,
}

impl Settings {
    /// For each `block` sink: when its token ends, or why no node would take its orders.
    pub fn try_block_tokens(&self, keys: &OperatorKeys) -> Vec<Result<Timestamp, String>> {
        self.block.iter().map(|sink| sink.try_token(keys)).collect()
    }

    /// Makes paths relative to `dir`, the folder of the configuration file.
    pub fn rebase(&mut self, dir: &Path) {
        let webhooks = self.webhook.iter_mut().flat_map(|sink| [&mut sink.url, &mut sink.secret]);
        let chats = self.chat.iter_mut().map(|sink| &mut sink.url);
        let alertmanagers =
            self.alertmanager.iter_mut().flat_map(|sink| sink.token.iter_mut().chain([&mut sink.url]));
        let splunks = self.splunk.iter_mut().flat_map(|sink| [&mut sink.url, &mut sink.token]);
        let blocks = self.block.iter_mut().flat_map(|sink| sink.admin.iter_mut().chain([&mut sink.token]));
        webhooks
            .chain(chats)
            .chain(alertmanagers)
            .chain(splunks)
            .chain(blocks)
            .for_each(|secret| secret.rebase(dir));
        for path in self.file.iter_mut().map(|sink| &mut sink.path) {
            *path = dir.join(&path);
        }
    }
}

impl Format {
    /// A stream's format, OCSF unless another is named, and whether it carries events, as OCSF does by default.
    pub(crate) fn of_stream(format: Option<Self>, events: Option<bool>) -> Result<(Self, bool), String> {
        match (format.unwrap_or(Self::Ocsf), events) {
            (Self::Ocsf, events) => Ok((Self::Ocsf, events.unwrap_or(true))),
            (Self::Keytrail, None | Some(false)) => Ok((Self::Keytrail, false)),
            (Self::Keytrail, Some(true)) => {
                Err("events go out only as OCSF; their own form is on the trail's topic and in `keytrail log export`".into())
            }
        }
    }
}
