//! A validly signed log whose clock the test sets, for histories that would take weeks to live through.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use keytrail_event::{Body, Draft, Stamp, Stopped};
use keytrail_journal::{Link, Signer, Tree, leaf_hash};

/// A clone goes on as a fork.
#[derive(Clone)]
pub struct SignedLog {
    pub name: String,
    /// The time of the next event.
    pub now: Timestamp,
    /// The events so far, unless they were taken away.
    pub lines: Vec<String>,
    signer: Arc<Signer>,
    tree: Tree,
    prev: Option<Link>,
}

impl SignedLog {
    /// The key of all logs that are made with `seed`.
    pub fn signer(seed: u8) -> Arc<Signer> {
        Arc::new(Signer::from_seed("kacls.example.com", &[seed; 32]).unwrap())
    }

    pub fn new(suffix: &str, seed: u8, now: Timestamp) -> Self {
        let (name, signer) = (format!("kacls.example.com/{suffix}"), Self::signer(seed));
        Self { name, now, lines: Vec::new(), signer, tree: Tree::default(), prev: None }
    }

    /// The number of events so far.
    pub fn size(&self) -> u64 {
        self.tree.size()
    }

    pub fn add(&mut self, body: impl Into<Body>) -> &mut Self {
        let (mut line, prev) = (Vec::new(), self.prev.as_ref().map(Link::as_str));
        let stamp = Stamp { log: &self.name, seq: self.size(), time: self.now, prev };
        Draft::new(body.into()).unwrap().stamp(stamp, &mut line);
        let leaf = leaf_hash(&line);
        self.tree.push(leaf);
        self.prev = Some(Link::to(&leaf));
        self.lines.push(String::from_utf8(line).unwrap());
        self
    }

    pub fn sign(&mut self) -> &mut Self {
        self.add(self.signer.checkpoint(&self.name, &self.tree))
    }

    /// A clean shutdown.
    pub fn stop(&mut self) -> &mut Self {
        self.add(Stopped {}).sign()
    }

    pub fn wait(&mut self, seconds: i64) -> &mut Self {
        self.now += SignedDuration::from_secs(seconds);
        self
    }
}
