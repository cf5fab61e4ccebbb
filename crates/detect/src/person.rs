//! The behaviour rules about one person, across all nodes.

use std::net::IpAddr;

use ipnet::IpNet;
use keytrail_event::{Decision, Operation};
use serde::{Deserialize, Serialize};

use crate::baseline::{Limit, Meter};
use crate::incident::{Context, Incidents, Progress, Trip};
use crate::organisation::Organisation;
use crate::rules::{
    BURST, DENIALS, DORMANT_ACCOUNT, JOURNAL_VOLUME, MAIL_DECRYPTION, MAIL_SIGNING, NEW_NETWORK, PROBING,
    SLOW_DRAIN,
};
use crate::settings::{Count, DAY};
use crate::tally::{Item, Tally};
use crate::words::{against_usual, amount, counted, duration, quoted};
use crate::{Baseline, Rule, Severity};

const MAX_NETWORKS: usize = 32;
const MARKS_PER_MEGABYTE: u64 = 10;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Person {
    /// The second of the event about them that arrived last. The longest unseen are the first to be forgotten.
    pub(crate) last_seen: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_allowed: Option<i64>,
    /// When they last came back from a long absence, and the seconds they had been away.
    #[serde(skip_serializing_if = "Option::is_none")]
    woke: Option<(i64, i64)>,
    #[serde(skip_serializing_if = "Meter::is_empty")]
    files: Meter,
    #[serde(skip_serializing_if = "Meter::is_empty")]
    decrypted: Meter,
    #[serde(skip_serializing_if = "Meter::is_empty")]
    signed: Meter,
    #[serde(skip_serializing_if = "Tally::is_empty")]
    denials: Tally,
    #[serde(skip_serializing_if = "Tally::is_empty")]
    refused_resources: Tally,
    /// A mark for about every 100 kB of their events.
    #[serde(skip_serializing_if = "Tally::is_empty")]
    volume: Tally,
    /// The one used longest ago comes first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    networks: Vec<Network>,
    #[serde(skip_serializing_if = "Incidents::is_empty")]
    pub(crate) incidents: Incidents,
}

#[derive(Debug, Serialize, Deserialize)]
struct Network {
    range: IpNet,
    since: i64,
    /// The files opened from it while it is new.
    #[serde(default, skip_serializing_if = "Tally::is_empty")]
    files: Tally,
}

impl Person {
    pub(crate) fn allowed(
        &mut self,
        cx: &mut Context<'_>,
        decision: &Decision,
        organisation: &mut Organisation,
    ) {
        self.note_return(cx);
        self.note_network(cx);
        self.note_volume(cx, decision);
        let named = |name: &Option<String>| name.as_deref().map_or(Item::ANY, |name| Item::named(&[name]));
        match decision.operation {
            Operation::Unwrap => self.opened(cx, named(&decision.resource_name), organisation),
            Operation::PrivateKeyDecrypt => {
                self.mailed(cx, MAIL_DECRYPTION, named(&decision.message_id), organisation)
            }
            // The sender chooses a message's id, and can sign anything under it.
            Operation::PrivateKeySign => self.mailed(cx, MAIL_SIGNING, Item::ANY, organisation),
            _ => {}
        }
    }

    pub(crate) fn denied(&mut self, cx: &mut Context<'_>, cause: &str, resource: Option<&str>) {
        let (denials, probing, now) = (cx.settings.denials, cx.settings.probing, cx.second());
        if !cx.applies(&DENIALS) && !cx.applies(&PROBING) {
            return;
        }
        for _ in 0..cx.requests.min(denials.min.0) {
            self.denials.add(cx, Item::ANY, denials.window.0.max(probing.window.0));
        }
        let resources = &mut self.refused_resources;
        if let Some(resource) = resource {
            resources.add(cx, Item::named(&[resource]), probing.window.0);
        }
        let probe = (&*resources, resources.fullest(now, probing.window.0));
        let run = (&self.denials, self.denials.fullest(now, denials.window.0));
        let trip = Trip::over(PROBING, probe, probing.min, || Limit::fixed(probing.min))
            .filter(|_| cx.applies(&PROBING))
            .or_else(|| Trip::over(DENIALS, run, denials.min, || Limit::fixed(denials.min)));
        let Some(trip) = trip else { return };
        let who = who(cx.email);
        self.incidents.raise(cx, trip, |Progress { finding, peak }| {
            let spread = match finding.rule == PROBING.name {
                true => format!(" on {}", counted(peak, "different resource")),
                false => String::new(),
            };
            format!("{who} was refused {}{spread}, last for {}.", amount(finding, "time"), quoted(cause))
        });
    }

    pub(crate) fn weight_bytes(&self) -> usize {
        let meters = [&self.files, &self.decrypted, &self.signed].map(Meter::weight_bytes);
        let tallies = [&self.denials, &self.refused_resources, &self.volume].map(Tally::weight_bytes);
        let networks = self.networks.iter().map(|network| 160 + network.files.weight_bytes());
        1024 + self.incidents.weight_bytes()
            + meters.into_iter().chain(tallies).chain(networks).sum::<usize>()
    }

    fn opened(&mut self, cx: &mut Context<'_>, file: Item, organisation: &mut Organisation) {
        let (burst, drain, now) = (cx.settings.burst, cx.settings.slow_drain, cx.second());
        let window = if burst.window.0 > drain.window.0 { burst.window } else { drain.window };
        // Exempt work must not add to the count that later work is judged by.
        if [BURST, SLOW_DRAIN].iter().all(|rule| cx.is_exempt(rule))
            || !self.files.add(cx, file, window, |count, peak| organisation.edit().files.add(count, peak))
        {
            return;
        }
        let minutes = self.files.tally.fullest(now, burst.window.0);
        self.files.note_peak(cx, minutes.count);

        let (files, peers) = (&self.files, &organisation.files);
        let hours = (&files.tally, files.tally.fullest(now, drain.window.0));
        let trip = Trip::over(BURST, (&files.tally, minutes), burst.min, || files.burst_limit(cx, peers))
            .filter(|_| cx.applies(&BURST))
            .or_else(|| {
                Trip::over(SLOW_DRAIN, hours, drain.min, || {
                    files.day_limit(cx, drain.min, drain.factor, peers)
                })
            });
        let email = cx.email;
        let summary = |Progress { finding, peak }: Progress<'_>| {
            let sharpest = match finding.rule == BURST.name && peak < finding.count {
                true => format!(", {peak} of them within {}", duration(burst.window.0)),
                false => String::new(),
            };
            format!(
                "{} opened {}{sharpest}, {}.",
                who(email),
                amount(finding, "file"),
                against_usual(finding)
            )
        };
        let lower_limit = || files.day_limit_without_precedent(cx, drain.min, drain.factor);
        if let Some(trip) = trip {
            self.incidents.raise(cx, trip, summary);
        } else if let Some(trip) = Trip::over(SLOW_DRAIN, hours, drain.min, lower_limit) {
            self.incidents.resume(cx, trip, summary);
        }
        self.opened_after_return(cx);
        self.opened_from_network(cx, file);
    }

    fn mailed(&mut self, cx: &mut Context<'_>, rule: Rule, message: Item, organisation: &mut Organisation) {
        let (signing, decryption) = (cx.settings.mail_signing, cx.settings.mail_decryption);
        let is_signing = rule == MAIL_SIGNING;
        let (meter, verb, min, factor, window) = match is_signing {
            true => (&mut self.signed, "signed", signing.min, signing.factor, signing.window),
            false => (&mut self.decrypted, "decrypted", decryption.min, decryption.factor, decryption.window),
        };
        let day_ended = |count, peak| organisation.edit().mail[usize::from(is_signing)].add(count, peak);
        if !cx.applies(&rule) || !meter.add(cx, message, window, day_ended) {
            return;
        }
        let run = (&meter.tally, meter.tally.fullest(cx.second(), window.0));
        let peers = &organisation.mail[usize::from(is_signing)];
        let email = cx.email;
        let summary = |Progress { finding, .. }: Progress<'_>| {
            format!("{} {verb} {}, {}.", who(email), amount(finding, "message"), against_usual(finding))
        };
        if let Some(trip) = Trip::over(rule, run, min, || meter.day_limit(cx, min, factor, peers)) {
            self.incidents.raise(cx, trip, summary);
        } else if let Some(trip) =
            Trip::over(rule, run, min, || meter.day_limit_without_precedent(cx, min, factor))
        {
            self.incidents.resume(cx, trip, summary);
        }
    }

    /// The other rules count a file once, however often it is opened, so they miss somebody who fills the disk.
    ///
    /// Events are sampled in proportion to their size, so that most people need no state. The draw is a hash of
    /// the event's place and time, which a replay repeats and a caller cannot choose.
    fn note_volume(&mut self, cx: &mut Context<'_>, decision: &Decision) {
        let settings = cx.settings.journal_volume;
        let place = [cx.event.seq.to_le_bytes(), cx.event.time.as_microsecond().to_le_bytes()];
        let draw = u64::from(crc32fast::hash(place.as_flattened())) % (1_000_000 / MARKS_PER_MEGABYTE);
        if draw >= decision.approximate_bytes() as u64 || !cx.applies(&JOURNAL_VOLUME) {
            return;
        }
        self.volume.add(cx, Item::ANY, settings.window.0);
        let min = Count(settings.min_mb.0 * MARKS_PER_MEGABYTE);
        let run = (&self.volume, self.volume.fullest(cx.second(), settings.window.0));
        let Some(trip) = Trip::over(JOURNAL_VOLUME, run, min, || Limit::fixed(min)) else { return };
        let who = who(cx.email);
        self.incidents.raise(cx, trip, |Progress { finding, .. }| {
            let seconds = finding.last_seen.duration_since(finding.first_seen).as_secs();
            let megabytes = finding.count / MARKS_PER_MEGABYTE;
            format!("{who} added about {megabytes} MB to the audit log in {}.", duration(seconds.max(1)))
        });
    }

    fn note_return(&mut self, cx: &mut Context<'_>) {
        let now = cx.second();
        let away = self.last_allowed.map_or(0, |last| now.saturating_sub(last));
        self.last_allowed = self.last_allowed.max(Some(now));
        if away >= cx.settings.dormant_account.after.0 {
            self.woke = Some((now, away));
            let who = who(cx.email);
            self.incidents.raise(cx, Trip::fact(DORMANT_ACCOUNT, ""), |_| {
                format!("{who} used a key after {} without any.", duration(away))
            });
        }
    }

    /// People come back from leave all the time. It is an alert only if they come back hungry.
    fn opened_after_return(&mut self, cx: &mut Context<'_>) {
        let (now, min) = (cx.second(), cx.settings.dormant_account.min);
        let Some((woke, away)) = self.woke else { return };
        if !(0..cx.settings.slow_drain.window.0).contains(&now.saturating_sub(woke)) {
            return;
        }
        let run = (&self.files.tally, self.files.tally.between(woke, now));
        let limit = || {
            let usual = self.files.usual_day(cx, Baseline::Person);
            Limit { count: min.0.max(usual.map_or(0, |usual| 2 * usual.count)), usual }
        };
        if let Some(trip) =
            Trip::over(Rule { severity: Severity::Medium, ..DORMANT_ACCOUNT }, run, min, limit)
        {
            let who = who(cx.email);
            self.incidents.raise(cx, trip, |Progress { finding, .. }| {
                let (amount, usual) = (amount(finding, "file"), against_usual(finding));
                format!("{who} came back after {} and opened {amount}, {usual}.", duration(away))
            });
        }
    }

    /// Moves the caller's network to the end of the list.
    fn note_network(&mut self, cx: &Context<'_>) {
        let (Some(range), now) = (cx.ip.and_then(network_of), cx.second()) else { return };
        let known = self.networks.iter().rposition(|network| network.range == range);
        let mut network = match known {
            Some(index) => self.networks.remove(index),
            // Where somebody works in their first days is not new: there is nothing to set it against.
            None if !self.files.is_established(cx) => {
                Network { range, since: now - DAY, files: Tally::default() }
            }
            None => Network { range, since: now, files: Tally::default() },
        };
        network.since = network.since.min(now);
        if self.networks.len() >= MAX_NETWORKS {
            self.networks.remove(0);
        }
        self.networks.push(network);
        for network in
            self.networks.iter_mut().filter(|network| !network.files.is_empty() && !network.is_new(now))
        {
            network.files = Tally::default();
        }
    }

    fn opened_from_network(&mut self, cx: &mut Context<'_>, file: Item) {
        let (settings, now) = (cx.settings.new_network, cx.second());
        let Some(network) = self.networks.last_mut().filter(|network| cx.ip.is_some() && network.is_new(now))
        else {
            return;
        };
        if !network.files.add(cx, file, DAY) {
            return;
        }
        let limit = || {
            let usual = self.files.usual_day(cx, Baseline::Person);
            Limit {
                count: settings.min.0.max(usual.map_or(0, |usual| settings.factor.times(usual.count))),
                usual,
            }
        };
        let run = (&network.files, network.files.fullest(now, DAY));
        if let Some(trip) = Trip::over(NEW_NETWORK, run, settings.min, limit) {
            let (who, range) = (who(cx.email), network.range);
            self.incidents.raise(cx, trip, |Progress { finding, .. }| {
                let (amount, usual) = (amount(finding, "file"), against_usual(finding));
                format!("{who} opened {amount} from {range}, a network that is new for them, {usual}.")
            });
        }
    }
}

impl Network {
    fn is_new(&self, now: i64) -> bool {
        now.saturating_sub(self.since) < DAY
    }
}

/// About one site: addresses inside it come and go.
fn network_of(ip: IpAddr) -> Option<IpNet> {
    let ip = ip.to_canonical();
    IpNet::new(ip, if ip.is_ipv4() { 24 } else { 48 }).ok().map(|network| network.trunc())
}

fn who(email: Option<&str>) -> String {
    quoted(email.unwrap_or_default())
}
