//! One view of delimited text, JSON and Arrow: named columns, a sample of rows, and a stream of the rest.

pub(crate) mod batches;
pub(crate) mod cell;
pub(crate) mod clicks;
mod columnar;
pub(crate) mod context;
mod delimited;
mod dialect;
pub(crate) mod event_kinds;
pub(crate) mod event_roles;
pub(crate) mod groups;
pub(crate) mod json;
pub(crate) mod names;
mod parts;
pub(crate) mod roles;
mod split;
pub(crate) mod time;
pub(crate) mod unused;
mod values;

use crate::error::{Fallible, Place, Placed, in_file, quote, require, some_of};
use crate::input::{Container, Input, Typed};
use crate::lines::Lines;
use crate::{Data, Description, IdType, ReadOptions};
use serde_json::Value;
use split::Fields;
use std::collections::{HashSet, VecDeque};
use std::{borrow::Cow, path::PathBuf};
use wideband::schema::Spelling;
use wideband::{Action, Error, Result, User};

/// How many rows are looked at to decide what the columns hold.
pub(crate) const SAMPLE_ROWS: usize = 200;

/// The format of a table that no file holds.
pub(crate) const IN_MEMORY: &str = "table";

#[derive(serde::Serialize, serde::Deserialize)]
pub(crate) struct Row {
    pub cells: Vec<Value>,
    /// The cells as they were written, if the file has no types.
    texts: Option<Fields>,
    /// JSON keys that the first lines did not have.
    pub extra: Vec<(String, Value)>,
}

impl Row {
    /// A cell as text, so that the id or category `1.10` stays as it was written.
    pub fn text(&self, column: usize) -> Cow<'_, str> {
        self.texts
            .as_ref()
            .and_then(|texts| texts.get(column))
            .map_or_else(|| cell::text(&self.cells[column]), Cow::from)
    }

    /// A cell as a category, spelled alike from every format. pandas writes `7.0` for 7 once a column has a gap.
    pub fn category(&self, column: usize) -> String {
        let text = self.text(column);
        match &self.cells[column] {
            Value::Number(_) => text.strip_suffix(".0").unwrap_or(&text).to_owned(),
            _ => time::parse(text.trim()).map_or_else(|| text.trim().to_owned(), time::text),
        }
    }

    pub fn user(&self, column: usize) -> Fallible<Option<User>> {
        match &self.cells[column] {
            value if cell::is_missing_or_nan(value) => Ok(None),
            Value::Number(_) | Value::Bool(_) | Value::Array(_) if self.texts.is_some() => {
                to_user(&self.cells[column]).or_else(|_| Ok(Some(self.text(column).into_owned().into())))
            }
            value => to_user(value),
        }
    }

    pub fn id(&self, column: usize, id_type: Option<IdType>) -> Fallible<Action> {
        match (&self.cells[column], self.texts.is_some()) {
            (Value::Null, _) => Err("the id is missing".into()),
            (_, true) if id_type == Some(IdType::Text) => Ok(Action::Text(self.text(column).into_owned())),
            (value, true) => to_id(value, id_type).or_else(|_| Ok(Action::Text(self.text(column).into_owned()))),
            (value, false) => to_id(value, id_type),
        }
    }
}

/// pandas writes integer ids as `7.0` once a column has a gap, so whole floats count as integers.
pub(crate) fn to_id(value: &Value, id_type: Option<IdType>) -> Fallible<Action> {
    let whole = value.as_f64().filter(|value| value.fract() == 0.0 && value.abs() < 1e11).map(|value| value as i64);
    match (value, value.as_i64().or(whole), id_type) {
        (_, Some(id), Some(IdType::Text)) => Ok(Action::Text(id.to_string())),
        (_, Some(id), _) => Ok(Action::Int(id)),
        (Value::String(text), _, Some(IdType::Int)) => {
            Ok(text.parse().map_or_else(|_| text.as_str().into(), Action::Int))
        }
        (Value::String(text), ..) if !text.is_empty() => Ok(text.as_str().into()),
        (Value::Number(number), ..) if number.is_u64() => Ok(Action::Text(number.to_string())),
        _ => Err(format!("{} is not an id, which is an integer or a string", cell::show(value))),
    }
}

pub(crate) fn to_user(value: &Value) -> Fallible<Option<User>> {
    if cell::is_missing_or_nan(value) {
        return Ok(None);
    }
    Ok(Some(match to_id(value, None)? {
        Action::Text(id) => id.into(),
        id => id.as_int().unwrap_or_default().into(),
    }))
}

type Opened = (Box<dyn Source>, Header);

/// What becomes of a typed table's structs.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Structs {
    /// Each field is a column, named `struct.field`.
    Flattened,
    /// A struct is one cell, as an object is in JSON.
    Whole,
}

/// What a column's type or place says of it, beyond its values.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Hint {
    None,
    Time,
    Category,
    /// The index of a pandas frame.
    Index,
}

trait Source: Send {
    fn next(&mut self) -> Result<Option<Placed<Row>>>;
    fn description(&mut self) -> &mut Description;
}

enum Header {
    Named(Vec<String>),
    Unnamed(usize),
    WordAndNumbers(usize),
    Typed(Vec<(String, Hint)>),
}

impl Header {
    /// Whether the columns have names of their own, and the columns.
    fn columns(self) -> (bool, Vec<(String, Hint)>) {
        let plain = |name: &str| (name.to_owned(), Hint::None);
        match self {
            Self::Typed(columns) => (true, columns),
            Self::Named(names) => (true, names.iter().map(|name| plain(name)).collect()),
            Self::Unnamed(width) => (false, vec![plain(""); width]),
            Self::WordAndNumbers(width) => {
                (false, (0..width).map(|at| plain(if at == 0 { "word" } else { "" })).collect())
            }
        }
    }
}

fn open_source(input: Input, options: &ReadOptions, structs: Structs) -> Result<Opened> {
    let Container::Table(typed) = &input.container else { return open_text(Lines::new(input, options)?, options) };
    match typed.clone() {
        Typed::Parquet => columnar::open_parquet(input, structs),
        Typed::Feather => columnar::open_feather(input, structs),
        Typed::ArrowStream => columnar::open_stream(input, structs),
        Typed::Parts => parts::Parts::open(input.path, options, structs),
        Typed::InMemory(schema, batches) => {
            Ok(batches::Batches::open(input, (IN_MEMORY, "the table"), &schema, batches.into_iter().map(Ok), structs))
        }
    }
}

fn open_text(mut lines: Lines, options: &ReadOptions) -> Result<Opened> {
    let is_delimited = options.delimiter.is_some() || options.header_line.is_some();
    if !is_delimited && lines.peek_filled()?.is_some_and(json::starts_json) {
        json::JsonLines::open(lines).map(|(source, header)| (Box::new(source) as _, header))
    } else {
        delimited::Delimited::open(lines, options).map(|(source, header)| (Box::new(source) as _, header))
    }
}

/// What most of a column's sampled cells hold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Content {
    Empty,
    Text,
    Object,
    Number,
    Vector,
}

pub(crate) struct Column {
    /// Empty if the table has no header.
    pub name: String,
    pub key: String,
    pub content: Content,
    pub hint: Hint,
    /// Its name or position, for messages.
    pub label: String,
}

pub(crate) struct Table {
    pub path: PathBuf,
    pub columns: Vec<Column>,
    pub has_header: bool,
    sample: VecDeque<Placed<Row>>,
    source: Box<dyn Source>,
}

impl Table {
    pub fn open(input: Input, options: &ReadOptions, structs: Structs) -> Result<Self> {
        Self::new(input.path.clone(), open_source(input, options, structs)?, options)
    }

    /// Opens a file that must be a table, and cannot be an array.
    pub fn of_events(data: &Data, options: &ReadOptions, structs: Structs) -> Result<Self> {
        let input = Input::open(data, options)?;
        if !matches!(input.container, Container::Text | Container::Table(_)) {
            return Err(in_file(&input.path, "this is an array, but a table of users and items is expected"));
        }
        Self::open(input, options, structs)
    }

    pub fn from_lines(lines: Lines, options: &ReadOptions) -> Result<Self> {
        Self::new(lines.path.clone(), open_text(lines, options)?, options)
    }

    fn new(path: PathBuf, (mut source, header): Opened, options: &ReadOptions) -> Result<Self> {
        let (mut sample, mut cells) = (VecDeque::new(), 0);
        while sample.len() < SAMPLE_ROWS && (cells < 1 << 20 || sample.len() < 3) {
            let Some((place, row)) = source.next()? else { break };
            match &row {
                Ok(row) => cells += row.cells.iter().map(|cell| cell.as_array().map_or(1, Vec::len)).sum::<usize>(),
                // A broken row says more than any complaint about columns that it may cause.
                Err(cause) if !options.skip_bad_rows => return Err(crate::error::at(&path, place, cause)),
                Err(_) => {}
            }
            sample.push_back((place, row));
        }
        let (has_header, columns) = header.columns();
        let mut table = Self { path, columns: Vec::new(), has_header, sample, source };
        for (index, (name, mut hint)) in columns.into_iter().enumerate() {
            let label = if name.is_empty() { format!("column {}", index + 1) } else { quote(&name) };
            let mut content = table.content(index);
            // An old model may have been trained on dates and on a categorical's numbers as they are.
            if options.schema.spelling() != Spelling::Original {
                if content == Content::Text && table.mostly(index, time::is_time) {
                    hint = Hint::Time;
                } else if content == Content::Number && hint == Hint::Category {
                    content = Content::Text;
                }
            }
            table.columns.push(Column { key: names::key(&name), name, content, hint, label });
        }
        if let Err(cause) = table.find_all("--category-columns", &options.category_columns) {
            // The flag may be meant for another of the command's files.
            table.description().warn(cause);
        }
        for column in table.find_any(&options.category_columns) {
            (table.columns[column].content, table.columns[column].hint) = (Content::Text, Hint::Category);
        }
        Ok(table)
    }

    fn content(&self, column: usize) -> Content {
        let mut counts = [Content::Text, Content::Object, Content::Number, Content::Vector].map(|content| (content, 0));
        for value in self.values(column) {
            let index = match value {
                Value::Array(items)
                    if items.first().is_none_or(|i| i.as_str().is_none_or(|t| t.parse::<f64>().is_ok())) =>
                {
                    3
                }
                Value::String(text) if text.starts_with('[') && text.contains("...") => 3,
                Value::String(text) if !cell::is_non_finite(text) => 0,
                Value::Array(_) | Value::Object(_) => 1,
                _ => 2,
            };
            counts[index].1 += 1;
        }
        counts
            .into_iter()
            .filter(|&(_, count)| count > 0)
            .max_by_key(|&(_, count)| count)
            .map_or(Content::Empty, |c| c.0)
    }

    /// The sample's values in a column, but for those that are missing.
    pub fn values(&self, column: usize) -> impl Iterator<Item = &Value> {
        self.sample().map(move |row| &row.cells[column]).filter(|value| !cell::is_missing(value))
    }

    /// Whether at least half of those values pass a test.
    pub fn mostly(&self, column: usize, test: impl Fn(&Value) -> bool) -> bool {
        2 * self.values(column).filter(|value| test(value)).count() >= self.values(column).count().max(1)
    }

    /// The sound rows among the first. Empty once they have been read.
    pub fn sample(&self) -> impl Iterator<Item = &Row> {
        self.sample.iter().filter_map(|(_, row)| row.as_ref().ok())
    }

    /// How many different values the sample has in a column.
    pub fn distinct(&self, column: usize) -> usize {
        self.sample().map(|row| row.text(column)).collect::<HashSet<_>>().len()
    }

    pub fn next(&mut self) -> Result<Option<(Place, Fallible<Row>)>> {
        self.sample.pop_front().map_or_else(|| self.source.next(), |row| Ok(Some(row)))
    }

    pub fn description(&mut self) -> &mut Description {
        self.source.description()
    }

    pub fn error(&self, cause: impl std::fmt::Display) -> Error {
        in_file(&self.path, cause)
    }

    /// Puts a column's name before the cause of a bad cell.
    pub fn blame<T>(&self, column: usize, result: Fallible<T>) -> Fallible<T> {
        let Column { name, label, .. } = &self.columns[column];
        result.map_err(|cause| format!("{}{label}: {cause}", if name.is_empty() { "" } else { "column " }))
    }

    pub fn list(&self, columns: &[usize]) -> String {
        some_of(columns.iter().map(|&column| &self.columns[column].label))
    }

    pub fn all(&self) -> Vec<usize> {
        (0..self.columns.len()).collect()
    }

    fn matching(&self, pattern: &str) -> Vec<usize> {
        let pattern = names::key(names::without_type(pattern).unwrap_or(pattern));
        let mut found = self.all();
        found.retain(|&column| names::matches(&pattern, &self.columns[column].key));
        let position = pattern.parse::<usize>().ok().filter(|position| (1..=self.columns.len()).contains(position));
        if found.is_empty() { position.map(|position| position - 1).into_iter().collect() } else { found }
    }

    pub fn find_any(&self, patterns: &[String]) -> Vec<usize> {
        patterns.iter().flat_map(|pattern| self.matching(pattern)).collect()
    }

    /// The columns that a flag names, each once. Every pattern must match.
    pub fn find_all(&self, flag: &str, patterns: &[String]) -> Fallible<Vec<usize>> {
        if let Some(pattern) = patterns.iter().find(|pattern| self.matching(pattern).is_empty()) {
            return Err(format!("{flag}: there is no column {}; there are {}", quote(pattern), self.list(&self.all())));
        }
        let (mut found, mut seen) = (self.find_any(patterns), HashSet::new());
        found.retain(|&column| seen.insert(column));
        Ok(found)
    }

    pub fn find(&self, flag: &str, name: &str) -> Fallible<usize> {
        let found = self.find_all(flag, &[name.to_owned()])?;
        require!(found.len() == 1, "{flag}: {} fits several columns; give a position instead", quote(name));
        Ok(found[0])
    }
}
