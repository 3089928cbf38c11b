//! Checks of the approximate index against the exact search, and the share that it must read for a given recall.
//!
//! A check finds the exact best ten, and for each of them the least share at which the search would have reached it.
//! The share for a recall is a quantile of those. The first checks take rows as queries. Real requests then replace
//! them, since a learned g is not distributed as the rows are.
//!
//! Where lengths have a long tail, the exact search skips most rows. It is then used for as long as it is quicker.

use super::offsets::Offsets;
use super::query::Query;
use super::row_set::RowSet;
use super::scan::{BATCH, scan, scan_exactly, share_reaching};
use super::table::Table;
use super::top::Candidate;
use crate::params::params;
use crate::random::{Purpose, stream};
use rand::seq::index::sample;
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

params! {
    /// Recall is that of so many best rows.
    chosen top: usize = 10,
    /// The latest checks that count.
    chosen window: usize = 256,
    /// It aims at this share of the misses that are allowed, which covers the window's sampling error.
    chosen caution: f64 = 0.65,
    /// Checks read about this many of the catalog's numbers for each event that is learned,
    chosen numbers_per_event: usize = 1 << 17,
    /// and more while the model is young and changes quickly: so many checks as its age grows by a factor of e,
    chosen early_checks: u64 = 128,
    /// but at most so many times more.
    chosen early_pace: u64 = 32,
    /// The fewest events between two checks, early and later.
    chosen least_gaps: (u64, u64) = (8, 128),
    /// An entry of a list costs about as much as so many rows of an exact scan that skips most.
    chosen entry_cost: f64 = 8.0,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Audit {
    params: Params,
    /// For each check's best rows, the share beyond which each is found.
    needs: VecDeque<Vec<f32>>,
    /// For each check of a real request, the share of its best rows that the search found.
    recalls: VecDeque<f32>,
    /// For the latest checks, the share of the rows that the exact search had to read.
    exact_shares: VecDeque<f32>,
    /// The number of the event that was last checked.
    pub last_event: u64,
    /// The share that reaches the table's recall, if it has one.
    pub share: f64,
}

impl Audit {
    /// The start, from some rows as queries.
    pub(super) fn of_rows(table: &Table, recall: f64) -> Self {
        let (mut audit, offsets, rows) = (Self::default(), Offsets::default(), table.base_rows());
        let (count, depth) = (audit.params.window.min(rows), (audit.params.top + 1).min(table.alive().len()));
        let query = |row: usize| {
            let row = row as u32;
            let query = Query::new(table, &offsets, table.alive(), table.row(row), depth).ok()?;
            (query.length > 0.0).then_some((table.leader(row), Query { distinct: true, ..query }))
        };
        let (own_rows, queries): (Vec<u32>, Vec<Query>) =
            sample(&mut stream(0, Purpose::Search, 1), rows, count).into_iter().filter_map(query).unzip();
        let found = queries.chunks(BATCH).flat_map(|queries| scan_exactly(table, queries));
        for ((own, query), mut found) in own_rows.into_iter().zip(&queries).zip(found) {
            audit.exact_shares.extend(found.top.last().map(|last| share_reaching(query, last.score)));
            found.top.retain(|best| best.index != own);
            audit.needs.push_back(needs(query, &found.top[..found.top.len().min(audit.params.top)], |_| 0.0));
        }
        audit.aim_at(recall);
        audit
    }

    /// The mean recall in the later half of the window, which no longer shows the start, and the number of those checks.
    pub fn recall(&self) -> (Option<f64>, usize) {
        let latest = self.recalls.iter().rev().take(self.params.window / 2).map(|&recall| f64::from(recall));
        (latest.clone().reduce(|sum, next| sum + next).map(|sum| sum / latest.len() as f64), latest.len())
    }

    /// Whether the event with this number is checked.
    pub fn is_due(&self, table: &Table, event: u64) -> bool {
        let Params { numbers_per_event, early_checks, early_pace, least_gaps, .. } = self.params;
        let gap = (table.rows() * table.dim() / numbers_per_event) as u64;
        event
            >= self.last_event + (event / early_checks).clamp(least_gaps.0.max(gap / early_pace), least_gaps.1.max(gap))
    }

    /// Checks a request with this g, as the search for a slate of ten would answer it.
    pub fn check(&mut self, table: &Table, offsets: &Offsets, g: &[f32], distinct: bool) {
        let query = Query::new(table, offsets, table.alive(), g, (2 * self.params.top).min(table.alive().len()));
        let Some(query) = query.ok().filter(|query| query.length > 0.0 && query.k > 0) else { return };
        let queries = [Query { distinct, ..query }];
        let (mut best, found) =
            (scan_exactly(table, &queries).remove(0).top, scan(table, &queries, false).remove(0).top);
        self.exact_shares.extend(best.last().map(|last| share_reaching(&queries[0], last.score)));
        self.exact_shares.drain(..self.exact_shares.len().saturating_sub(self.params.window / 4));
        best.truncate(self.params.top);
        // A row that was missed needs more than was read, even if its codes hid it in a list that was.
        let share = table.share().unwrap_or(1.0) as f32;
        let needs = needs(&queries[0], &best, |best| if found.contains(best) { 0.0 } else { share });
        self.recalls.push_back(best.iter().filter(|best| found.contains(best)).count() as f32 / best.len() as f32);
        self.needs.push_back(needs);
        self.recalls.drain(..self.recalls.len().saturating_sub(self.params.window));
        // The checks of rows go out four times as fast as those of requests come in.
        let of_rows = self.params.window.saturating_sub(4 * self.recalls.len());
        self.needs.drain(..self.needs.len().saturating_sub(self.recalls.len() + of_rows));
        table.base.approximation.and_then(|wanted| wanted.recall()).into_iter().for_each(|recall| self.aim_at(recall));
    }

    /// The latest checks on their own may ask for more, as when the model is drifting toward harder queries.
    fn aim_at(&mut self, recall: f64) {
        let share_for = |checks: usize| {
            let mut needs: Vec<f32> = self.needs.iter().rev().take(checks).flatten().copied().collect();
            needs.sort_unstable_by(|left, right| right.total_cmp(left));
            let misses = (self.params.caution * (1.0 - recall) * needs.len() as f64) as usize;
            needs.get(misses).filter(|_| recall < 1.0).map_or(1.0, |&need| f64::from(need.next_up()).min(1.0))
        };
        let share = share_for(self.params.window).max(share_for(self.params.window / 8));
        let exact = f64::from(self.exact_shares.iter().sum::<f32>()) / self.exact_shares.len() as f64;
        self.share = if exact < (self.params.entry_cost * share).min(0.5) { 1.0 } else { share };
    }
}

/// For each of the `best` rows, the entries that are read before its first list, over the number of rows. Lists that
/// come before its `least` share do not count.
fn needs(query: &Query, best: &[Candidate], least: impl Fn(&Candidate) -> f32) -> Vec<f32> {
    let (table, mut needs) = (query.table, vec![1.0f32; best.len()]);
    let (mut missing, mut read) = (RowSet::none(table.rows()), 0);
    best.iter().for_each(|best| _ = missing.insert(best.index));
    for cluster in table.index().clusters.iter().flat_map(|clusters| clusters.ranked(query, 16)) {
        let list = table.list(cluster);
        let share = read as f32 / table.rows() as f32;
        for &row in list.into_iter().flatten() {
            let place = missing.contains(row).then(|| best.iter().position(|best| best.index == row)).flatten();
            if let Some(at) = place.filter(|&at| share >= least(&best[at])) {
                missing.remove(row);
                needs[at] = share;
            }
        }
        read += list[0].len() + list[1].len();
        if missing.len() == 0 || read >= table.rows() {
            break;
        }
    }
    needs
}
