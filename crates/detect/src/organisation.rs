//! The behaviour rules that concern no single person, and what is known of the deployment as a whole.

use keytrail_event::Decision;
use serde::{Deserialize, Serialize};

use crate::Baseline;
use crate::baseline::{Limit, Meter, Peers};
use crate::changes::Deployment;
use crate::incident::{Context, Incidents, Progress, Trip};
use crate::rules::{ANONYMOUS_DENIALS, GUEST_SPIKE};
use crate::tally::{Item, Tally};
use crate::words::{against_usual, amount, quoted};

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Organisation {
    pub(crate) files: Peers,
    /// Decrypted, then signed.
    pub(crate) mail: [Peers; 2],
    guests: Meter,
    anonymous_denials: Tally,
    pub(crate) deployment: Deployment,
    pub(crate) incidents: Incidents,
    #[serde(skip)]
    pub(crate) changed: bool,
}

impl Organisation {
    /// Every change goes through here, so that it is saved.
    pub(crate) fn edit(&mut self) -> &mut Self {
        self.changed = true;
        self
    }

    /// Counts each pair of a guest and a resource, so that many guests show as well as one greedy guest.
    pub(crate) fn guest_allowed(&mut self, cx: &mut Context<'_>, decision: &Decision) {
        let spike = cx.settings.guest_spike;
        let pair = [cx.email, decision.resource_name.as_deref()].map(Option::unwrap_or_default);
        if !cx.applies(&GUEST_SPIKE)
            || !self.edit().guests.add(cx, Item::named(&pair), spike.window, |_, _| ())
        {
            return;
        }
        let limit = || {
            let usual = self.guests.usual_day(cx, Baseline::Organisation);
            Limit { count: spike.min.0.max(usual.map_or(0, |usual| spike.factor.times(usual.count))), usual }
        };
        let run = (&self.guests.tally, self.guests.tally.fullest(cx.second(), spike.window.0));
        if let Some(trip) = Trip::over(GUEST_SPIKE, run, spike.min, limit) {
            // The guest who happened to come last is not the one to blame.
            let guest = cx.email.take();
            self.incidents.raise(cx, trip, |Progress { finding, .. }| {
                format!("Guests reached {}, {}.", amount(finding, "resource"), against_usual(finding))
            });
            cx.email = guest;
        }
    }

    /// One count for all sources: a caller who changes address must not get a finding for each.
    pub(crate) fn anonymous_denied(&mut self, cx: &mut Context<'_>, cause: &str) {
        let settings = cx.settings.anonymous_denials;
        if !cx.applies(&ANONYMOUS_DENIALS) {
            return;
        }
        for _ in 0..cx.requests.min(settings.min.0) {
            self.edit().anonymous_denials.add(cx, Item::ANY, settings.window.0);
        }
        let run = (&self.anonymous_denials, self.anonymous_denials.fullest(cx.second(), settings.window.0));
        if let Some(trip) = Trip::over(ANONYMOUS_DENIALS, run, settings.min, || Limit::fixed(settings.min)) {
            let source = cx.ip.map(|ip| format!(" from {ip}")).unwrap_or_default();
            self.incidents.raise(cx, trip, |Progress { finding, .. }| {
                let (amount, cause) = (amount(finding, "time"), quoted(cause));
                format!("Callers with no verified identity were refused {amount}, last for {cause}{source}.")
            });
        }
    }
}
