//! The rules by which keys move between states. No step but the last can lose a document.

use std::time::Duration;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use jiff::Timestamp;
use keytrail_event::KeysChanged;
use ring::digest::{Context, SHA256};

use crate::keyring::{Content, Key, Purpose, State, signer};
use crate::seal::{self, SecretBytes};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Change {
    /// Adds a key that is accepted and not used yet.
    Stage(Purpose),
    /// Starts to use the staged key, and retires the active one.
    Activate(Purpose),
    /// Activates the staged key, or a new one if there is none.
    RotateNow(Purpose),
    Disable(String),
    Enable(String),
    Destroy(String),
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ChangeError {
    #[error("there is no key {0}; `keytrail keys list` shows the ids")]
    NoSuchKey(String),
    #[error("key {0} is already staged; once every node has the keyring, run `keytrail keys activate`")]
    AlreadyStaged(String),
    #[error("no {0} key is staged; run `keytrail keys rotate` first")]
    NothingStaged(Purpose),
    #[error("key {0} is active; rotate first, so that another takes its place")]
    Active(String),
    #[error("key {0} is {1}")]
    WrongState(String, State),
    #[error("key {0} is {1}; only a disabled key can be destroyed, so disable it and see who misses it")]
    NotDisabled(String, State),
    #[error("key {0} has not been disabled for long enough; it can be destroyed from {1:.0}")]
    TooSoon(String, Timestamp),
    #[error("the system could not generate a key")]
    Generation,
}

/// Who makes a change, and when.
#[derive(Clone, Copy)]
pub(crate) struct Author<'a> {
    pub(crate) operator: &'a str,
    pub(crate) now: Timestamp,
}

impl Content {
    pub(crate) fn generate(name: &str, now: Timestamp) -> Result<Self, ChangeError> {
        let keys = Purpose::ALL.iter().map(|&purpose| new_key(name, purpose, State::Active, now));
        Ok(Self { name: name.to_owned(), keys: keys.collect::<Result<_, _>>()?, history: Vec::new() })
    }

    pub(crate) fn apply(
        &mut self,
        change: &Change,
        destroy_after: Duration,
        by: Author<'_>,
    ) -> Result<(), ChangeError> {
        match change {
            &Change::Stage(purpose) => {
                if let Some(index) = self.find_in(purpose, State::Staged) {
                    return Err(ChangeError::AlreadyStaged(self.keys[index].id.clone()));
                }
                self.keys.push(new_key(&self.name, purpose, State::Staged, by.now)?);
                self.set(self.keys.len() - 1, State::Staged, "staged", by);
            }
            &Change::Activate(purpose) => {
                let staged =
                    self.find_in(purpose, State::Staged).ok_or(ChangeError::NothingStaged(purpose))?;
                if let Some(active) = self.find_in(purpose, State::Active) {
                    (self.keys[active].state, self.keys[active].since) = (State::Retired, by.now);
                }
                self.set(staged, State::Active, "activated", by);
            }
            &Change::RotateNow(purpose) => {
                if self.find_in(purpose, State::Staged).is_none() {
                    self.apply(&Change::Stage(purpose), destroy_after, by)?;
                }
                self.apply(&Change::Activate(purpose), destroy_after, by)?;
            }
            Change::Disable(id) => match self.find(id)? {
                (index, State::Staged | State::Retired) => self.set(index, State::Disabled, "disabled", by),
                (_, State::Active) => return Err(ChangeError::Active(id.clone())),
                (_, state) => return Err(ChangeError::WrongState(id.clone(), state)),
            },
            Change::Enable(id) => match self.find(id)? {
                (index, State::Disabled) => self.set(index, State::Retired, "enabled", by),
                (_, state) => return Err(ChangeError::WrongState(id.clone(), state)),
            },
            Change::Destroy(id) => {
                let (index, state) = self.find(id)?;
                if state != State::Disabled {
                    return Err(ChangeError::NotDisabled(id.clone(), state));
                }
                let earliest = self.keys[index].since.checked_add(destroy_after).unwrap_or(Timestamp::MAX);
                if by.now < earliest {
                    return Err(ChangeError::TooSoon(id.clone(), earliest));
                }
                self.keys[index].secret = SecretBytes::default();
                self.set(index, State::Destroyed, "destroyed", by);
            }
        }
        Ok(())
    }

    /// Adds to the history, which each node copies into its journal.
    pub(crate) fn record(&mut self, action: &str, key: Option<usize>, by: Author<'_>) {
        let key = key.map(|index| &self.keys[index]);
        self.history.push(KeysChanged {
            generation: self.history.len() as u64 + 1,
            at: by.now,
            action: action.to_owned(),
            purpose: key.map(|key| key.purpose.to_string()),
            key_id: key.map(|key| key.id.clone()),
            operator: keytrail_event::clip(by.operator, 256),
        });
    }

    fn set(&mut self, index: usize, state: State, action: &str, by: Author<'_>) {
        (self.keys[index].state, self.keys[index].since) = (state, by.now);
        self.record(action, Some(index), by);
    }

    fn find(&self, id: &str) -> Result<(usize, State), ChangeError> {
        let index =
            self.keys.iter().position(|key| key.id == id).ok_or_else(|| ChangeError::NoSuchKey(id.into()))?;
        Ok((index, self.keys[index].state))
    }

    fn find_in(&self, purpose: Purpose, state: State) -> Option<usize> {
        self.keys.iter().position(|key| key.purpose == purpose && key.state == state)
    }
}

fn new_key(name: &str, purpose: Purpose, state: State, now: Timestamp) -> Result<Key, ChangeError> {
    let generate = || {
        let secret: SecretBytes = match purpose {
            Purpose::Token => {
                KeyPair::generate(KeySize::Rsa2048).ok()?.as_der().ok()?.as_ref().to_vec().into()
            }
            _ => seal::random(32).ok()?,
        };
        let id = hex::encode(seal::random(8).ok()?);
        let verifier = match purpose {
            Purpose::Checkpoint => Some(signer(name, &secret)?.verifier().to_string()),
            _ => None,
        };
        Some(Key {
            verifier,
            id,
            purpose,
            state,
            created: now,
            since: now,
            fingerprint: fingerprint(&secret),
            secret,
        })
    };
    generate().ok_or(ChangeError::Generation)
}

pub(crate) fn fingerprint(secret: &[u8]) -> String {
    let mut hash = Context::new(&SHA256);
    hash.update(b"keytrail fingerprint ");
    hash.update(secret);
    hex::encode(&hash.finish().as_ref()[..12])
}
