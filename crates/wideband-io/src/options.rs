use crate::error::{Place, at};
use crate::table::Structs;
use crate::{Data, limits};
use serde::{Deserialize, Serialize};
use std::time::{Duration, Instant};
use std::{path::Path, sync::Arc};
use wideband::schema::{Schema, Spelling};
use wideband::{Action, Bandit, Catalog, Error, Result};

/// The length that named features are hashed to when no model sets one.
pub const DEFAULT_HASHED_DIM: usize = 64;

/// Settles what a file leaves open. The default works everything out from the file.
///
/// A column is named in any letter case, or by its position from 1. In lists of columns, `*` matches any text.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ReadOptions {
    /// The text encoding, as a WHATWG label such as `windows-1250`.
    pub encoding: Option<String>,
    /// What separates a table's cells.
    pub delimiter: Option<char>,
    /// The decimal mark: `.` or `,`.
    pub decimal: Option<char>,
    /// The line that holds a table's header, or 0 if there is none.
    pub header_line: Option<u64>,
    /// Which array of an .npz or safetensors file to read.
    pub array: Option<String>,
    /// The column or array of ids, or `none`.
    pub id_column: Option<String>,
    /// The columns that make up an embedding, or `none`.
    pub embedding_columns: Vec<String>,
    /// The columns or arrays that are a catalog's attributes.
    pub attribute_columns: Vec<String>,
    /// Map a plain `f32` array instead of copying it. The file must then not change while it is in use.
    pub memory_map: bool,
    /// The columns that make up a context, or `none`.
    pub context_columns: Vec<String>,
    /// Columns whose values are categories, although they look like numbers.
    pub category_columns: Vec<String>,
    /// A log's column of shown actions.
    #[serde(alias = "item_column")]
    pub action_column: Option<String>,
    /// A log's column of rewards.
    pub reward_column: Option<String>,
    /// A log's column of probabilities.
    pub probability_column: Option<String>,
    /// The column of users, or `none`.
    pub user_column: Option<String>,
    /// The column of the events' times, or `none`.
    pub time_column: Option<String>,
    /// The column of the shown actions' slots, or `none`.
    pub slot_column: Option<String>,
    /// The column that says how many events each row stands for, or `none`.
    pub weight_column: Option<String>,
    /// The column of the events' own ids, or `none`.
    pub event_id_column: Option<String>,
    /// The column of an A/B test's groups, or `none`.
    pub group_column: Option<String>,
    /// The group that the other is compared with.
    #[serde(deserialize_with = "group_name")]
    pub baseline: Option<String>,
    /// The other group, if there are more than two.
    #[serde(deserialize_with = "group_name")]
    pub treatment: Option<String>,
    /// The column of the share that the baseline had when each row was assigned, or `none`.
    pub share_column: Option<String>,
    /// The column that says whether a row is a view or a click, or `none`.
    pub event_column: Option<String>,
    /// The events that are views.
    pub view_events: Vec<String>,
    /// The events that are clicks.
    pub click_events: Vec<String>,
    /// A table of clicks, for a log that has only the views.
    pub clicks: Option<Data>,
    /// The column of an id that a view and its click share, or `none`.
    pub impression_column: Option<String>,
    /// How many seconds after its view a click may come. The default is a day.
    pub click_window: Option<f64>,
    /// The number of the top slot in a log's column of slots. The default is 0 if that occurs, and otherwise 1.
    pub first_slot: Option<usize>,
    /// Learn a log's events in the order of the file, even if it is sorted by something other than time.
    pub keep_order: bool,
    /// Skip and count bad rows instead of stopping at the first.
    pub skip_bad_rows: bool,
    /// The length of the vector that named or sparse features are hashed to, and that other contexts must have.
    pub context_dim: Option<usize>,
    /// The length of the vector that the features of an event's own actions are hashed to.
    pub action_dim: Option<usize>,
    /// The type of the catalog's ids. A table cannot tell `7` from `"7"`, so its actions are read as this.
    #[serde(skip)]
    pub id_type: Option<IdType>,
    /// Whether a line of JSON stands for a row of a table.
    pub is_row: bool,
    /// What the model remembers of how its contexts were made.
    #[serde(skip)]
    pub schema: Arc<Schema>,
    /// Called a few times a second while a log is read. Its error ends the work, and leaves a model as it was.
    #[serde(skip)]
    pub check_interrupt: Option<fn() -> Result<()>>,
}

/// Groups may be named by numbers or booleans too.
fn group_name<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    Ok(Option::deserialize(deserializer)?.map(|name| crate::table::cell::text(&name).into_owned()))
}

impl ReadOptions {
    /// Fits contexts, actions and ids to a model.
    pub fn for_bandit(self, bandit: &Bandit) -> Self {
        let id_type = bandit.action_count().map(|_| if bandit.has_string_ids() { IdType::Text } else { IdType::Int });
        let context_dim = Some(bandit.context_dim()).filter(|&dim| dim > 0);
        Self { context_dim, action_dim: Some(bandit.dim()), id_type, schema: bandit.schema().clone(), ..self }
    }

    /// Fits ids to a catalog.
    pub fn for_catalog(self, catalog: &Catalog) -> Self {
        Self { id_type: Some(catalog.ids().and_then(<[_]>::first).map_or(IdType::Int, IdType::of)), ..self }
    }

    /// What a long loop calls in each turn, so that it can be interrupted.
    pub(crate) fn poller(&self) -> Box<dyn FnMut() -> Result<()> + Send> {
        const PAUSE: Duration = Duration::from_millis(100);
        let (Some(check), mut last) = (self.check_interrupt, Instant::now()) else { return Box::new(|| Ok(())) };
        Box::new(move || {
            if last.elapsed() < PAUSE {
                return Ok(());
            }
            last = Instant::now();
            check()
        })
    }

    /// For a job that reads the log, and so its clicks, more than once.
    pub(crate) fn repeatable(&self) -> Result<Self> {
        Ok(Self { clicks: self.clicks.clone().map(Data::repeatable).transpose()?, ..self.clone() })
    }

    /// The flags that only a table can obey.
    pub(crate) fn table_columns(&self) -> impl Iterator<Item = &String> {
        let of_logs = [&self.action_column, &self.reward_column, &self.probability_column];
        let of_events = [&self.slot_column, &self.weight_column, &self.event_id_column, &self.event_column];
        let of_tests = [&self.group_column, &self.share_column, &self.impression_column];
        of_logs.into_iter().chain(of_events).chain(of_tests).flatten()
    }

    pub(crate) fn check(&self) -> Result<()> {
        let invalid = |cause: String| Err(Error::Invalid(cause));
        if self.decimal.is_some_and(|mark| mark != '.' && mark != ',') {
            return invalid("--decimal must be . or ,".into());
        }
        if self.click_window.is_some_and(|seconds| seconds.is_nan() || seconds < 0.0) {
            return invalid("--click-window must not be negative".into());
        }
        if self.delimiter.is_some_and(|mark| !mark.is_ascii() || mark.is_alphanumeric() || "\"\r\n".contains(mark)) {
            return invalid("--delimiter must be an ASCII punctuation mark, a space or a tab".into());
        }
        match [self.context_dim, self.action_dim].iter().flatten().find(|dim| !(1..=limits::DIMENSION).contains(dim)) {
            Some(dim) => invalid(format!("a dimension must lie between 1 and {}, not {dim}", limits::DIMENSION)),
            None => Ok(()),
        }
    }

    /// For a log or contexts. Fields are columns if a flag names one, or if the model was trained that way.
    pub(crate) fn structs(&self) -> Structs {
        let single = [&self.id_column, &self.user_column, &self.time_column].into_iter().flatten();
        let mut named = single.chain(self.table_columns()).chain(&self.context_columns).chain(&self.category_columns);
        let is_flat = self.schema.spelling() == Spelling::Original || named.any(|name| name.contains('.'));
        if is_flat { Structs::Flattened } else { Structs::Whole }
    }

    pub(crate) fn hashed_action_dim(&self) -> usize {
        self.action_dim.unwrap_or(DEFAULT_HASHED_DIM)
    }
}

/// A catalog's ids are all of one type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IdType {
    /// Integers, or row numbers.
    Int,
    /// Strings.
    Text,
}

impl IdType {
    /// The type of one id.
    pub fn of(id: &Action) -> Self {
        if matches!(id, Action::Text(_)) { Self::Text } else { Self::Int }
    }
}

/// How a file was understood.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Description {
    /// The format, such as `npy` or `csv`.
    pub format: String,
    /// What was found and how it is used, one fact each, for `inspect`.
    pub notes: Vec<String>,
    /// Those of the notes that say which column took which role, and which went unused. Every command prints these.
    #[serde(skip)]
    pub columns: Vec<String>,
    /// Choices that the user may not expect. Every command prints these.
    pub warnings: Vec<String>,
    /// How many bad rows were skipped.
    pub skipped_rows: u64,
}

impl Description {
    pub(crate) fn say_of_columns(&mut self, note: String) {
        if !note.is_empty() {
            self.columns.push(note.clone());
            self.notes.push(note);
        }
    }

    /// Adds a warning, once. Their number is bounded, because a streamed file can raise one on every line.
    pub(crate) fn warn(&mut self, warning: impl AsRef<str>) {
        let warning = warning.as_ref();
        if self.warnings.len() < 20 && !self.warnings.iter().any(|known| known == warning) {
            self.warnings.push(warning.to_owned());
        }
    }

    /// Counts a bad row if `skip` is set, and makes it an error otherwise.
    pub(crate) fn bad_row(&mut self, skip: bool, path: &Path, place: Place, cause: &str) -> Result<()> {
        if !skip {
            return Err(at(path, place, cause));
        }
        self.skipped_rows += 1;
        if self.skipped_rows <= 3 {
            self.warn(format!("skipped {place}: {cause}"));
        }
        Ok(())
    }
}
