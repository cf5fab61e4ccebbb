//! Reads a whole topic from its start, and proves about once a second that it has read all of it.
//!
//! A consumer's own "end of partition" proves nothing: it stays true through an outage, and says nothing of new
//! partitions or of a topic that was made again. So a proof has three steps. The brokers are asked which
//! partitions there are and where they end. The consumer reaches those ends. Then records that it has read are
//! read back, to show that the ends belong to the topic that it read.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::time::{Duration, Instant};

use keytrail_files::Backoff;

use crate::{Consumer, ConsumerError, Mark, Partition, Probe, ProbeError, Settings};

const POLL_FOR: Duration = Duration::from_millis(25);
const PROVE_EVERY: Duration = Duration::from_secs(1);
/// A proof that took longer says too little about the present, and is begun again.
const MAX_PROOF_AGE: Duration = Duration::from_secs(3);
/// A consumer that is behind and gets nothing for this long is replaced.
const STUCK_AFTER: Duration = Duration::from_secs(10);
const RETRY: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));

pub(crate) struct Follower {
    settings: Settings,
    consumer: Consumer,
    /// Made anew after a failure, so that it reads its secrets again.
    probe: Option<Probe>,
    backoff: Backoff,
    partitions: BTreeMap<i32, Partition>,
    /// For each partition, the last record that was read back, or else the first mark that was seen. Checking
    /// only the newest would miss a new topic from which the consumer has gone on reading.
    anchors: BTreeMap<i32, Mark>,
    /// The offsets that each partition held when the brokers were last asked.
    held: Vec<Range<i64>>,
    /// When the proof in hand began.
    asked_at: Option<Instant>,
    ask_at: Instant,
    /// Since when the consumer has been behind without getting a record.
    stalled_since: Option<Instant>,
}

pub(crate) enum Progress {
    /// A proof is under way, or the next is not due.
    Pending,
    /// Every record that the topic held at this time has been returned by [`Follower::poll`].
    CaughtUp(Instant),
    /// The topic does not exist, and nothing has been read.
    Missing,
    /// Records that were read are gone, or no more come. Begin again with a new follower.
    Lost,
}

impl Follower {
    /// Does not wait for a broker.
    pub(crate) fn new(settings: &Settings) -> Result<Self, ConsumerError> {
        Ok(Self {
            settings: settings.clone(),
            consumer: Consumer::new(settings, None)?,
            probe: None,
            backoff: RETRY,
            partitions: BTreeMap::new(),
            anchors: BTreeMap::new(),
            held: Vec::new(),
            asked_at: None,
            ask_at: Instant::now(),
            stalled_since: None,
        })
    }

    /// The next records. After an error, make a new follower.
    pub(crate) fn poll(&mut self) -> Result<Vec<Vec<u8>>, ConsumerError> {
        let polled = self.consumer.poll(HashMap::new(), POLL_FOR)?;
        if let Some(why) = self.consumer.fault() {
            return Err(ConsumerError::Client(why.into()));
        }
        self.partitions = polled.partitions;
        for (number, mark) in self.latest_marks() {
            self.anchors.entry(number).or_insert(mark);
        }
        if !polled.records.is_empty() {
            self.stalled_since = None;
        }
        Ok(polled.records)
    }

    /// Takes the next step of a proof, if one is due. It may wait for the brokers for a few seconds.
    pub(crate) fn progress(&mut self) -> Result<Progress, ProbeError> {
        if self.asked_at.is_none() && Instant::now() < self.ask_at {
            return Ok(Progress::Pending);
        }
        let probe = self.probe.take().map_or_else(|| Probe::new(&self.settings), Ok);
        let progress = probe.map_err(ProbeError::from).and_then(|probe| {
            let progress = self.prove(&probe)?;
            self.probe = Some(probe);
            Ok(progress)
        });
        if matches!(progress, Err(_) | Ok(Progress::Missing)) {
            self.asked_at = None;
            self.ask_at = Instant::now() + self.backoff.next_delay();
        }
        progress
    }

    fn prove(&mut self, probe: &Probe) -> Result<Progress, ProbeError> {
        let Some(asked_at) = self.asked_at else { return self.ask_for_ends(probe) };
        let has_reached = self.has_reached_ends();
        if !has_reached && asked_at.elapsed() < MAX_PROOF_AGE {
            return Ok(Progress::Pending);
        }
        self.asked_at = None;
        if !self.read_back(probe)? {
            return Ok(Progress::Lost);
        }
        if !has_reached {
            let is_stuck = self.stalled_since.get_or_insert_with(Instant::now).elapsed() >= STUCK_AFTER;
            return Ok(if is_stuck { Progress::Lost } else { Progress::Pending });
        }
        self.stalled_since = None;
        self.backoff.reset();
        self.ask_at = asked_at + PROVE_EVERY;
        Ok(if asked_at.elapsed() < MAX_PROOF_AGE { Progress::CaughtUp(asked_at) } else { Progress::Pending })
    }

    fn ask_for_ends(&mut self, probe: &Probe) -> Result<Progress, ProbeError> {
        let asked_at = Instant::now();
        let held = probe.all_offsets()?;
        let has_lost_start = held.iter().zip(&self.held).any(|(now, before)| now.start != before.start);
        let has_lost_end = (0..).zip(&held).any(|(number, range)| {
            self.partitions.get(&number).is_some_and(|partition| range.end < partition.next)
        });
        if has_lost_start || has_lost_end || held.len() < self.partitions.len() {
            return Ok(Progress::Lost);
        }
        if held.is_empty() {
            return Ok(Progress::Missing);
        }
        if held.len() > self.partitions.len() {
            self.consumer.find_partitions_now();
        }
        self.held = held;
        self.asked_at = Some(asked_at);
        Ok(Progress::Pending)
    }

    fn has_reached_ends(&self) -> bool {
        let positions = self.consumer.positions();
        (0..).zip(&self.held).all(|(number, range)| match self.partitions.get(&number) {
            None => false,
            // There is nothing to read, but a fetch must have shown that this client may read.
            Some(partition) if range.is_empty() => partition.at_end || partition.next > range.end,
            Some(partition) => partition.next.max(positions.get(&number).copied().unwrap_or(0)) >= range.end,
        })
    }

    /// Whether the topic still holds what was read from it.
    fn read_back(&mut self, probe: &Probe) -> Result<bool, ProbeError> {
        let latest = self.latest_marks();
        if !probe.holds(&self.anchors)? || (latest != self.anchors && !probe.holds(&latest)?) {
            return Ok(false);
        }
        self.anchors = latest;
        Ok(true)
    }

    fn latest_marks(&self) -> BTreeMap<i32, Mark> {
        self.partitions.iter().filter_map(|(&number, partition)| Some((number, partition.last?))).collect()
    }
}
