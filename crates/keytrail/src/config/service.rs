//! The key service's view of the configuration.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, ensure};
use ipnet::IpNet;
use keytrail_server::Settings;
use serde::{Deserialize, Deserializer, de};
use url::Url;

use super::Config;

/// A range of addresses, or one.
#[derive(Clone, Copy)]
pub(super) struct Network(IpNet);

impl<'de> Deserialize<'de> for Network {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| {
            de::Error::custom(format!("{text:?} is not an address or a range like 192.0.2.0/24"))
        })
    }
}

impl Config {
    /// As opposed to an auditor's host. It holds too for a node's file that has lost its `url`.
    pub(crate) fn describes_a_node(&self) -> bool {
        self.url.is_some() || self.listen.is_some() || self.tls.is_some() || !self.idp.is_empty()
    }

    /// Where a program on this host reaches the admin listener.
    pub(crate) fn admin_url(&self) -> anyhow::Result<Url> {
        let mut address = self.service()?.admin_listen;
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        let scheme = if address.ip().is_loopback() { "http" } else { "https" };
        Ok(format!("{scheme}://{address}").parse()?)
    }

    pub(crate) fn service(&self) -> anyhow::Result<Settings> {
        let url = self
            .url
            .clone()
            .context("the configuration has no `url`, the address that is registered with Google")?;
        ensure!(
            self.journal.retention.is_none() || self.kafka.is_some(),
            "`retention` under [journal] removes only what Kafka has, so it needs [kafka]"
        );
        let mut access = keytrail_access::Settings::new(url);
        access.owner_domains.clone_from(&self.owner_domains);
        access.google.clone_from(&self.google);
        access.idps.clone_from(&self.idp);
        access.migration.clone_from(&self.migration);

        let ranges = |networks: &[Network]| networks.iter().map(|network| network.0).collect();
        let mut settings = Settings::new(access);
        settings.listen = self.listen.unwrap_or(settings.listen);
        settings.admin_listen = self.admin_listen.unwrap_or(settings.admin_listen);
        settings.cors_origins = self.cors_origins.clone().unwrap_or(settings.cors_origins);
        settings.proxies = ranges(&self.proxies);
        settings.forwarded_header.clone_from(&self.forwarded_header);
        settings.proxy_protocol = self.proxy_protocol;
        settings.networks =
            self.networks.iter().map(|(name, networks)| (name.clone(), ranges(networks))).collect();
        settings.name.clone_from(&self.name);
        settings.policy.clone_from(&self.policy);
        settings.tls.clone_from(&self.tls);
        settings.keys.clone_from(&self.keys);
        settings.outbound.clone_from(&self.outbound);
        settings.controls = self.controls;
        settings.accept_lost_keys = self.accept_lost_keys;
        settings.digest.clone_from(&self.audited.digest);
        settings.values.clone_from(&self.audited.values);
        settings.secrets.clone_from(&self.audited.secrets);
        (settings.two_person_rule, settings.key_sets, settings.limits) =
            (self.two_person_rule, self.key_sets, self.limits);
        if let Some(kafka) = &self.kafka {
            (settings.has_kafka, settings.max_backlog) = (true, kafka.max_backlog);
            settings.wait_for_ack = kafka.wait_for_ack.map(|span| span.0);
        }
        Ok(settings)
    }
}
