//! The records that are kept as evidence.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::{Filter, MAX_PAGE, Reading, Stored};
use crate::error::Result;
use crate::ingest::Doubt;
use crate::store::{Conditions, Row, values};
use crate::{Period, clock};

const MAX_AT_ONE_PLACE: usize = 21;

/// A record that no checkpoint vouches for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Suspect {
    pub doubt: Doubt,
    pub received: Timestamp,
    /// What it says of itself, which may be made up. Its log is empty if it is unreadable.
    pub claim: Stored,
}

impl Reading {
    /// Gives `visit` the first `limit` unverified records that claim to match. If no type is named, any does.
    pub fn suspects(
        &self,
        filter: &Filter,
        limit: u64,
        mut visit: impl FnMut(Suspect) -> Result<()>,
    ) -> Result<()> {
        let types = &filter.types;
        let (filter, mut left) = (filter.normalised(), limit);
        let mut after = (String::new(), 0_i64, String::new());
        while left > 0 {
            let mut conditions = self.suspect_conditions(&filter.period);
            conditions
                .and("(log, seq, link) > (?, ?, ?)", values![after.0.clone(), after.1, after.2.clone()]);
            let page = self.select_suspects(&conditions, MAX_PAGE, |row| {
                after = (row.get(3)?, row.get(4)?, row.get(5)?);
                Ok(())
            })?;
            let is_last = page.len() < MAX_PAGE;
            for suspect in page
                .into_iter()
                .filter(|it| types.is_empty() || types.iter().any(|kind| kind == it.claim.body.kind()))
                .filter(|it| filter.matches(&it.claim.body))
                .take(left.min(MAX_PAGE as u64) as usize)
            {
                left -= 1;
                visit(suspect)?;
            }
            if is_last {
                break;
            }
        }
        Ok(())
    }

    /// The first few unverified records that claim one place in a log.
    pub fn suspects_at(&self, log: &str, seq: u64) -> Result<Vec<Suspect>> {
        let mut conditions = self.suspect_conditions(&Period::default());
        conditions.and("log = ? AND seq = ?", values![log.to_owned(), seq]);
        self.select_suspects(&conditions, MAX_AT_ONE_PLACE, |_| Ok(()))
    }

    pub fn count_suspects(&self, period: &Period) -> Result<BTreeMap<Doubt, u64>> {
        let conditions = self.suspects_of(period);
        let sql =
            format!("SELECT status, COUNT(*) FROM unverified WHERE {} GROUP BY status", conditions.sql());
        Ok(self
            .store
            .rows(&sql, &conditions.params, |row| Ok((row.get(0)?, row.get(1)?)))?
            .into_iter()
            .collect())
    }

    /// A record belongs to the time that it claims and, unless it may be true, to the time that it came.
    fn suspects_of(&self, period: &Period) -> Conditions<'static> {
        let (times, mut conditions) = (self.times(period), Conditions::default());
        conditions.and(
            "status <> 'signed' AND (time >= ? AND time < ? \
             OR status NOT IN ('waiting', 'unproven') AND received >= ? AND received < ?)",
            values![times.start, times.end, times.start, times.end],
        );
        conditions
    }

    /// A narrowed view counts a record that claims another time, and is not shown it: it may copy a true event.
    fn suspect_conditions(&self, period: &Period) -> Conditions<'static> {
        let (mut conditions, scope) = (self.suspects_of(period), self.scope.micros());
        if self.scope != Period::default() {
            conditions.and("(time IS NULL OR time >= ? AND time < ?)", values![scope.start, scope.end]);
        }
        conditions
    }

    fn select_suspects(
        &self,
        conditions: &Conditions<'_>,
        limit: usize,
        mut see: impl FnMut(&dyn Row) -> Result<()>,
    ) -> Result<Vec<Suspect>> {
        let sql = format!(
            "SELECT status, received, line, log, seq, link FROM unverified WHERE {} ORDER BY log, seq, link \
             LIMIT {limit}",
            conditions.sql()
        );
        self.store.rows(&sql, &conditions.params, |row| {
            see(row)?;
            Ok(Suspect {
                doubt: row.get(0)?,
                received: clock::timestamp(row.get(1)?),
                claim: Stored::read(row.get(2)?),
            })
        })
    }
}
