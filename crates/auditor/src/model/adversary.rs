//! What can be done to a list of records by somebody who knows the formats.

use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};
use keytrail_event::{
    Body, Checkpoint, Decision, Draft, Envelope, Event, Operation, Pruned, Recovered, Stamp, Started, Stopped,
};
use keytrail_journal::{Link, Signer, Tree, leaf_hash};

use super::world::{Key, key};

pub(super) fn envelope(line: &str) -> Envelope<'_> {
    Envelope::parse(line.as_bytes()).unwrap()
}

pub(super) fn link(line: &str) -> Link {
    Link::to(&leaf_hash(line.as_bytes()))
}

pub(super) fn decision(email: String) -> Body {
    let mut decision = Decision::new(Operation::Unwrap);
    decision.email = Some(email);
    decision.into()
}

fn stamp(body: Body, log: &str, seq: u64, time: Timestamp, prev: Option<Link>) -> String {
    let mut line = Vec::new();
    Draft::new(body)
        .unwrap()
        .stamp(Stamp { log, seq, time, prev: prev.as_ref().map(Link::as_str) }, &mut line);
    String::from_utf8(line).unwrap()
}

/// The same event with some of its parts changed.
fn restamp(line: &str, change: impl FnOnce(&mut Event)) -> String {
    let mut event = Event::parse(line.as_bytes()).unwrap();
    change(&mut event);
    stamp(event.body, &event.log, event.seq, event.time, Link::parse(&event.prev))
}

/// Any type of event. A checkpoint is a copy of a true one from `stock`, if there is one.
fn invent(random: &mut Rng, stock: &[String]) -> Body {
    let checkpoints: Vec<_> = stock.iter().filter(|line| envelope(line).is_checkpoint()).collect();
    match random.u8(..12) {
        0 => Pruned { before: random.u64(1..30) }.into(),
        1 => Recovered { trimmed_bytes: 0, trimmed_sha256: None, unsigned: None }.into(),
        2 => Started { version: "forged".into(), ..Started::default() }.into(),
        3 => Stopped {}.into(),
        4 => random.choice(checkpoints).map_or_else(
            || Checkpoint { note: String::new(), frontier: Vec::new() }.into(),
            |line| Event::parse(line.as_bytes()).unwrap().body,
        ),
        _ => decision(format!("victim{}@example.com", random.u32(..))),
    }
}

/// Makes each record from `from` on link to the one before it in its log.
fn relink(lines: &mut [String], from: usize) {
    for index in from.max(1)..lines.len() {
        let event = envelope(&lines[index]);
        let is_before =
            |line: &&String| envelope(line).log == event.log && envelope(line).seq + 1 == event.seq;
        if let Some(prev) = lines[..index].iter().rfind(is_before).map(|line| link(line)) {
            lines[index] = restamp(&lines[index], |event| event.prev = prev.as_str().into());
        }
    }
}

/// Does one thing to `lines`, and says what. `stock` is every record that the adversary has ever seen.
pub(super) fn tamper(lines: &mut Vec<String>, stock: &[String], random: &mut Rng) -> String {
    if lines.is_empty() {
        return "nothing".into();
    }
    let last = lines.len() - 1;
    // The end of a log is where least is signed.
    let at = if random.u8(..4) == 0 { last } else { random.usize(..=last) };
    let other = random.usize(..=last);
    let what = match random.u8(..18) {
        0 | 1 => {
            lines[at] = restamp(&lines[at], |event| event.body = invent(random, stock));
            "replace"
        }
        2 => {
            let shift = SignedDuration::from_secs([1, -1, -86_400 * 400, 86_400][random.usize(..4)]);
            lines[at] = restamp(&lines[at], |event| event.time += shift);
            "change the time of"
        }
        3 => {
            lines.remove(at);
            "drop"
        }
        4 => {
            lines.drain(at.min(other)..at.max(other));
            "drop a range at"
        }
        5 => {
            lines.drain(..at);
            "cut the start at"
        }
        6 => {
            lines.truncate(at);
            "truncate at"
        }
        7 => {
            let rival = restamp(&lines[at], |event| event.body = invent(random, stock));
            lines.insert([at, at + 1, other][random.usize(..3)], rival);
            "insert a rival of"
        }
        8 => {
            lines.swap(at, other);
            "swap"
        }
        9 => {
            relink(lines, at.min(other));
            "relink from"
        }
        10 => {
            lines.remove(at);
            lines[at..]
                .iter_mut()
                .for_each(|line| *line = restamp(line, |event| event.seq = event.seq.saturating_sub(1)));
            relink(lines, at);
            "drop, renumber and relink from"
        }
        11 | 12 => {
            append(lines, stock, random);
            "forge a tail, whatever is at"
        }
        13 => {
            splice(lines, at, stock, random);
            "splice at"
        }
        14 => {
            forge_start(lines, random);
            "forge the start, whatever is at"
        }
        15 => {
            let signer = key(if random.bool() { Key::OtherDeployment } else { Key::Untrusted });
            lines[at] = restamp(&lines[at], |event| event.body = invent(random, stock));
            sign_again(lines, 0, Tree::default(), &signer);
            "sign with another key after replacing"
        }
        16 => {
            let stale = SignedDuration::from_hours(24 * 400);
            lines.iter_mut().for_each(|line| *line = restamp(line, |event| event.time -= stale));
            "backdate all, whatever is at"
        }
        _ => {
            lines[at] = restamp(&lines[at], |event| event.prev = link(&lines[other]).as_str().into());
            "change the link of"
        }
    };
    format!("{what} {at} (other {other})")
}

/// Well-linked events after the last record, within a second or over many days.
pub(super) fn append(lines: &mut Vec<String>, stock: &[String], random: &mut Rng) {
    let step = SignedDuration::from_millis(if random.bool() { 10 } else { 86_400_000 });
    for _ in 0..random.u8(1..5) {
        let Some(last) = lines.last() else { return };
        let event = envelope(last);
        let time = event.timestamp().unwrap() + step;
        lines.push(stamp(invent(random, stock), &event.log, event.seq + 1, time, Some(link(last))));
    }
}

/// Goes on from `at` with the events of another log or another branch, under this log's name or their own.
fn splice(lines: &mut Vec<String>, at: usize, stock: &[String], random: &mut Rng) {
    let Some(donor) = random.choice(stock).map(|line| envelope(line).log.into_owned()) else { return };
    let (log, seq) = (envelope(&lines[at]).log.into_owned(), envelope(&lines[at]).seq);
    let renames = random.bool();
    let graft = stock.iter().filter(|line| envelope(line).log == donor && envelope(line).seq >= seq);
    lines.truncate(at);
    lines.extend(
        graft.map(
            |line| if renames { restamp(line, |event| event.log.clone_from(&log)) } else { line.clone() },
        ),
    );
}

/// Drops the first event, replaces those up to a checkpoint, explains that as a pruning, and links the checkpoint's
/// own line to the forgeries. Returns where that line is.
pub(super) fn forge_start(lines: &mut Vec<String>, random: &mut Rng) -> Option<usize> {
    let log = envelope(lines.first()?).log.into_owned();
    lines.retain(|line| envelope(line).log == log);
    lines.remove(0);
    let checkpoints: Vec<_> =
        (1..lines.len()).filter(|&index| envelope(&lines[index]).is_checkpoint()).collect();
    let checkpoint = random.choice(checkpoints)?;
    for (index, line) in lines[..checkpoint].iter_mut().enumerate() {
        *line = restamp(line, |event| {
            event.body = if index == 0 { Pruned { before: event.seq }.into() } else { invent(random, &[]) }
        });
    }
    relink(&mut lines[..=checkpoint], 0);
    Some(checkpoint)
}

/// Takes the lines from `from` on as what follows `tree`, and relinks and signs them as `signer` would have.
pub(super) fn sign_again(lines: &mut [String], from: usize, mut tree: Tree, signer: &Signer) {
    for index in from..lines.len() {
        let prev = index.checked_sub(1).map(|before| link(&lines[before]));
        let log = envelope(&lines[0]).log.into_owned();
        lines[index] = restamp(&lines[index], |event| {
            if matches!(event.body, Body::Checkpoint(_)) {
                event.body = signer.checkpoint(&log, &tree).into();
            }
            event.prev = prev.map(|link| link.as_str().into()).unwrap_or_default();
            (event.log, event.seq) = (log, tree.size());
        });
        tree.push(leaf_hash(lines[index].as_bytes()));
    }
}
