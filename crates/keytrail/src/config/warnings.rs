//! Settings that load, and are probably not what was meant. They cannot be refused, as some may be in use.

use std::time::Duration;

use keytrail_files::Span;

use super::{Config, mistakes};

const DAY: Span = Span(Duration::from_secs(24 * 3600));
const SHORT_TOKEN_AGE: Span = Span(Duration::from_secs(15 * 60));

impl Config {
    /// Each is a sentence with its fix.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut found = Vec::new();
        for (key, span, effect) in [
            ("keys.destroy_after", Some(self.keys.destroy_after), "a disabled key can be destroyed for good"),
            ("journal.retention", self.journal.retention, "relayed events are deleted from this node"),
        ] {
            if let Some(Span(length)) = span.filter(|span| *span < DAY) {
                let length = jiff::SignedDuration::try_from(length).unwrap_or_default();
                found.push(format!(
                    "`{key}` is only {length:#}, after which {effect}; `m` is minutes, and months are `mo`"
                ));
            }
        }
        for admin in self.idp.iter().flat_map(|idp| &idp.admins).filter(|it| !is_address(it)) {
            found.push(format!("{admin:?} in `admins` matches nobody; write each like ann@example.com"));
        }
        for idp in &self.idp {
            let is_outside = |admin: &&String| {
                let domain = admin.rsplit('@').next().unwrap_or_default();
                !idp.domains.is_empty() && !idp.domains.iter().any(|it| it.eq_ignore_ascii_case(domain))
            };
            for admin in idp.admins.iter().filter(|it| is_address(it)).filter(is_outside) {
                found.push(format!(
                    "{admin:?} in `admins` cannot sign in; add its domain to that IdP's `domains`"
                ));
            }
            if idp.max_token_age.is_some_and(|age| age < SHORT_TOKEN_AGE) {
                found.push(
                    "`max_token_age` is under 15 minutes, so it refuses tokens that Google's clients still use; \
                    `m` is minutes, and months are `mo`"
                        .into(),
                );
            }
        }
        if self.controls.max_age.is_some() && self.kafka.is_none() {
            found.push("`max_age` under [controls] has no effect without [kafka]".into());
        }
        for audience in self.idp.iter().flat_map(|idp| &idp.audiences) {
            if audience.contains([' ', ';']) && !audience.contains('=') {
                found.push(format!(
                    "{audience:?} in `audiences` is one client id; write a list, as in [\"a\", \"b\"]"
                ));
            }
        }
        let domains = self.idp.iter().flat_map(|idp| &idp.domains).map(|it| ("domains", it));
        for (key, domain) in domains.chain(self.owner_domains.iter().map(|it| ("owner_domains", it))) {
            if !is_domain(domain) {
                found.push(format!("{domain:?} in `{key}` matches no domain; write each like example.com"));
            }
        }
        let top_level = mistakes::keys_of("");
        // These sections take any key, so a setting that is written below one is swallowed.
        let networks = self.networks.keys().map(|name| ("networks", name));
        let issuers = self.google.issuers.keys().map(|name| ("google.issuers", name));
        let properties = self.kafka.iter().flat_map(|kafka| kafka.properties.keys());
        let free = networks.chain(issuers).chain(properties.map(|name| ("kafka.properties", name)));
        for (section, name) in free.filter(|(_, name)| top_level.contains(name)) {
            found.push(format!(
                "`{name}` is below [{section}], where it is not the setting; move it above the first section"
            ));
        }
        found
    }
}

fn is_address(text: &str) -> bool {
    let is_local_part = |text: &str| !text.is_empty() && !text.contains(['*', '<', ':', '"', ' ']);
    text.split_once('@').is_some_and(|(local, domain)| is_local_part(local) && is_domain(domain))
}

fn is_domain(text: &str) -> bool {
    text.split('.').all(|label| !label.is_empty() && label.chars().all(|c| c.is_alphanumeric() || c == '-'))
}
