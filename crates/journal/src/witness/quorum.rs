//! Which witnesses are enough (c2sp.org/tlog-policy).

use std::collections::HashMap;

use super::{Cosignature, WitnessError, WitnessKey};

const MAX_MEMBERS: usize = 1000;

/// Witnesses, and the rule for how many of which must have cosigned.
#[derive(Clone, Debug)]
pub struct Quorum {
    /// A group comes after its members.
    members: Vec<Member>,
    root: usize,
}

#[derive(Clone, Debug)]
enum Member {
    Witness(WitnessKey),
    Group { needed: usize, members: Vec<usize> },
}

impl Quorum {
    /// Any `needed` of `witnesses`.
    pub fn threshold(witnesses: Vec<WitnessKey>, needed: usize) -> Result<Self, WitnessError> {
        let mut quorum = Self { members: Vec::new(), root: 0 };
        let members = witnesses.into_iter().map(|key| quorum.add_witness(key)).collect::<Result<_, _>>()?;
        quorum.root = quorum.add_group(needed, members)?;
        Ok(quorum)
    }

    /// Reads a policy file. Its `log` lines are checked no further, as the logs' keys are given apart.
    pub fn from_policy(text: &str) -> Result<Self, WitnessError> {
        let mut quorum = Self { members: Vec::new(), root: 0 };
        let mut names = HashMap::new();
        let mut root = None;
        for (number, line) in (1..).zip(text.lines()) {
            let words: Vec<_> = line.split_whitespace().collect();
            quorum
                .read_line(&words, &mut names, &mut root)
                .map_err(|error| WitnessError::new(format!("line {number}: {error}")))?;
        }
        quorum.root = root.ok_or_else(|| WitnessError::new("it has no `quorum` line"))?;
        Ok(quorum)
    }

    /// The valid cosignatures on `note` by these witnesses.
    pub(super) fn cosignatures(&self, note: &str) -> Vec<Cosignature> {
        let cosignature = |member: &Member| match member {
            Member::Witness(key) => key.cosignature(note),
            Member::Group { .. } => None,
        };
        self.members.iter().filter_map(cosignature).collect()
    }

    /// Fails unless the witnesses of `cosignatures` are enough.
    pub(super) fn demand(&self, cosignatures: &[Cosignature]) -> Result<(), WitnessError> {
        let mut met = Vec::with_capacity(self.members.len());
        let mut absent = Vec::new();
        for member in &self.members {
            met.push(match member {
                Member::Witness(key) if cosignatures.iter().any(|it| it.witness == *key) => true,
                Member::Witness(key) => {
                    absent.push(key.name());
                    false
                }
                Member::Group { needed, members } => {
                    members.iter().filter(|&&index| met[index]).count() >= *needed
                }
            });
        }
        if met[self.root] {
            return Ok(());
        }
        Err(WitnessError::new(format!(
            "the quorum is not met: no valid cosignature by {}",
            absent.join(", ")
        )))
    }

    fn read_line<'a>(
        &mut self,
        words: &[&'a str],
        names: &mut HashMap<&'a str, usize>,
        root: &mut Option<usize>,
    ) -> Result<(), WitnessError> {
        let find = |name: &&str| {
            let undefined = || WitnessError::new(format!("no earlier line defines {name:?}"));
            names.get(name).copied().ok_or_else(undefined)
        };
        let (name, index) = match words {
            [] | ["log", _] | ["log", _, _] => return Ok(()),
            [first, ..] if first.starts_with('#') => return Ok(()),
            ["quorum", "none"] => {
                return Err(WitnessError::new("`quorum none` demands no witness; name one"));
            }
            ["quorum", _] if root.is_some() => return Err(WitnessError::new("there is a second `quorum`")),
            ["quorum", name] => return find(name).map(|index| *root = Some(index)),
            ["witness", name, key] | ["witness", name, key, _] => (*name, self.add_witness(key.parse()?)?),
            ["group", name, needed, members @ ..] => {
                let needed = match *needed {
                    "all" => members.len(),
                    "any" => 1,
                    number => number.parse().unwrap_or(0),
                };
                (*name, self.add_group(needed, members.iter().map(find).collect::<Result<_, _>>()?)?)
            }
            _ => {
                return Err(WitnessError::new(
                    "expected `witness NAME KEY [URL]`, `group NAME all|any|N MEMBER…`, `quorum NAME` or `log KEY`",
                ));
            }
        };
        match names.insert(name, index) {
            None => Ok(()),
            Some(_) => Err(WitnessError::new(format!("{name:?} is defined twice"))),
        }
    }

    /// One key under two names would count twice.
    fn add_witness(&mut self, key: WitnessKey) -> Result<usize, WitnessError> {
        if self.members.iter().any(|member| matches!(member, Member::Witness(it) if it.public == key.public))
        {
            return Err(WitnessError::new(format!("the key of {} is listed twice", key.name())));
        }
        self.add(Member::Witness(key))
    }

    fn add_group(&mut self, needed: usize, members: Vec<usize>) -> Result<usize, WitnessError> {
        if !(1..=members.len()).contains(&needed) {
            let most = members.len();
            return Err(WitnessError::new(format!(
                "a quorum is from 1 to the number of its members, {most}"
            )));
        }
        let grouped = self.members.iter().flat_map(|member| match member {
            Member::Group { members, .. } => &members[..],
            Member::Witness(_) => &[],
        });
        let mut all: Vec<_> = grouped.chain(&members).collect();
        all.sort_unstable();
        if all.windows(2).any(|pair| pair[0] == pair[1]) {
            return Err(WitnessError::new("a witness or group may be a member only once"));
        }
        self.add(Member::Group { needed, members })
    }

    fn add(&mut self, member: Member) -> Result<usize, WitnessError> {
        if self.members.len() == MAX_MEMBERS {
            return Err(WitnessError::new(format!("there are over {MAX_MEMBERS} witnesses and groups")));
        }
        self.members.push(member);
        Ok(self.members.len() - 1)
    }
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::engine::general_purpose::STANDARD;

    use super::*;
    use crate::tree::sha256;

    fn key(name: &str, byte: u8) -> String {
        let key = [&[4], &[byte; 32][..]].concat();
        format!(
            "{name}+{}+{}",
            hex::encode(&sha256(&[name.as_bytes(), b"\n", &key])[..4]),
            STANDARD.encode(key)
        )
    }

    fn policy(rest: &str) -> Result<Quorum, WitnessError> {
        let witnesses =
            ["a", "b", "c"].map(|name| format!("witness {name} {}\r\n", key(name, name.as_bytes()[0])));
        Quorum::from_policy(&format!("# Ours\n\n{}{rest}", witnesses.concat()))
    }

    #[test]
    fn nested_groups_are_met_by_exactly_the_right_sets() {
        let quorum = policy("group ours any a b\n\tgroup both  all ours c\nquorum both").unwrap();
        let is_met = |names: &str| {
            let cosign = |name: char| Cosignature {
                witness: key(&name.to_string(), name as u8).parse().unwrap(),
                time: jiff::Timestamp::UNIX_EPOCH,
                line: String::new(),
            };
            quorum.demand(&names.chars().map(cosign).collect::<Vec<_>>()).is_ok()
        };
        assert_eq!(
            ["", "a", "c", "ab", "cc", "ac", "bc"].map(is_met),
            [false, false, false, false, false, true, true]
        );
    }

    #[test]
    fn a_policy_that_would_demand_less_than_it_seems_to_is_refused() {
        let twin = format!("witness d {}\ngroup g 2 a d\nquorum g", key("d", b'a'));
        for (rest, why) in [
            ("", "no `quorum`"),
            ("quorum none", "demands no witness"),
            ("group g 0 a\nquorum g", "from 1 to"),
            ("group g all\nquorum g", "from 1 to"),
            ("group g 2 a a\nquorum g", "only once"),
            ("quorum a\nquorum b", "line 7: there is a second"),
            ("quorum z", "defines \"z\""),
            (&twin, "listed twice"),
        ] {
            assert!(policy(rest).unwrap_err().to_string().contains(why), "{rest}");
        }
    }
}
