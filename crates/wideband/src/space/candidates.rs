//! Candidates that serve one decision, so that nothing about them is worth preparing.

use super::scored::{Cover, Listed, Scored, few};
use crate::error::Result;
use crate::kernel::dense::{dot64, widen};
use crate::random::Random;
use crate::search::row_set::RowSet;
use crate::search::top::{Candidate, Top};
use crate::spanner::weights::{Reweighting, Weights};
use crate::spanner::{LIMIT, RANK_TOLERANCE, tableau::Tableau};
use crate::{Action, Matrix};

/// Of candidates that another ranker has scored, this many stand for all in one decision.
const SAMPLED: usize = 12;

pub(crate) struct ScoredMatrix<'a> {
    /// An empty one counts as zeros.
    rows: Vec<&'a [f32]>,
    dim: usize,
    /// Without them, the actions are the row numbers.
    ids: Option<&'a [Action]>,
    intercept: bool,
    eligible: Vec<Candidate>,
    top: Vec<Candidate>,
    /// Those that are members of the spanner of a catalog that they came from.
    members: Option<Vec<u32>>,
}

impl<'a> ScoredMatrix<'a> {
    pub fn new(matrix: &'a Matrix, eligible: &RowSet, g: &[f32], intercept: bool, k: usize) -> Self {
        let g = widen(g);
        let score = |row: u32| Candidate { index: row, score: dot64(matrix.row(row as usize), &g) };
        let eligible: Vec<Candidate> = eligible.iter().map(score).collect();
        let top = Top::of(k, eligible.iter().copied());
        Self {
            rows: matrix.iter().collect(),
            dim: matrix.columns(),
            ids: None,
            intercept,
            top,
            eligible,
            members: None,
        }
    }

    /// For candidates that have ids.
    pub fn with_ids(
        ids: &'a [Action],
        rows: Vec<&'a [f32]>,
        dim: usize,
        eligible: Vec<Candidate>,
        members: Option<Vec<u32>>,
    ) -> Self {
        Self { rows, dim, ids: Some(ids), intercept: true, top: eligible.clone(), eligible, members }
    }

    /// The lifted rows column by column, scaled so that the largest number is 1, and the size below which a number
    /// is rounding noise. With an intercept the origin is free, so it moves to one of the rows.
    fn columns(&self) -> (Vec<f64>, f64) {
        let (count, dim) = (self.eligible.len(), self.dim);
        let mut origin = if self.intercept { widen(self.embedding(self.eligible[0].index)) } else { Vec::new() };
        origin.resize(dim, 0.0);
        let (mut columns, mut largest) = (vec![1.0; count * (dim + usize::from(self.intercept))], f64::MIN_POSITIVE);
        for (entry, action) in self.eligible.iter().enumerate() {
            for (column, (&value, origin)) in
                self.embedding(action.index).iter().chain(&[0.0; 1]).cycle().zip(&origin).enumerate()
            {
                columns[column * count + entry] = f64::from(value) - origin;
                largest = largest.max(columns[column * count + entry].abs());
            }
        }
        columns[..count * dim].iter_mut().for_each(|value| *value /= largest);
        let noise = origin.iter().fold(0.0, |noise, value| (5e-7 * value.abs() / largest).max(noise));
        (columns, noise.clamp(RANK_TOLERANCE, 0.5))
    }
}

impl Scored for ScoredMatrix<'_> {
    fn top(&self) -> &[Candidate] {
        &self.top
    }

    fn spanner(&mut self, reweighting: Option<&Reweighting>, _random: &mut Random) -> Result<Vec<Candidate>> {
        let ((columns, tolerance), count) = (self.columns(), self.eligible.len());
        let mut tableau = Tableau::vacant(columns.len() / count, count);
        let guess = Weights::new(reweighting, tableau.slots().min(count));
        let entries: Vec<_> = self.eligible.iter().map(|&action| (action, guess.of(action.score))).collect();
        tableau.extend(&entries, &columns);
        tableau.fill(tolerance);
        let weights = Weights::new(reweighting, tableau.rank());
        tableau.reweigh(|entry| weights.of(entry.score));
        tableau.tighten(LIMIT, LIMIT);
        Ok(tableau.members())
    }

    fn cover(&mut self, _: usize, random: &mut Random) -> Result<Cover> {
        let is_member = |each: &&Candidate| self.members.as_ref().is_some_and(|members| members.contains(&each.index));
        let members: Vec<Candidate> = self.eligible.iter().filter(is_member).copied().collect();
        let members = match (self.ids, self.eligible.len()) {
            _ if !members.is_empty() => members,
            // Another system has picked these, so each is worth a little traffic, and a sample keeps the record short.
            (Some(_), count) => {
                let sample = rand::seq::index::sample(random, count, SAMPLED.min(count));
                sample.into_iter().map(|at| self.eligible[at]).collect()
            }
            (None, count) if count <= few(self.dim) => self.all(),
            (None, _) => self.spanner(None, random)?,
        };
        Ok(Cover { members, is_relaxed: false })
    }

    fn take_scores(&mut self, scored: &mut dyn Iterator<Item = Candidate>) {
        self.top = scored.collect();
        self.eligible.clone_from(&self.top);
    }

    fn list(&self) -> Option<&dyn Listed> {
        Some(self)
    }

    fn action(&self, row: u32) -> Action {
        self.ids.map_or(Action::Int(row.into()), |ids| ids[row as usize].clone())
    }

    fn embedding(&self, row: u32) -> &[f32] {
        self.rows[row as usize]
    }
}

impl Listed for ScoredMatrix<'_> {
    fn count(&self) -> usize {
        self.eligible.len()
    }

    fn nth(&self, position: usize) -> Candidate {
        self.eligible[position]
    }

    fn all(&self) -> Vec<Candidate> {
        self.eligible.clone()
    }
}
