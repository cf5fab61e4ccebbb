//! Findings and events to a Kafka topic, with CloudEvents headers.

use keytrail_kafka::{Publication, PublishError, Publisher};

use super::{SendError, Sink};
use crate::Item;
use crate::settings::{self, Format};
use crate::view::{View, uid};

pub(super) struct Topic {
    publisher: Publisher,
    view: View,
    format: Format,
    takes_events: bool,
}

impl Topic {
    pub(super) fn open(
        settings: &settings::Kafka,
        cluster: Option<&keytrail_kafka::Settings>,
        view: &View,
    ) -> Result<Self, String> {
        let (format, takes_events) = Format::of_stream(settings.format, settings.events)?;
        let cluster = cluster.ok_or("it needs the brokers of a [kafka] section, and there is none")?;
        let publisher = Publisher::new(cluster, &settings.topic).map_err(|error| error.to_string())?;
        Ok(Self { publisher, view: view.clone(), format, takes_events })
    }

    fn record(&self, item: &Item) -> Publication {
        let (key, time, kind) = match (item, self.format) {
            (Item::Event(event), _) => (&event.log, event.time, "keytrail.ocsf.api_activity"),
            (Item::Finding(finding), Format::Ocsf) => {
                (&finding.id, finding.last_seen, "keytrail.ocsf.detection_finding")
            }
            (Item::Finding(finding), Format::Keytrail) => {
                (&finding.id, finding.last_seen, "keytrail.finding")
            }
        };
        let headers = vec![
            ("ce_specversion", "1.0".into()),
            ("ce_source", "/keytrail/auditor".into()),
            ("ce_id", uid(item)),
            ("ce_type", kind.into()),
            ("ce_time", time.to_string()),
            ("content-type", "application/json".into()),
        ];
        Publication {
            key: key.clone(),
            value: self.view.json(item, self.format).to_string().into_bytes(),
            headers,
        }
    }
}

impl Sink for Topic {
    fn batch_size(&self) -> usize {
        2000
    }

    fn takes_events(&self) -> bool {
        self.takes_events
    }

    fn send(&mut self, items: &[Item]) -> Result<(), SendError> {
        let records: Vec<_> = items.iter().map(|item| self.record(item)).collect();
        self.publisher.publish(&records).map_err(|error| SendError {
            is_too_large: matches!(error, PublishError::TooLarge),
            ..SendError::new(error.to_string())
        })
    }
}
