//! Asks each node directly for its newest checkpoint, so that whoever controls Kafka cannot hide a log or its end.
//!
//! An answer is newer than anything in the topic, so it is not judged at once. It is kept until the trail has
//! reached it, and then the node is *confirmed* as of the time of the question.

use std::time::Duration;

use futures_util::future::join_all;
use keytrail_event::{MAX_EVENT_BYTES, clip};
use keytrail_http::Client;
use url::Url;

use crate::clock::{self, MINUTE, SECOND};
use crate::error::Result;
use crate::ingest::{Alarm, Intake, Log, Record, Stretch};
use crate::keys::Trust;
use crate::store::{Row, Store, values};
use crate::{Auditor, calls};

pub(crate) const ASK_EVERY: Duration = Duration::from_secs(10);
/// A checkpoint that takes longer than this to come through the source puts the verdict in question.
pub(crate) const RELAY_GRACE: i64 = 3 * SECOND;
const TIMEOUT: Duration = Duration::from_secs(5);

impl Auditor {
    /// A node that does not answer is not an error: that is stored, and shows in the verdict.
    pub(crate) fn ask_nodes(&self, store: &Store, is_stopping: &dyn Fn() -> bool) -> Result<()> {
        let urls = self.0.settings.node_urls()?;
        if urls.is_empty() {
            return Ok(());
        }
        let client = calls::client(&self.0.settings)?;
        let known = Log::all(store)?;
        let asked = clock::now();
        let Some(answers) = calls::wait_for(join_all(urls.iter().map(|url| ask(&client, url))), is_stopping)?
        else {
            return Ok(());
        };
        store.write(|| {
            store.refuse_if_rebuilding()?;
            let trust = self.trust(store)?;
            for (url, answer) in urls.iter().zip(answers) {
                let answer = answer.and_then(|record| check(record, &trust, &known));
                save_answer(store, url.as_str(), asked, answer)?;
            }
            self.intake(store, |intake| intake.confirm_nodes(&trust, 0)).map(drop)
        })
    }
}

async fn ask(client: &Client, node: &Url) -> Result<Record, String> {
    let url = calls::below(node, "checkpoint");
    let reply = tokio::time::timeout(TIMEOUT, client.get(&url, MAX_EVENT_BYTES)).await;
    let reply = reply.map_err(|_| format!("no answer within {} s", TIMEOUT.as_secs()))?;
    match reply.map_err(|error| error.to_string())? {
        reply if reply.status == 200 => Ok(Record::read(reply.body.trim_ascii().to_vec())),
        reply if reply.status == 404 => {
            Err("it has no /checkpoint; name the admin listener, or upgrade the node".into())
        }
        reply => Err(format!("it answers with status {}", reply.status)),
    }
}

/// `known` are the logs as they were before the question.
fn check(record: Record, trust: &Trust, known: &[Log]) -> Result<Record, String> {
    if crate::actions::is_auditors_log(&record.log)
        || record.signed_tree(trust.keys_for(&record.log)).is_none()
    {
        return Err("its answer is not a checkpoint that a trusted key signed".into());
    }
    if known.iter().any(|log| log.name == record.log && log.next > record.seq) {
        return Err(
            "its checkpoint is older than the trail; the node was rolled back, or the answer replayed".into(),
        );
    }
    Ok(record)
}

fn save_answer(store: &Store, url: &str, asked: i64, answer: Result<Record, String>) -> Result<()> {
    let log = answer.as_ref().ok().map(|record| &*record.log);
    let error = answer.as_ref().err().map(|why| clip(why.replace('\0', ""), 500));
    let upsert =
        "ON CONFLICT (url) DO UPDATE SET log = COALESCE(excluded.log, nodes.log), error = excluded.error";
    store.insert("nodes (url, log, error)", [values![url, log, error]], upsert)?;
    let Ok(Record { log, seq, line, .. }) = answer else { return Ok(()) };

    let upsert = "ON CONFLICT (url, log, size) DO UPDATE SET last_asked = excluded.last_asked";
    let row = values![url, &*log, seq, asked, asked, false, &line[..]];
    store.insert("announced (url, log, size, first_asked, last_asked, reported, line)", [row], upsert)?;
    let between = "DELETE FROM announced WHERE url = ?1 AND log = ?2 AND size < ?3 \
        AND size > (SELECT MIN(size) FROM announced WHERE url = ?1 AND log = ?2)";
    store.execute(between, &values![url, &*log, seq]).map(drop)
}

struct Announced {
    url: String,
    record: Record,
    first_asked: i64,
    last_asked: i64,
    is_reported: bool,
}

impl Intake<'_> {
    /// Confirms the answers that the trail has reached, and reports those that it should have by `read_up_to`.
    pub(crate) fn confirm_nodes(&mut self, trust: &Trust, read_up_to: i64) -> Result<()> {
        let store = self.store;
        let sql =
            "SELECT url, line, first_asked, last_asked, reported FROM announced ORDER BY url, log, size";
        let read = |row: &dyn Row| {
            let (url, record) = (row.get(0)?, Record::read(row.get(1)?));
            Ok(Announced {
                url,
                record,
                first_asked: row.get(2)?,
                last_asked: row.get(3)?,
                is_reported: row.get(4)?,
            })
        };
        let mut lacking = None;
        for Announced { url, record, first_asked, last_asked, is_reported } in store.rows(sql, &[], read)? {
            let log = Log::load(store, &record.log)?;
            let tail = Stretch::load(store, log.id, u64::MAX, u64::MAX, 1)?.pop();
            let place = values![&*url, &*log.name, record.seq];
            if tail.is_some_and(|tail| tail.start.seq() >= record.seq) {
                store.execute("DELETE FROM announced WHERE url = ?1 AND log = ?2 AND size = ?3", &place)?;
                let sql = "UPDATE nodes SET confirmed = ?2 WHERE url = ?1 AND COALESCE(confirmed, 0) < ?2";
                store.execute(sql, &values![&*url, last_asked])?;
                // A repeat, unless the node and the source tell different histories.
                self.take(trust, vec![record])?;
                continue;
            }
            let is_oldest = lacking.replace((url.clone(), log.name.clone())) != lacking;
            if is_oldest && !is_reported && read_up_to - first_asked > self.silence.min(MINUTE) {
                store.execute(
                    "UPDATE announced SET reported = 1 WHERE url = ?1 AND log = ?2 AND size = ?3",
                    &place,
                )?;
                self.alarms.raise_about(Alarm::CutTail, &log.name, log.next, record.seq - log.next, &url);
            }
        }
        Ok(())
    }
}

/// Whether a node gave a checkpoint, by the time `asked`, that may still be on its way through the source.
pub(crate) fn awaits_announced(store: &Store, asked: i64) -> Result<bool> {
    let sql = "SELECT size FROM announced WHERE first_asked >= ?1 AND first_asked <= ?2 LIMIT 1";
    Ok(store.value::<i64>(sql, &values![clock::now() - RELAY_GRACE, asked])?.is_some())
}
