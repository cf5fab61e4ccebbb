//! The parts of a log that are not verified, each held between signed trees.

use keytrail_journal::{Link, Tree, verify};

use super::record::Record;
use crate::error::{Error, Result};
use crate::store::{Row, Store, values};

/// A place in a log at which its tree is known.
#[derive(Clone, Default)]
pub(crate) struct Anchor {
    pub(crate) tree: Tree,
    /// The checkpoint event that signs the tree; empty at the start of the log.
    pub(crate) checkpoint: Vec<u8>,
}

impl Anchor {
    pub(crate) fn seq(&self) -> u64 {
        self.tree.size()
    }

    pub(super) fn prev(&self) -> Option<Link> {
        Record::read(self.checkpoint.clone()).prev
    }

    fn read(row: &dyn Row, first_column: usize) -> Result<Option<Self>> {
        let Some(seq) = row.get(first_column)? else { return Ok(None) };
        let frontier: Vec<u8> = row.get(first_column + 1)?;
        let tree = Tree::from_frontier(seq, frontier.as_chunks().0.to_vec());
        let tree = tree.ok_or_else(|| Error::corrupt("a log's frontier"))?;
        Ok(Some(Self { tree, checkpoint: row.get(first_column + 2)? }))
    }
}

codes! {
    /// Why the events between two checkpoints cannot be verified.
    pub enum Fault {
        /// The log was first seen in its middle.
        Start = "start",
        Gap = "gap",
        /// Every number is there, but the events are not the signed ones.
        Altered = "altered",
        /// The two checkpoints belong to different histories.
        Fork = "fork",
    }
}

impl Fault {
    /// The same fault as `keytrail log verify` names it.
    pub fn in_verify(self) -> verify::Fault {
        match self {
            Self::Start => verify::Fault::Unanchored,
            Self::Gap => verify::Fault::Gap,
            Self::Altered => verify::Fault::Edit,
            Self::Fork => verify::Fault::Fork,
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Stretch {
    pub(crate) start: Anchor,
    /// `None` for the log's tail, which waits for its next checkpoint.
    pub(crate) hole: Option<(Anchor, Fault)>,
}

impl Stretch {
    pub(crate) fn end(&self) -> u64 {
        self.hole.as_ref().map_or(u64::MAX, |(end, _)| end.seq())
    }

    /// The stretches of `log` that hold any of the events `first` to `last`, in order.
    pub(crate) fn load(store: &Store, log: i64, first: u64, last: u64, most: usize) -> Result<Vec<Self>> {
        let sql = "SELECT start_seq, start_frontier, start_checkpoint, end_seq, end_frontier, end_checkpoint, fault \
            FROM stretches WHERE log = ?1 AND (end_seq IS NULL OR end_seq > ?2) AND start_seq <= ?3 \
            ORDER BY start_seq LIMIT ?4";
        store.rows(sql, &values![log, first, last, most], |row| {
            let start = Anchor::read(row, 0)?.unwrap_or_default();
            Ok(Self { start, hole: Anchor::read(row, 3)?.zip(row.get(6)?) })
        })
    }

    pub(super) fn save(&self, store: &Store, log: i64) -> Result<()> {
        let (start, end) = (&self.start, self.hole.as_ref().map(|(end, _)| end));
        let row = values![
            log,
            start.seq(),
            start.tree.frontier().as_flattened(),
            &start.checkpoint[..],
            end.map(Anchor::seq),
            end.map(|end| end.tree.frontier().as_flattened()),
            end.map(|end| &end.checkpoint[..]),
            self.hole.as_ref().map(|(_, fault)| fault.as_str()),
        ];
        let into = "stretches (log, start_seq, start_frontier, start_checkpoint, end_seq, end_frontier, \
            end_checkpoint, fault)";
        store.insert(into, [row], "")
    }

    pub(super) fn delete(&self, store: &Store, log: i64) -> Result<()> {
        let sql = "DELETE FROM stretches WHERE log = ?1 AND start_seq = ?2";
        store.execute(sql, &values![log, self.start.seq()]).map(drop)
    }
}
