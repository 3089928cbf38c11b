use super::query::Query;
use super::scan::Found;
use crate::Action;
use crate::error::{Result, invalid};
use crate::policy::{Candidate, Listed, Reweighting, Scored};
use crate::random::Random;
use crate::spanner::pool::Pool;
use crate::spanner::repair::{rebuild, repair};

/// A scanned catalog, as a policy sees it.
pub(crate) struct ScoredCatalog<'a> {
    pub query: &'a Query<'a>,
    pub found: Found,
    pub pool: Option<&'a Pool>,
}

impl Scored for ScoredCatalog<'_> {
    fn top(&self) -> &[Candidate] {
        &self.found.top
    }

    fn spanner(&mut self, reweighting: Option<&Reweighting>, random: &mut Random) -> Result<Vec<Candidate>> {
        let pool = self.pool.ok_or_else(|| invalid!("this bandit's policy keeps no spanner"))?;
        if reweighting.is_some_and(|reweighting| reweighting.rebuild) {
            return Ok(rebuild(self.query, &pool.span, reweighting));
        }
        Ok(repair(self.query, &self.found, pool, pool.draw(random), reweighting))
    }

    fn list(&self) -> Option<&dyn Listed> {
        Some(self)
    }

    fn action(&self, row: u32) -> Action {
        self.query.table.id(row)
    }

    fn embedding(&self, row: u32) -> &[f32] {
        self.query.table.row(row)
    }
}

impl Listed for ScoredCatalog<'_> {
    fn count(&self) -> usize {
        self.query.eligible.len()
    }

    fn nth(&self, position: usize) -> Candidate {
        let all = self.count() == self.query.table.rows();
        let row =
            if all { position as u32 } else { self.query.eligible.nth(position).unwrap_or(self.found.top[0].index) };
        Candidate { index: row, score: self.query.score(row) }
    }

    fn all(&self) -> Vec<Candidate> {
        self.query.candidates(&self.query.eligible.to_vec())
    }
}
