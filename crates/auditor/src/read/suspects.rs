//! The records that are kept as evidence.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::{Filter, MAX_PAGE, Reading, Stored};
use crate::error::Result;
use crate::ingest::Doubt;
use crate::store::{Conditions, Row, values};
use crate::{Period, clock};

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
    /// Gives `visit` the first `limit` unverified records that claim to match, whatever their type.
    pub fn suspects(
        &self,
        filter: &Filter,
        limit: u64,
        mut visit: impl FnMut(Suspect) -> Result<()>,
    ) -> Result<()> {
        let (filter, mut left) = (filter.normalised(), limit);
        let mut after = (String::new(), 0_i64, String::new());
        while left > 0 {
            let mut conditions = self.suspect_conditions(&filter.period);
            conditions
                .and("(log, seq, link) > (?, ?, ?)", values![after.0.clone(), after.1, after.2.clone()]);
            let page = self.select_suspects(&conditions, |row| {
                after = (row.get(3)?, row.get(4)?, row.get(5)?);
                Ok(())
            })?;
            let is_last = page.len() < MAX_PAGE;
            for suspect in page
                .into_iter()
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

    /// The unverified records that claim one place in a log.
    pub fn suspects_at(&self, log: &str, seq: u64) -> Result<Vec<Suspect>> {
        let mut conditions = self.suspect_conditions(&Period::default());
        conditions.and("log = ? AND seq = ?", values![log.to_owned(), seq]);
        self.select_suspects(&conditions, |_| Ok(()))
    }

    pub fn count_suspects(&self, period: &Period) -> Result<BTreeMap<Doubt, u64>> {
        let conditions = self.suspect_conditions(period);
        let sql =
            format!("SELECT status, COUNT(*) FROM unverified WHERE {} GROUP BY status", conditions.sql());
        Ok(self
            .store
            .rows(&sql, &conditions.params, |row| Ok((row.get(0)?, row.get(1)?)))?
            .into_iter()
            .collect())
    }

    /// A record belongs to the time that it claims and, unless it may be true, to the time that it came.
    /// A narrowed view goes by the claim alone, as a true event from outside it must stay hidden.
    fn suspect_conditions(&self, period: &Period) -> Conditions<'static> {
        let (times, scope, mut conditions) =
            (self.times(period), self.times(&Period::default()), Conditions::default());
        conditions.and(
            "status <> 'signed' AND (time IS NULL OR time >= ? AND time < ?) AND (time >= ? AND time < ? \
             OR status NOT IN ('waiting', 'unproven') AND received >= ? AND received < ?)",
            values![scope.start, scope.end, times.start, times.end, times.start, times.end],
        );
        conditions
    }

    fn select_suspects(
        &self,
        conditions: &Conditions<'_>,
        mut see: impl FnMut(&dyn Row) -> Result<()>,
    ) -> Result<Vec<Suspect>> {
        let sql = format!(
            "SELECT status, received, line, log, seq, link FROM unverified WHERE {} ORDER BY log, seq, link \
             LIMIT {MAX_PAGE}",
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
