//! Everybody's state, within a budget of memory, and which of it is not saved yet.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use crate::incident::Context;
use crate::person::Person;

#[derive(Debug, Default)]
pub(crate) struct People {
    entries: HashMap<Arc<str>, Box<Entry>>,
    weight_bytes: usize,
    /// Changed or forgotten since the last save.
    unsaved: BTreeSet<Arc<str>>,
}

#[derive(Debug)]
struct Entry {
    email: Arc<str>,
    person: Person,
    weight_bytes: usize,
    is_unsaved: bool,
    is_stored: bool,
}

impl People {
    pub(crate) fn edit(
        &mut self,
        cx: &mut Context<'_>,
        email: &str,
        edit: impl FnOnce(&mut Context<'_>, &mut Person),
    ) {
        let entry = match self.entries.get_mut(email) {
            Some(entry) => entry,
            None => {
                let is_stored = self.unsaved.contains(email);
                let entry = Entry::new(email, Person::default(), is_stored);
                self.entries.entry(entry.email.clone()).or_insert(entry)
            }
        };
        entry.person.last_seen = cx.second();
        entry.person.incidents.expire(cx);
        edit(cx, &mut entry.person);

        if !std::mem::replace(&mut entry.is_unsaved, true) {
            self.unsaved.insert(entry.email.clone());
        }
        self.weight_bytes -= entry.weight_bytes;
        self.weight_bytes += entry.weigh();
        let budget_bytes = (cx.settings.max_memory_mb.get() as usize).saturating_mul(1 << 20);
        if self.weight_bytes > budget_bytes {
            // Going well under the budget spreads the cost of sorting over many events.
            self.forget_down_to(budget_bytes - budget_bytes / 8, email);
        }
    }

    pub(crate) fn restore(&mut self, email: &str, person: Person) {
        let mut entry = Entry::new(email, person, true);
        self.weight_bytes += entry.weigh();
        if let Some(replaced) = self.entries.insert(entry.email.clone(), entry) {
            self.weight_bytes -= replaced.weight_bytes;
        }
    }

    /// Calls `save` for each person who changed, and with `None` for each who was forgotten.
    pub(crate) fn save(&mut self, mut save: impl FnMut(&str, Option<&Person>)) {
        for email in std::mem::take(&mut self.unsaved) {
            let person = self.entries.get_mut(&email).map(|entry| {
                (entry.is_unsaved, entry.is_stored) = (false, true);
                &entry.person
            });
            save(&email, person);
        }
    }

    fn forget_down_to(&mut self, weight_bytes: usize, keep: &str) {
        let others = self.entries.values().filter(|entry| *entry.email != *keep);
        let mut by_age: Vec<_> = others.map(|entry| (entry.person.last_seen, entry.email.clone())).collect();
        by_age.sort_unstable();
        for (_, email) in by_age {
            if self.weight_bytes <= weight_bytes {
                break;
            }
            let Some(entry) = self.entries.remove(&email) else { continue };
            self.weight_bytes -= entry.weight_bytes;
            // Only a stored record needs deleting, so this set stays bounded even if nobody saves.
            if entry.is_stored {
                self.unsaved.insert(email);
            } else {
                self.unsaved.remove(&email);
            }
        }
    }
}

impl Entry {
    fn new(email: &str, person: Person, is_stored: bool) -> Box<Self> {
        Box::new(Self { email: email.into(), person, weight_bytes: 0, is_unsaved: false, is_stored })
    }

    fn weigh(&mut self) -> usize {
        self.weight_bytes = self.email.len() + self.person.weight_bytes();
        self.weight_bytes
    }
}
