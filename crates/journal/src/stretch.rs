//! Finds the true events between two checkpoints among forged ones.

use std::collections::HashMap;

use crate::tree::{Hash, Link, Tree};

/// A record that claims a place in a log.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub seq: u64,
    pub leaf: Hash,
    pub prev: Option<Link>,
}

/// Picks one candidate for each `seq` from the end of `start` up to `size`, so that the tree gets the signed
/// `root`. Returns their indexes in log order, or `None` if a true event is missing.
///
/// Each candidate extends the one history that its link names, so the work is linear however many are forged.
pub fn authenticate(start: &Tree, candidates: &[Candidate], size: u64, root: &Hash) -> Option<Vec<usize>> {
    let mut order: Vec<_> = (0..candidates.len()).collect();
    order.retain(|&index| (start.size()..size).contains(&candidates[index].seq));
    order.sort_by_key(|&index| candidates[index].seq);

    let mut parents = vec![None; candidates.len()];
    let mut histories = vec![(None, start.clone())];
    for rivals in order.chunk_by(|&a, &b| candidates[a].seq == candidates[b].seq) {
        if candidates[rivals[0]].seq != histories[0].1.size() {
            return None;
        }
        let last_link = |last: &Option<usize>| last.map(|index| Link::to(&candidates[index].leaf));
        let by_link: HashMap<_, _> = match histories.len() {
            1 => HashMap::new(),
            _ => histories.iter().map(|history| (last_link(&history.0), history)).collect(),
        };
        let extend = |&index: &usize| {
            let (parent, tree) = by_link.get(&candidates[index].prev).copied().unwrap_or(&histories[0]);
            let mut tree = tree.clone();
            tree.push(candidates[index].leaf);
            parents[index] = *parent;
            (Some(index), tree)
        };
        histories = rivals.iter().map(extend).collect();
    }

    let (last, _) = histories.iter().find(|(_, tree)| tree.size() == size && tree.root() == *root)?;
    let mut chosen: Vec<_> = std::iter::successors(*last, |&index| parents[index]).collect();
    chosen.reverse();
    Some(chosen)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::leaf_hash;
    use crate::tree::tests::tree_of;

    #[test]
    fn the_true_events_are_found_behind_forgeries_of_every_one() {
        let leaves: Vec<_> = (0..200u8).map(|n| leaf_hash(&[n])).collect();
        let (start, root) = (tree_of(&leaves[..10]), tree_of(&leaves).root());
        let mut candidates = Vec::new();
        for seq in 10..leaves.len() {
            let real =
                Candidate { seq: seq as u64, leaf: leaves[seq], prev: Some(Link::to(&leaves[seq - 1])) };
            candidates.extend([Candidate { leaf: leaf_hash(&[seq as u8, 1]), ..real }, real]);
        }
        let real: Vec<_> = (1..candidates.len()).step_by(2).collect();
        assert_eq!(authenticate(&start, &candidates, 200, &root), Some(real));

        candidates.remove(101);
        assert_eq!(authenticate(&start, &candidates, 200, &root), None);
        candidates.remove(100);
        assert_eq!(authenticate(&start, &candidates, 200, &root), None);
    }
}
