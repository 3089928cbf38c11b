use super::scored::{Cover, Listed, Scored, few};
use crate::Action;
use crate::error::{Result, invalid};
use crate::random::Random;
use crate::search::{query::Query, scan::Found, top::Candidate};
use crate::spanner::pool::Pool;
use crate::spanner::refill::contenders;
use crate::spanner::repair::{rebuild, repair};
use crate::spanner::substitutes::with_substitutes;
use crate::spanner::weights::Reweighting;

/// A scanned catalog, as a policy sees it.
pub(crate) struct ScoredCatalog<'a> {
    pub query: &'a Query<'a>,
    pub found: Found,
    pub pool: Option<&'a Pool>,
}

impl<'a> ScoredCatalog<'a> {
    fn pool(&self) -> Result<&'a Pool> {
        self.pool.ok_or_else(|| invalid!("this bandit's policy keeps no spanner"))
    }
}

impl Scored for ScoredCatalog<'_> {
    fn top(&self) -> &[Candidate] {
        &self.found.top
    }

    fn spanner(&mut self, reweighting: Option<&Reweighting>, random: &mut Random) -> Result<Vec<Candidate>> {
        let pool = self.pool()?;
        Ok(match reweighting {
            Some(Reweighting { rebuild: true, .. }) => rebuild(self.query, &pool.span, reweighting),
            _ => repair(self.query, &self.found, pool, pool.draw(random), reweighting),
        })
    }

    fn cover(&mut self, most: usize, random: &mut Random) -> Result<Cover> {
        let (query, pool) = (self.query, self.pool()?);
        let is_narrow = 2 * self.count() < query.table.alive().len() || !query.distinct;
        let (rows, is_relaxed) = match is_narrow && self.count() <= few(query.table.dim()) {
            true if query.distinct => (contenders(query), false),
            true => (query.eligible.to_vec(), false),
            false => with_substitutes(query, pool, most, random),
        };
        Ok(Cover { members: query.candidates(&rows), is_relaxed })
    }

    fn admits(&self, row: u32) -> bool {
        self.query.admits(row)
    }

    fn score(&self, rows: &[u32]) -> Vec<Candidate> {
        if rows.is_empty() { Vec::new() } else { self.query.candidates(rows) }
    }

    fn copies(&self, rows: &[u32], most: usize) -> Vec<Candidate> {
        let query = self.query;
        let copies = |&row: &u32| {
            let group = query.table.group(query.table.leader(row));
            group.filter(|&copy| query.eligible.contains(copy) && query.is_redundant(copy)).take(most)
        };
        let mut copies: Vec<u32> = rows.iter().filter(|_| query.distinct && most > 0).flat_map(copies).collect();
        copies.sort_unstable();
        copies.dedup();
        self.score(&copies)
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
