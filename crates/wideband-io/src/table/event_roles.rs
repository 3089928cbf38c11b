//! The roles that columns have in any table of events: a log, an A/B test, or who liked what.

use super::{Content, Row, Table, cell, names, time};
use crate::ReadOptions;
use crate::error::{Fallible, require};
use serde_json::Value;

/// A role's usual names. One from the first list wins over one from the second.
pub(crate) type Names = [&'static [&'static str]; 2];

pub(crate) const ACTION: Names =
    [&["action", "actions", "action_id"], &["item_id", "item", "product_id", "sku", "arm"]];
pub(crate) const REWARD: Names = [&["reward", "rewards"], &["click", "clicked"]];
pub(crate) const PROBABILITY: Names =
    [&["probability", "probabilities"], &["propensity_score", "propensity", "pscore", "prob", "action_prob"]];
/// These are rewards only if they hold numbers, and no other column is.
const OUTCOMES: [&str; 10] = [
    "label",
    "response",
    "event_value",
    "is_click",
    "is_clicked",
    "clicks",
    "converted",
    "conversion",
    "is_converted",
    "outcome",
];

impl Table {
    /// `ItemId` and `item_id` are one name.
    pub fn is_among(&self, column: usize, names: &[&str]) -> bool {
        let key = self.columns[column].key.replace('_', "");
        names.iter().any(|name| name.replace('_', "") == key)
    }

    /// The column with the earliest of these names that passes a test.
    pub fn first_named(&self, names: &[&str], fits: impl Fn(usize) -> bool) -> Option<usize> {
        names.iter().find_map(|name| (0..self.columns.len()).find(|&c| self.is_among(c, &[name]) && fits(c)))
    }

    /// The column that a role's flag names, none if it says `none`, and without the flag the usual one.
    pub fn flagged_or(
        &self,
        role: &str,
        given: &Option<String>,
        usual: impl FnOnce() -> Fallible<Option<usize>>,
    ) -> Fallible<Option<usize>> {
        match given {
            Some(name) if names::is_none(name) => Ok(None),
            Some(name) => self.find(&format!("--{role}-column"), name).map(Some),
            None => usual(),
        }
    }

    fn only(&self, role: &str, mut found: Vec<usize>) -> Fallible<Option<usize>> {
        require!(found.len() < 2, "the {role} could be in {}; pick one with --{role}-column", self.list(&found));
        Ok(found.pop())
    }

    /// A column that goes by its name alone. Two that are equally likely are an error.
    pub fn role(&self, role: &str, given: &Option<String>, usual: Names) -> Fallible<Option<usize>> {
        let named = |names: &[&str]| self.all().into_iter().filter(|&c| self.is_among(c, names)).collect::<Vec<_>>();
        let likeliest = || usual.into_iter().map(named).find(|found| !found.is_empty()).unwrap_or_default();
        self.flagged_or(role, given, || self.only(role, likeliest()))
    }

    /// A column that goes by its name, if it is free and its values fit.
    pub fn role_holding(
        &self,
        (role, given): (&str, &Option<String>),
        usual: &[&str],
        taken: &[Option<usize>],
        test: impl Fn(&Value) -> bool,
    ) -> Fallible<Option<usize>> {
        let fits = |c: usize| !taken.contains(&Some(c)) && self.mostly(c, |value| items(value).iter().all(&test));
        let found = self.flagged_or(role, given, || Ok(self.first_named(usual, fits)))?;
        if let Some(column) = found.filter(|&column| taken.contains(&Some(column))) {
            return Err(format!("--{role}-column: {} has another role already", self.list(&[column])));
        }
        Ok(found)
    }

    pub fn missing(&self, role: &str, flag: &str) -> String {
        format!("no column holds the {role}; name one of {} with --{flag}-column", self.list(&self.all()))
    }

    pub fn reward_column(&self, options: &ReadOptions, usual: Names) -> Fallible<Option<usize>> {
        let found = self.role("reward", &options.reward_column, usual)?;
        if found.is_some() || options.reward_column.is_some() {
            return Ok(found);
        }
        let is_outcome = |&c: &usize| self.is_among(c, &OUTCOMES) && self.mostly(c, |value| reward(value).is_ok());
        self.only("reward", self.all().into_iter().filter(is_outcome).collect())
    }

    pub fn time_column(&self, options: &ReadOptions, taken: &[Option<usize>]) -> Fallible<Option<usize>> {
        let role = ("time", &options.time_column);
        let found = self.role_holding(role, &names::event_times(), taken, |value| time::seconds(value).is_some())?;
        let is_unread = |&column: &usize| {
            self.columns[column].content != Content::Empty && !self.mostly(column, |value| time::order(value).is_some())
        };
        match found.filter(is_unread) {
            Some(column) => Err(format!("--time-column: {} holds no times; {}", self.list(&[column]), time::FORMS)),
            None => Ok(found),
        }
    }

    /// Warns of a column that is named as the times, and could not be read as them.
    pub fn warn_of_unread_times(&mut self, time: Option<usize>, options: &ReadOptions) {
        let as_context = self.find_all("--context-columns", &options.context_columns).unwrap_or_default();
        let is_unread = |column: usize| !as_context.contains(&column) && self.values(column).next().is_some();
        let unread = self.first_named(&names::event_times(), is_unread);
        if let Some(column) = unread.filter(|_| time.is_none() && options.time_column.is_none()) {
            let warning =
                format!("{} is not used as the events' times; for that, {}", self.list(&[column]), time::FORMS);
            self.description().warn(warning);
        }
    }

    pub fn slot_column(&self, options: &ReadOptions, taken: &[Option<usize>]) -> Fallible<Option<usize>> {
        let role = ("slot", &options.slot_column);
        self.role_holding(role, &["position", "slot", "slots"], taken, |value| slot(value).is_ok())
    }

    /// A column that `--context-columns` names is a feature, such as a product's weight.
    pub fn weight_column(&mut self, options: &ReadOptions, taken: &[Option<usize>]) -> Fallible<Option<usize>> {
        let as_context = self.find_all("--context-columns", &options.context_columns).unwrap_or_default();
        let role = ("weight", &options.weight_column);
        let found = self.role_holding(role, &["sample_weight", "weight"], taken, Value::is_number)?;
        if options.weight_column.is_some() {
            return Ok(found);
        }
        let found = found.filter(|column| !as_context.contains(column));
        if let Some(name) = found.map(|column| self.list(&[column])) {
            self.description().warn(format!(
                "each row stands for as many events as {name} says; if that is a feature, see --context-columns and \
                 --weight-column"
            ));
        }
        Ok(found)
    }

    /// The column that names each event. In a log, `--id-column` may be meant for the catalog beside it.
    pub fn event_id_column(&self, options: &ReadOptions, taken: &[Option<usize>]) -> Fallible<Option<usize>> {
        let usual = ["id", "event_id", "decision_id"];
        let usual = || Ok(self.first_named(&usual, |column| !taken.contains(&Some(column))));
        self.flagged_or("event-id", &options.event_id_column, usual)
    }

    /// An event's rewards, of which an empty one is not known yet.
    pub fn rewards(&self, row: &Row, column: usize) -> Fallible<Vec<Option<f64>>> {
        let known = |value| if cell::is_missing(value) { Ok(None) } else { reward(value).map(Some) };
        self.blame(column, items(&row.cells[column]).iter().map(known).collect())
    }
}

/// A cell holds one value, or a list of them for a slate.
pub(crate) fn items(value: &Value) -> &[Value] {
    match value {
        Value::Array(items) => items,
        Value::Null => &[],
        single => std::slice::from_ref(single),
    }
}

/// The column, unless the row has a gap there.
pub(crate) fn filled(row: &Row, column: Option<usize>) -> Option<usize> {
    column.filter(|&column| !cell::is_missing_or_nan(&row.cells[column]))
}

pub(crate) fn slot(value: &Value) -> Fallible<usize> {
    let number = cell::to_f64(value)?;
    require!(number.fract() == 0.0 && (0.0..1e6).contains(&number), "{number} is not the number of a slot");
    Ok(number as usize)
}

pub(crate) fn flag(value: &Value) -> Fallible<bool> {
    match cell::text(value).to_lowercase().as_str() {
        "true" | "t" | "yes" | "1" | "1.0" => Ok(true),
        "false" | "f" | "no" | "0" | "0.0" => Ok(false),
        _ => Err(format!("{} is neither true nor false", cell::show(value))),
    }
}

/// A number, or a boolean as databases and spreadsheets write one.
pub(crate) fn reward(value: &Value) -> Fallible<f64> {
    cell::to_f64(value).or_else(|cause| flag(value).map(f64::from).map_err(|_| cause))
}
