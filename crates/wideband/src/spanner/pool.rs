//! Spanners that are built once per catalog and kept valid as it changes.

use super::LIMIT;
use super::build::{Builder, unweighted};
use super::levels::{Levels, level};
use super::span::{Place, Span};
use super::substitutes;
use crate::Progress;
use crate::kernel::dense::{Real, add_scaled, matvec64};
use crate::linalg::map_range;
use crate::random::{Purpose, Random, stream};
use crate::search::table::Table;
use rand::{Rng, seq::index::sample};
use rand_distr::StandardNormal;

/// The bound on a pool member's coefficients. The slack up to C is what lets most rows go unchecked.
const TIGHT: f64 = 1.2;
/// The same for long embeddings, where each further pass over the catalog is dear, and the width from which it holds.
const LOOSE: (f64, usize) = (1.8, 192);
const MOST_MEMBERS: usize = 32;
/// The multiply-adds that one pass for every member may take together.
const BUDGET: usize = 1 << 35;

/// A pass over the catalog of fewer multiply-adds than this holds up nothing.
const QUICK_PASS: usize = if cfg!(test) { 1 << 14 } else { 1 << 22 };

/// The changes between the building of two members that a compaction left out.
const CHANGES_PER_MEMBER: usize = 64;

/// What a policy needs prepared.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Need {
    /// One C-spanner.
    Single,
    /// Many tight spanners, so that exploration does not always play the same few actions.
    Varied,
}

/// One spanner, with what is needed to adapt it quickly.
#[derive(Clone)]
pub(crate) struct Member {
    pub rows: Vec<u32>,
    /// Takes a lifted row to its coefficients.
    pub inverse: Vec<f64>,
    /// By position, the level of each row's largest coefficient.
    pub levels: Levels,
}

#[derive(Clone)]
pub(crate) struct Pool {
    pub need: Need,
    pub span: Span,
    pub members: Vec<Member>,
    /// For each slot of the first member, the rows that can best stand in for it.
    pub substitutes: Vec<Vec<u32>>,
    /// How many members are still to be built after a compaction, and the count of changes at which the next is.
    pub pending: (usize, usize),
}

/// What becomes of the slots of members that were removed from the catalog.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Vacancies {
    Refill,
    /// Where refilling would take long, decisions use substitutes until the catalog is next compacted.
    Substitute,
}

impl Pool {
    pub fn new(table: &Table, need: Need, intercept: bool, progress: &Progress) -> Self {
        Self::warm(table, need, intercept, &[], MOST_MEMBERS, progress)
    }

    /// The pool for a table that was compacted. Where its members would take long, it has only the first, and the
    /// following changes bring the others one by one.
    pub fn renewed(&self, table: &Table, starts: &[Vec<u32>]) -> Self {
        let most = if self.is_slow(table) { 1 } else { MOST_MEMBERS };
        Self::warm(table, self.need, self.span.intercept, starts, most, &Progress::default())
    }

    pub fn is_due_to_grow(&self, changes: usize) -> bool {
        self.pending.0 > 0 && changes >= self.pending.1
    }

    pub fn grow(&mut self, table: &Table) {
        let (rows, index) = (table.distinct(table.alive()), self.members.len());
        let member = Member::new(table, &self.span, &rows, self.need, index, &[], &Progress::default());
        self.members.extend((member.rows.len() == self.span.rank()).then_some(member));
        self.pending = (self.pending.0 - 1, self.pending.1 + CHANGES_PER_MEMBER);
    }

    /// Member `i` starts from the rows of `starts[i]`, where there is one.
    fn warm(table: &Table, need: Need, intercept: bool, starts: &[Vec<u32>], most: usize, progress: &Progress) -> Self {
        let rows = table.distinct(table.alive());
        let span = Span::new(table, &rows, intercept);
        // A swap in the working set costs about as much as twenty rows of a blocked product.
        let cost = (1 + rows.len() + 20 * rows.len().min(4 * span.width)) * span.width.pow(2);
        let wanted = if need == Need::Varied { (BUDGET / cost).clamp(1, MOST_MEMBERS) } else { 1 };
        let (count, silent) = (wanted.min(most), Progress::default());
        let member = |index: usize| {
            let start = starts.get(index).map_or(&[][..], Vec::as_slice);
            let member =
                Member::new(table, &span, &rows, need, index, start, if count == 1 { progress } else { &silent });
            progress.report("spanners", index + 1, count);
            member
        };
        // A long list is already shared between threads, pass by pass.
        let members = map_range(count, if cost < 1 << 27 { cost * count } else { 0 }, member);
        let mut pool =
            Self { need, span, members, substitutes: Vec::new(), pending: (wanted - count, CHANGES_PER_MEMBER) };
        pool.prepare_substitutes(table, &rows);
        pool
    }

    /// `rows` are the table's distinct ones.
    pub fn prepare_substitutes(&mut self, table: &Table, rows: &[u32]) {
        if self.need == Need::Varied {
            self.substitutes = substitutes::prepare(table, &self.members[0], rows);
        }
    }

    /// Whether removed rows can be left among the members.
    pub fn bears(&self, table: &Table, vacancies: Vacancies) -> bool {
        vacancies == Vacancies::Substitute && self.is_slow(table) && self.span.is_full()
    }

    fn is_slow(&self, table: &Table) -> bool {
        table.rows() * self.span.width.pow(2) > QUICK_PASS
    }

    /// Picks a member. That happens before the reward is known, so probabilities given the member are the ones to log.
    pub fn draw(&self, random: &mut Random) -> usize {
        random.random_range(0..self.members.len() as u32) as usize
    }

    /// Takes in rows that were just appended, and lets go of rows that were just removed.
    pub fn update(&mut self, table: &Table, added: &[u32], vacancies: Vacancies) {
        let bears = self.bears(table, vacancies);
        let mut broken: Vec<bool> = self.members.iter().map(|member| !bears && !member.is_alive(table)).collect();
        let mut in_span = true;
        self.members.iter_mut().for_each(|member| member.levels.follow(table));
        for &row in added {
            let lifted = self.span.lifted(table.row(row));
            let place = self.span.admit(&lifted);
            in_span &= !matches!(place, Place::Unclear);
            for (member, broken) in self.members.iter_mut().zip(&mut broken) {
                *broken |= !member.admit(row, table.position(row), &lifted, &place);
            }
        }
        if in_span && !broken.contains(&true) {
            return;
        }
        let (rows, silent) = (table.distinct(table.alive()), Progress::default());
        let survivors =
            |member: &Member| member.rows.iter().copied().filter(|&row| table.alive().contains(row)).collect();
        let starts: Vec<Vec<u32>> = self.members.iter().map(survivors).collect();
        // A removed row may have been so large that it hid other directions.
        let uncovered =
            || !self.span.is_full() && Span::new(table, &rows, self.span.intercept).rank() > self.span.rank();
        let mended = in_span && !uncovered() && {
            let mut broken = (0..starts.len()).filter(|&index| broken[index]);
            broken.all(|index| {
                self.members[index] = Member::new(table, &self.span, &rows, self.need, index, &starts[index], &silent);
                self.members[index].rows.len() == self.span.rank()
            })
        };
        if !mended {
            *self = Self::warm(table, self.need, self.span.intercept, &starts, MOST_MEMBERS, &silent);
        } else if broken[0] {
            self.prepare_substitutes(table, &rows);
        }
    }
}

/// Members that span `rows`, from `start` and a random sample under random weights. `index` picks the randomness.
/// There are fewer than the span's rank if the rows no longer fill it.
pub(crate) fn first_members<'a>(
    table: &'a Table,
    span: &'a Span,
    rows: &[u32],
    index: usize,
    start: &[u32],
) -> Option<Builder<'a>> {
    let mut random = stream(0, Purpose::Pool, index as u64);
    let mut rough = Builder::vacant(table, span);
    let picked = sample(&mut random, rows.len(), rough.batch().min(rows.len()));
    let picked: Vec<u32> = picked.into_iter().map(|at| rows[at]).collect();
    rough.add(start.iter().map(|&row| (unweighted(row).0, 1e3)));
    rough.add(picked.iter().map(|&row| (unweighted(row).0, random.sample::<f64, _>(StandardNormal).exp())));
    rough.complete(|| rows.to_vec(), unweighted);
    (rough.tableau.rank() == span.rank()).then(|| {
        let mut builder = Builder::from_members(table, span, &rough.tableau.members());
        builder.add(picked.iter().map(|&row| unweighted(row)));
        builder
    })
}

impl Member {
    /// Has no rows if `rows` no longer fill the span.
    fn new(
        table: &Table,
        span: &Span,
        rows: &[u32],
        need: Need,
        index: usize,
        start: &[u32],
        progress: &Progress,
    ) -> Self {
        let mut levels = vec![0; table.positions()];
        let Some(mut builder) = first_members(table, span, rows, index, start) else {
            return Self { rows: Vec::new(), inverse: Vec::new(), levels: levels.into() };
        };
        builder.progress = progress.clone();
        let limit = match need {
            Need::Varied if span.width < LOOSE.1 => TIGHT,
            Need::Varied => LOOSE.0,
            Need::Single => LIMIT,
        };
        let peaks = builder.cover(rows, unweighted, limit, target_for(limit, rows.len() <= builder.batch()));
        let mut by_leader = vec![0; table.rows()];
        rows.iter().zip(peaks).for_each(|(&row, peak)| by_leader[table.leader(row) as usize] = level(peak.into()));
        table.alive().iter().for_each(|row| levels[table.position(row)] = by_leader[table.leader(row) as usize]);
        let rows = builder.tableau.members().iter().map(|member| member.index).collect();
        Self { rows, inverse: builder.inverse().into_owned(), levels: levels.into() }
    }

    /// Takes in a new row, and says whether this is still a spanner with valid levels.
    fn admit(&mut self, row: u32, position: usize, lifted: &[f64], place: &Place) -> bool {
        let mut coefficients = vec![0.0; self.rows.len()];
        matvec64(&self.inverse, lifted, &mut coefficients);
        let peak = f64::largest_magnitude(coefficients.iter().copied());
        let Place::Added { coordinate, error } = place else {
            self.levels.set(position, level(peak + 1e-9));
            return peak <= LIMIT;
        };
        // The row becomes a member. Earlier rows have none of its direction, so they keep their coefficients.
        self.inverse
            .chunks_mut(lifted.len())
            .zip(coefficients)
            .for_each(|(old, factor)| add_scaled(old, -factor, coordinate));
        self.inverse.extend_from_slice(coordinate);
        self.rows.push(row);
        self.levels.set(position, level(1.0));
        // They do have its rounding noise. Where that is slight, the margin of the cutoffs covers it.
        let moved = error * peak.max(1.0);
        if moved > 1e-5 {
            self.levels.raise();
        }
        moved < 1e-3
    }

    fn is_alive(&self, table: &Table) -> bool {
        self.rows.iter().all(|&row| table.alive().contains(row))
    }
}

/// What to aim for in the working set, so that the rows outside it likely keep to `limit` too.
pub(crate) fn target_for(limit: f64, has_all_rows: bool) -> f64 {
    if has_all_rows { limit } else { 1.0 + (limit - 1.0).min(1.0) / 3.0 }
}
