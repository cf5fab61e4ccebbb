//! The Merkle tree of RFC 6962, kept as its frontier so that its size in memory is the logarithm of the log's.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use ring::digest::{Context, SHA256};

pub type Hash = [u8; 32];

pub fn leaf_hash(event: &[u8]) -> Hash {
    sha256(&[&[0], event])
}

fn node_hash(left: &Hash, right: &Hash) -> Hash {
    sha256(&[&[1], left, right])
}

pub(crate) fn sha256(parts: &[&[u8]]) -> Hash {
    let mut context = Context::new(&SHA256);
    parts.iter().for_each(|part| context.update(part));
    let mut hash = [0; 32];
    hash.copy_from_slice(context.finish().as_ref());
    hash
}

pub(crate) fn encode_hash(hash: &Hash) -> String {
    STANDARD.encode(hash)
}

pub(crate) fn decode_hash(text: &str) -> Option<Hash> {
    STANDARD.decode(text).ok()?.try_into().ok()
}

/// The first half of a leaf hash, as the next event's `prev` holds it.
///
/// Links prove nothing by themselves. They say *which* event changed when a checkpoint does not match, and
/// which of two events with one `seq` the log went on from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Link([u8; 22]);

impl Link {
    pub fn to(leaf: &Hash) -> Self {
        let mut text = [0; 22];
        // Sixteen bytes always make 22 characters.
        let _ = URL_SAFE_NO_PAD.encode_slice(&leaf[..16], &mut text);
        Self(text)
    }

    /// Reads an event's `prev`.
    pub fn parse(prev: &str) -> Option<Self> {
        prev.as_bytes().try_into().ok().map(Self)
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }
}

/// A tree that can grow and give its root, and has forgotten its leaves.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tree {
    size: u64,
    /// One subtree hash for each set bit of `size`, largest first.
    frontier: Vec<Hash>,
}

impl Tree {
    /// `None` unless there is one hash for each set bit of `size`.
    pub fn from_frontier(size: u64, frontier: Vec<Hash>) -> Option<Self> {
        (frontier.len() == size.count_ones() as usize).then_some(Self { size, frontier })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn frontier(&self) -> &[Hash] {
        &self.frontier
    }

    pub fn push(&mut self, leaf: Hash) {
        let keep = self.frontier.len() - self.size.trailing_ones() as usize;
        let merged = self.frontier.drain(keep..).rev().fold(leaf, |right, left| node_hash(&left, &right));
        self.frontier.push(merged);
        self.size += 1;
    }

    pub fn root(&self) -> Hash {
        let subtrees = self.frontier.iter().rev().copied();
        subtrees.reduce(|right, left| node_hash(&left, &right)).unwrap_or_else(|| sha256(&[]))
    }

    /// Whether the frontiers alone show that `later`, which is no smaller, is of another history. Two trees of
    /// one history share their largest subtrees, as far as their sizes share their highest bits.
    pub fn contradicts(&self, later: &Self) -> bool {
        let differing_bits = u64::BITS - (self.size ^ later.size).leading_zeros();
        let shared = self.size.checked_shr(differing_bits).unwrap_or(0).count_ones() as usize;
        self.frontier[..shared] != later.frontier[..shared]
    }

    /// The inclusion proof of the leaf that comes next after this tree, in the tree that ends with `later`.
    /// The left siblings are this frontier, so no stored hashes are needed.
    pub(crate) fn path_of_next(&self, later: &[Hash]) -> Vec<Hash> {
        Self::path_from(self.size, 0, &self.frontier, later)
    }

    /// The proof that the tree which ends with `later` extends this one (RFC 6962, section 2.1.2). It is this
    /// tree's smallest subtree, unless that is the whole tree, and then the path from there to the new root.
    pub(crate) fn consistency_path(&self, later: &[Hash]) -> Vec<Hash> {
        let Some((smallest, larger)) = self.frontier.split_last() else { return Vec::new() };
        let path = Self::path_from(self.size - 1, self.size.trailing_zeros(), larger, later);
        (!larger.is_empty()).then_some(*smallest).into_iter().chain(path).collect()
    }

    /// The siblings on the way up from the node at `start_level` that lies over leaf `index`.
    fn path_from(index: u64, start_level: u32, left: &[Hash], mut later: &[Hash]) -> Vec<Hash> {
        let mut left_siblings = left.iter().rev();
        let mut path = Vec::new();
        for level in start_level..u64::BITS {
            if index >> level & 1 == 1 {
                path.extend(left_siblings.next());
            } else if !later.is_empty() {
                let width = (1u64 << level).min(later.len() as u64) as usize;
                let mut right = Self::default();
                later[..width].iter().for_each(|leaf| right.push(*leaf));
                path.push(right.root());
                later = &later[width..];
            }
        }
        path
    }
}

/// The root that an inclusion proof leads to, or `None` if it has the wrong length for its place.
pub(crate) fn root_from_path(leaf: Hash, index: u64, size: u64, path: &[Hash]) -> Option<Hash> {
    if index >= size {
        return None;
    }
    let mut siblings = path.iter();
    let (mut hash, mut at, mut last) = (leaf, index, size - 1);
    while last > 0 {
        if at % 2 == 1 {
            hash = node_hash(siblings.next()?, &hash);
        } else if at < last {
            hash = node_hash(&hash, siblings.next()?);
        }
        (at, last) = (at / 2, last / 2);
    }
    siblings.next().is_none().then_some(hash)
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// Entries and roots from transparency-dev/merkle.
    const VECTORS: [(&str, &str); 8] = [
        ("", "6e340b9cffb37a989ca544e6bb780a2c78901d3fb33738768511a30617afa01d"),
        ("00", "fac54203e7cc696cf0dfcb42c92a1d9dbaf70ad9e621f4bd8d98662f00e3c125"),
        ("10", "aeb6bcfe274b70a14fb067a5e5578264db0fa9b51af5e0ba159158f329e06e77"),
        ("2021", "d37ee418976dd95753c1c73862b9398fa2a2cf9b4ff0fdfe8b30cd95209614b7"),
        ("3031", "4e3bbb1f7b478dcfe71fb631631519a3bca12c9aefca1612bfce4c13a86264d4"),
        ("40414243", "76e67dadbcdf1e10e1b74ddc608abd2f98dfb16fbce75277b5232a127f2087ef"),
        ("5051525354555657", "ddb89be403809e325750d3d263cd78929c2942b7942a34b77e122c9594a74c8c"),
        (
            "606162636465666768696a6b6c6d6e6f",
            "5dc9da79a70659a9ad559cb701ded9a2ab9d823aad2f4960cfe370eff4604328",
        ),
    ];

    pub(crate) fn vector_leaves() -> [Hash; 8] {
        VECTORS.map(|(entry, _)| leaf_hash(&hex::decode(entry).unwrap()))
    }

    pub(crate) fn tree_of(leaves: &[Hash]) -> Tree {
        let mut tree = Tree::default();
        leaves.iter().for_each(|leaf| tree.push(*leaf));
        tree
    }

    #[test]
    fn roots_match_the_public_vectors() {
        let empty = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
        assert_eq!(hex::encode(Tree::default().root()), empty);
        for (last, (_, root)) in VECTORS.iter().enumerate() {
            assert_eq!(hex::encode(tree_of(&vector_leaves()[..=last]).root()), *root);
        }
    }

    #[test]
    fn an_inclusion_proof_matches_the_public_vector() {
        let leaves = vector_leaves();
        let path: Vec<_> = tree_of(&leaves[..5]).path_of_next(&leaves[6..]).iter().map(hex::encode).collect();
        let published = [
            "bc1a0643b12e4d2d7c77918f44e0f4f79a838b6cf9ec5b5c283e1f4d88599e6b",
            "ca854ea128ed050b41b35ffc1b87b8eb2bde461e9e3b5596ece6b9d5975a0ae0",
            "d37ee418976dd95753c1c73862b9398fa2a2cf9b4ff0fdfe8b30cd95209614b7",
        ];
        assert_eq!(path, published);
    }

    /// SUBPROOF of RFC 6962, section 2.1.2.
    fn subproof(old: usize, leaves: &[Hash], is_whole: bool) -> Vec<Hash> {
        if old == leaves.len() {
            return if is_whole { Vec::new() } else { vec![tree_of(leaves).root()] };
        }
        let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
        match old.checked_sub(left.len() + 1) {
            None => [subproof(old, left, is_whole), vec![tree_of(right).root()]].concat(),
            Some(rest) => [subproof(rest + 1, right, false), vec![tree_of(left).root()]].concat(),
        }
    }

    #[test]
    fn consistency_proofs_are_those_of_the_rfcs_definition() {
        let leaves: Vec<_> = (0..40u8).map(|n| leaf_hash(&[n])).collect();
        for new in 2..=leaves.len() {
            for old in 1..new {
                let proof = tree_of(&leaves[..old]).consistency_path(&leaves[old..new]);
                assert_eq!(proof, subproof(old, &leaves[..new], true), "{old} to {new}");
            }
        }
    }

    #[test]
    fn every_leaf_of_every_small_tree_is_proved_at_its_own_index_only() {
        let leaves: Vec<_> = (0..40u8).map(|n| leaf_hash(&[n])).collect();
        for size in 1..=leaves.len() {
            let root = Some(tree_of(&leaves[..size]).root());
            for index in 0..size {
                let mut path = tree_of(&leaves[..index]).path_of_next(&leaves[index + 1..size]);
                let (leaf, index, size) = (leaves[index], index as u64, size as u64);
                assert_eq!(root_from_path(leaf, index, size, &path), root);
                assert_ne!(root_from_path(leaf, index + 1, size, &path), root);
                path.push(leaf);
                assert_eq!(root_from_path(leaf, index, size, &path), None);
            }
        }
    }
}
