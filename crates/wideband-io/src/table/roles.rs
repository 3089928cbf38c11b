//! Which of a table's columns is the id, and which make up a vector.

use super::{Column, Content, Hint, Row, Table, cell, names};
use crate::ReadOptions;
use crate::error::{Fallible, require};
use std::collections::HashMap;
use wideband::schema::Spelling;

/// Columns that hold a vector as it is.
pub(crate) enum Dense {
    Cell(usize),
    Columns(Vec<usize>),
}

impl Dense {
    pub fn columns(&self) -> &[usize] {
        match self {
            Self::Cell(column) => std::slice::from_ref(column),
            Self::Columns(columns) => columns,
        }
    }

    pub fn extend(&self, table: &Table, row: &Row, out: &mut Vec<f32>) -> Fallible<()> {
        match self {
            Self::Cell(column) => table.blame(*column, cell::extend_vector(&row.cells[*column], out)),
            Self::Columns(columns) => columns.iter().try_for_each(|&column| {
                table.blame(column, cell::to_f32(&row.cells[column])).map(|value| out.push(value))
            }),
        }
    }
}

impl Table {
    pub fn having(&self, among: &[usize], content: Content) -> Vec<usize> {
        among.iter().copied().filter(|&column| self.columns[column].content == content).collect()
    }

    pub fn is_index(&self, column: usize) -> bool {
        let name = &self.columns[column].name;
        self.has_header && (names::is_index(name) || column == 0 && name.is_empty())
    }

    /// Ids, row labels and times, which are features only if a flag says so.
    pub fn is_bookkeeping(&self, column: usize) -> bool {
        let name = &self.columns[column].name;
        let scalar = !matches!(self.columns[column].content, Content::Vector | Content::Object);
        scalar && (self.is_index(column) || names::is_id(name) || self.is_time(column))
    }

    pub fn is_time(&self, column: usize) -> bool {
        self.columns[column].hint == Hint::Time || names::is_time(&self.columns[column].name)
    }

    /// Whether the model has, or in format 1 would have had, as a feature a column that has another role.
    pub fn was_feature(&self, column: usize, options: &ReadOptions) -> bool {
        let (name, schema) = (&self.columns[column].name, &options.schema);
        schema.knows(name) || schema.spelling() == Spelling::Original && !names::is_id(name)
    }

    /// The column that says whom each row is for. One that is empty, or a feature of the model, gives way to the next.
    pub fn user_column(&self, options: &ReadOptions) -> Fallible<Option<usize>> {
        let holds_ids = |column: usize| {
            let Column { name, content, .. } = &self.columns[column];
            matches!(content, Content::Number | Content::Text) && (names::is_user(name) || !options.schema.knows(name))
        };
        let is_empty = |column: usize| self.columns[column].content == Content::Empty;
        let usual = || self.first_named(&names::USERS, holds_ids).or(self.first_named(&names::USERS[..2], is_empty));
        self.flagged_or("user", &options.user_column, || Ok(usual()))
    }

    pub fn is_unique(&self, column: usize) -> bool {
        self.distinct(column) == self.sample().count()
    }

    fn holds_integers(&self, column: usize) -> bool {
        self.sample().all(|row| row.cells[column].is_i64())
    }

    /// Whether a column that has no telling name holds what ids look like: a different integer in each row, beside
    /// fractions or counting upwards.
    pub fn looks_like_ids(&self, column: usize, features: &[usize]) -> bool {
        if features.len() < 2 || !self.holds_integers(column) || !self.is_unique(column) {
            return false;
        }
        let values: Vec<i64> = self.sample().filter_map(|row| row.cells[column].as_i64()).collect();
        let counts = values.len() > 2 && values.windows(2).all(|pair| pair[0].checked_add(1) == Some(pair[1]));
        let long_odds = values.len() >= 20 && values.iter().all(|&value| value >= 0) && values.iter().any(|&v| v > 255);
        let beside_fractions = || features.iter().any(|&other| !self.holds_integers(other));
        let plausible = values.iter().all(|&value| value >= 0) && values.iter().any(|&value| value > 1);
        counts || plausible && (long_odds || beside_fractions())
    }

    /// The one column of vectors among `columns`, or else their numbered series of numbers, such as `e0, e1, ...`.
    pub fn dense(&self, columns: &[usize], flag: &str) -> Fallible<Option<Dense>> {
        let mut vectors = self.having(columns, Content::Vector);
        if vectors.len() > 1 {
            let listed = self.list(&vectors);
            vectors.retain(|&column| names::is_vector(&self.columns[column].name));
            require!(vectors.len() == 1, "several columns hold vectors: {listed}; pick one with {flag}");
        }
        if let [column] = vectors[..] {
            return Ok(Some(Dense::Cell(column)));
        }
        let mut stems: HashMap<&str, Vec<(u64, usize)>> = HashMap::new();
        for &column in columns {
            if let Some((stem, number)) = names::numbered(&self.columns[column].key) {
                stems.entry(stem).or_default().push((number, column));
            }
        }
        let numeric =
            |&(_, column): &(u64, usize)| matches!(self.columns[column].content, Content::Number | Content::Empty);
        let mut series: Vec<_> =
            stems.into_iter().filter(|(_, run)| run.len() > 1 && run.iter().all(numeric)).collect();
        // Some exports sort their columns as text: e0, e1, e10, e2.
        series.iter_mut().for_each(|(_, run)| run.sort_unstable());
        series.sort_unstable_by_key(|(_, run)| run[0].1);
        for pair in series.iter().flat_map(|(_, run)| run.windows(2)) {
            require!(pair[0].0 != pair[1].0, "there are two columns {}", self.list(&[pair[0].1]));
        }
        let columns: Vec<usize> = series.into_iter().flat_map(|(_, run)| run).map(|(_, column)| column).collect();
        Ok((!columns.is_empty()).then_some(Dense::Columns(columns)))
    }

    /// The column that names each row. `features` are the columns that a flag has claimed.
    pub fn id_column(&mut self, options: &ReadOptions, features: &[usize]) -> Fallible<Option<usize>> {
        if let Some(name) = &options.id_column {
            return if names::is_none(name) { Ok(None) } else { self.find("--id-column", name).map(Some) };
        }
        let mut free = self.all();
        free.retain(|c| !features.contains(c) && matches!(self.columns[*c].content, Content::Number | Content::Text));
        let among = |test: &dyn Fn(usize) -> bool| free.iter().copied().filter(|&c| test(c)).collect::<Vec<_>>();
        let text = |column: usize| self.columns[column].content == Content::Text;
        let own = |name: &&str| free.iter().copied().find(|&column| self.columns[column].key == *name);
        if let Some(column) = names::OWN_IDS.iter().find_map(own) {
            return Ok(Some(column));
        }
        if let [index] = among(&|column| self.columns[column].hint == Hint::Index && !self.is_index(column))[..] {
            return Ok(Some(index));
        }
        let named = among(&|column| names::is_id(&self.columns[column].name));
        let unique: Vec<usize> = named.iter().copied().filter(|&column| self.is_unique(column)).collect();
        require!(unique.len() < 2, "the ids could be {}; pick one with --id-column", self.list(&unique));
        let labels = among(&|column| text(column) && (self.is_index(column) || !self.has_header && column == 0));
        if let Some(&column) = unique.first().or(named.first().filter(|&&column| column == 0)).or(labels.first()) {
            return Ok(Some(column));
        }
        let texts = among(&|column| text(column) && !self.is_bookkeeping(column) && self.is_unique(column));
        // Integers before the text are as likely the ids as titles are. Beside a vector they are no feature.
        let is_leading_id =
            |&first: &usize| free.contains(&0) && first > 0 && self.holds_integers(0) && self.is_unique(0);
        if let Some(&first) = texts.first().filter(|first| is_leading_id(first) && !self.is_index(0)) {
            let doubt = format!("the ids could be {}", self.list(&[0, first]));
            if self.has_header {
                let warning = format!("{doubt}, and are taken from the second; see --id-column");
                self.description().warn(warning);
                return Ok(Some(first));
            }
            require!(!self.having(&self.all(), Content::Vector).is_empty(), "{doubt}; pick one with --id-column");
            return Ok(Some(0));
        }
        if texts.len() > 1 {
            let warning = format!("ids are taken from {}; another column needs --id-column", self.list(&texts[..1]));
            self.description().warn(warning);
        }
        Ok(texts.first().copied())
    }
}
