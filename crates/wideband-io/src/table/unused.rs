//! Says which column took which role, and warns of a column that missed the role that its values suggest.

use super::{Content, Table, cell, event_roles, names, time};
use serde_json::Value;
use std::collections::HashMap;

/// A role that no column took and no flag declined.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Vacancy {
    Time,
    Slot,
    /// With the column of an A/B test's groups, which a user does not change.
    User(Option<usize>),
    Reward,
}

/// Fewer values than this are more likely categories than users.
const FEWEST_USERS: usize = 10;
/// Counts since 1970 that fall between 2001 and 2096.
const LIKELY_SECONDS: std::ops::Range<f64> = 1e9..4e9;

impl Table {
    /// Notes each role's column, in one line.
    pub fn say_roles(&mut self, roles: &[(&str, Option<usize>)]) {
        let said = roles.iter().filter_map(|(role, column)| Some(format!("{role} from {}", self.list(&[(*column)?]))));
        let said = said.collect::<Vec<_>>().join(", ");
        self.description().say_of_columns(said);
    }

    /// Notes the columns that play no part.
    pub fn say_unused(&mut self, unused: &[usize]) {
        if !unused.is_empty() {
            let said = format!("unused: {}", self.list(unused));
            self.description().say_of_columns(said);
        }
    }

    /// Warns of those among `unused`, and among the `features` that no flag chose, that could fill a vacancy.
    pub fn suspect(&mut self, vacancies: &[Option<Vacancy>], unused: &[usize], features: &[usize]) {
        let mut open: Vec<usize> = unused.iter().chain(features).copied().collect();
        open.retain(|&column| matches!(self.columns[column].content, Content::Number | Content::Text));
        for &vacancy in vacancies.iter().flatten() {
            let fits = |&column: &usize| match vacancy {
                Vacancy::Time => self.looks_like_times(column),
                Vacancy::Slot => self.looks_like_slots(column, features.contains(&column)),
                Vacancy::User(groups) => self.looks_like_users(column, features.contains(&column), groups),
                Vacancy::Reward => self.looks_like_rewards(column),
            };
            let found: Vec<usize> = open.extract_if(.., |column| fits(column)).collect();
            let (role, without) = match vacancy {
                Vacancy::Time => ("time", "the rows are taken in the order of the file"),
                Vacancy::Slot => ("slot", "an item is blamed for a poor place on the page"),
                Vacancy::User(_) => ("user", "each row counts as another person, and an interval is too narrow"),
                Vacancy::Reward => ("reward", "every row counts as a like"),
            };
            if !found.is_empty() {
                let listed = self.list(&found);
                self.description().warn(format!(
                    "{listed} could be the {role}, but is not used as that, so {without}; pass --{role}-column with its \
                     name, or with none"
                ));
            }
        }
    }

    fn has_word(&self, column: usize, words: &[&str]) -> bool {
        self.columns[column].key.split(['_', '.']).any(|word| words.contains(&word))
    }

    fn looks_like_times(&self, column: usize) -> bool {
        let is_time = |value: &Value| {
            time::seconds(value)
                .is_some_and(|seconds| cell::to_f64(value).is_err() || LIKELY_SECONDS.contains(&seconds))
        };
        !names::is_id(&self.columns[column].name) && self.distinct(column) > 1 && self.mostly(column, is_time)
    }

    /// Small whole numbers from 0 or 1 that recur. Many features are such too, so a feature needs a telling name.
    fn looks_like_slots(&self, column: usize, is_feature: bool) -> bool {
        let is_named = self.has_word(column, &["rank", "pos", "position", "slot", "index", "idx"]);
        let slots: Result<Vec<usize>, _> = self.values(column).map(event_roles::slot).collect();
        let slots = slots.unwrap_or_default();
        let (Some(&first), Some(&last)) = (slots.iter().min(), slots.iter().max()) else { return false };
        let (distinct, is_id) = (self.distinct(column), names::is_id(&self.columns[column].name));
        let is_dense = first <= 1 && first < last && 2 * distinct > last - first && 3 * distinct <= 2 * slots.len();
        is_dense && (is_named || !is_feature && !is_id && last > 1)
    }

    /// Many integers or codes, which do not count the rows.
    fn looks_like_users(&self, column: usize, is_feature: bool, groups: Option<usize>) -> bool {
        let is_code = |value: &Value| {
            value
                .as_str()
                .is_some_and(|text| !text.contains(' ') && text.contains(|c: char| c.is_ascii_digit() || c == '@'))
        };
        let (name, distinct) = (&self.columns[column].name, self.distinct(column));
        let is_named = names::PEOPLE.iter().any(|word| self.columns[column].key.contains(word));
        let is_other = names::is_event_id(name) || self.is_index(column) || self.is_time(column);
        let holds_ids = self.mostly(column, |value| is_code(value) || !is_feature && value.is_i64());
        let is_likely = match is_feature {
            true => holds_ids && distinct >= FEWEST_USERS.max(self.sample().count() / 4),
            false => is_named && names::is_id(name) || holds_ids && distinct >= FEWEST_USERS,
        };
        let counts_rows = || self.is_unique(column) && self.values(column).map(Value::as_i64).is_sorted() && !is_named;
        let is_row_number = self.columns[column].content == Content::Number && counts_rows();
        is_likely && !is_other && !is_row_number && groups.is_none_or(|groups| self.settles(column, groups))
    }

    /// Whether nearly all rows that repeat a value of `column` repeat that of `other` too.
    fn settles(&self, column: usize, other: usize) -> bool {
        let (mut firsts, mut repeats, mut changes) = (HashMap::new(), 0, 0);
        for row in self.sample().filter(|row| !cell::is_missing(&row.cells[column])) {
            if let Some(earlier) = firsts.insert(row.text(column), row.text(other)) {
                (repeats, changes) = (repeats + 1, changes + usize::from(earlier != row.text(other)));
            }
        }
        20 * changes <= repeats
    }

    fn looks_like_rewards(&self, column: usize) -> bool {
        let is_number = |value: &Value| event_roles::reward(value).is_ok();
        !self.is_bookkeeping(column) && self.distinct(column) > 1 && self.mostly(column, is_number)
    }
}
