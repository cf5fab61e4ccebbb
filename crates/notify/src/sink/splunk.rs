//! OCSF records to Splunk's HTTP Event Collector.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{SendError, Sink};
use crate::Item;
use crate::http::{Endpoint, Http};
use crate::settings::{self, Format};
use crate::view::View;

pub(super) struct Splunk {
    endpoint: Endpoint,
    view: View,
    index: Option<String>,
    takes_events: bool,
}

#[derive(Serialize)]
struct Envelope<'a> {
    /// In seconds.
    time: f64,
    source: &'static str,
    sourcetype: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    index: Option<&'a str>,
    event: Value,
}

#[derive(Deserialize)]
struct Verdict {
    code: u32,
}

impl Splunk {
    pub(super) fn open(settings: &settings::Splunk, http: &Http<'_>, view: &View) -> Result<Self, String> {
        let mut endpoint = http.endpoint(&settings.url)?;
        if endpoint.path().is_empty() {
            endpoint.set_path("/services/collector/event");
        }
        endpoint.authorize("Splunk", &settings.token)?;
        let takes_events = settings.events.unwrap_or(true);
        Ok(Self { endpoint, view: view.clone(), index: settings.index.clone(), takes_events })
    }
}

impl Sink for Splunk {
    fn batch_size(&self) -> usize {
        500
    }

    fn takes_events(&self) -> bool {
        self.takes_events
    }

    fn send(&mut self, items: &[Item]) -> Result<(), SendError> {
        let mut body = Vec::new();
        for item in items {
            let (time, sourcetype) = match item {
                Item::Event(event) => (event.time, "ocsf:api_activity"),
                Item::Finding(finding) => (finding.last_seen, "ocsf:detection_finding"),
            };
            // Splunk refuses a time before 1970, and that would hold up the whole batch.
            let time = time.as_millisecond().max(0) as f64 / 1000.0;
            let event = self.view.json(item, Format::Ocsf);
            let envelope =
                Envelope { time, source: "keytrail", sourcetype, index: self.index.as_deref(), event };
            serde_json::to_writer(&mut body, &envelope).map_err(|error| SendError::new(error.to_string()))?;
            body.push(b'\n');
        }
        let reply = self.endpoint.exchange(&[], body)?;
        let code = serde_json::from_slice(&reply.body).ok().map(|Verdict { code }| code);
        let advice = match code {
            Some(1) => " (the token is disabled)",
            Some(7) => " (the token may not write to this `index`)",
            Some(10 | 28) => " (switch off indexer acknowledgement for the token)",
            _ => "",
        };
        self.endpoint
            .judge(&reply)
            .map_err(|error| SendError { message: error.message + advice, ..error })?;
        // Splunk's web port, and many a proxy, answer 200 and keep nothing.
        code.map(drop)
            .ok_or_else(|| SendError::new("the answer is not an event collector's; check `url`".into()))
    }
}
