//! A stream of contexts: vectors, or named features that are hashed.

use crate::error::{Fallible, Place, Placed, in_file, quote, require};
use crate::input::{Container, Input};
use crate::lines::Lines;
use crate::log::{self, LogReader, Syntax};
use crate::table::context::{ContextColumns, Length};
use crate::table::{Content, Table, cell, json, names, to_id};
use crate::{Description, Embeddings, IdType, ReadOptions, embeddings};
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use wideband::{Action, Matrix, Request, Result};

/// One request.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Context {
    /// The value in the column `id`, or in the one that [`ReadOptions::id_column`] names.
    pub id: Option<String>,
    /// The vector.
    pub values: Vec<f32>,
    /// The only eligible ids.
    pub allow: Option<Arc<[Action]>>,
    /// Ineligible ids.
    pub exclude: Option<Arc<[Action]>>,
    /// The request's own actions.
    pub candidates: Option<Matrix>,
}

impl Context {
    fn new(id: Option<String>, values: Vec<f32>) -> Self {
        Self { id, values, ..Self::default() }
    }

    /// What to ask a bandit.
    pub fn request(&self) -> Request<'_> {
        let request = Request::new(&self.values);
        let request = self.allow.iter().cloned().fold(request, Request::allow);
        let request = self.exclude.iter().cloned().fold(request, Request::exclude);
        self.candidates.iter().cloned().fold(request, Request::candidates)
    }
}

/// What a request may have beside its context.
const REQUEST_KEYS: [&str; 3] = ["allow", "exclude", "candidates"];

enum Source {
    Array(Embeddings, usize),
    /// Each line stands alone, so that a program can write one and wait for the answer.
    Json(Lines, Length),
    Table(Table, Option<usize>, ContextColumns),
    /// Vowpal Wabbit's events, whose labels are ignored.
    Events(Box<LogReader>),
}

/// Yields a file's contexts, all of one length: [`ReadOptions::context_dim`] if that is set.
pub struct ContextReader {
    path: PathBuf,
    options: ReadOptions,
    source: Source,
    place: Place,
    failed: bool,
}

impl ContextReader {
    /// Opens a file in any format that embeddings can have, or one of named features.
    pub fn open(path: impl AsRef<Path>, options: &ReadOptions) -> Result<Self> {
        let input = Input::open(path.as_ref(), options)?;
        let path = input.path.clone();
        let source = match input.container {
            Container::Parquet => table_source(Table::open(input, options)?, options)?,
            Container::Text => {
                let mut lines = Lines::new(input, options)?;
                let first = lines.peek_filled()?.filter(|_| options.delimiter.is_none());
                let dsjson =
                    |line: &&str| json::parse_line(line).is_ok_and(|event: Value| event["c"]["_multi"].is_array());
                let syntax = first
                    .filter(dsjson)
                    .map(|_| Syntax::Dsjson)
                    .or(first.filter(|line| log::is_vw(line)).map(|_| Syntax::Vw));
                if let Some(syntax) = syntax {
                    Source::Events(Box::new(LogReader::from_lines(lines, syntax, options)))
                } else if options.delimiter.is_none() && lines.peek_filled()?.is_none_or(json::starts_json) {
                    lines.description.format = "jsonl".into();
                    Source::Json(lines, Length::new(options))
                } else {
                    table_source(Table::from_lines(lines, options)?, options)?
                }
            }
            _ => {
                let array = embeddings::read_input(input, options)?;
                Length::new(options).check(array.matrix.row(0).to_vec()).map_err(|cause| in_file(&path, cause))?;
                Source::Array(array, 0)
            }
        };
        Ok(Self { path, options: options.clone(), source, place: Place::Line(0), failed: false })
    }

    /// How the file has been understood so far.
    pub fn description(&mut self) -> &mut Description {
        match &mut self.source {
            Source::Array(array, _) => &mut array.description,
            Source::Json(lines, _) => &mut lines.description,
            Source::Table(table, ..) => table.description(),
            Source::Events(log) => log.description(),
        }
    }

    /// Whether all contexts were read and checked when the file was opened.
    pub fn is_checked(&self) -> bool {
        matches!(self.source, Source::Array(..))
    }

    /// As [`LogReader::reject`], for the last context.
    pub fn reject(&mut self, cause: impl std::fmt::Display) -> Result<()> {
        let (skip, path, place) = (self.options.skip_bad_rows, self.path.clone(), self.place);
        self.description().bad_row(skip, &path, place, &cause.to_string())
    }

    fn read(&mut self) -> Result<Option<Placed<Context>>> {
        Ok(match &mut self.source {
            Source::Array(array, next) => (*next < array.matrix.rows()).then(|| {
                let row = std::mem::replace(next, *next + 1);
                let id = array.ids.as_ref().map(|ids| id_text(ids[row].clone()));
                (Place::Row(row as u64), Ok(Context::new(id, array.matrix.row(row).to_vec())))
            }),
            Source::Json(lines, length) => lines
                .next_filled()?
                .map(|line| (line.place(), json_context(&line.text, length, &self.options, &mut lines.description))),
            Source::Table(table, id, columns) => table.next()?.map(|(place, row)| {
                let context = row.and_then(|row| {
                    let id = id.map(|column| row.text(column).into_owned()).filter(|id| !id.is_empty());
                    Ok(Context::new(id, columns.read(table, &row)?))
                });
                (place, context)
            }),
            Source::Events(log) => log.read()?.map(|(place, event)| {
                let id = event.as_ref().ok().map(|event| event.id.clone()).filter(|id| !id.is_empty());
                (place, event.map(|event| Context { candidates: event.candidates, ..Context::new(id, event.context) }))
            }),
        })
    }

    fn next_sound(&mut self) -> Result<Option<Context>> {
        while let Some((place, context)) = self.read()? {
            self.place = place;
            match context {
                Ok(context) => return Ok(Some(context)),
                Err(cause) => self.reject(cause)?,
            }
        }
        Ok(None)
    }
}

impl Iterator for ContextReader {
    type Item = Result<Context>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.failed { None } else { self.next_sound().inspect_err(|_| self.failed = true).transpose() }
    }
}

fn table_source(mut table: Table, options: &ReadOptions) -> Result<Source> {
    let mut choose = || {
        let id = match options.id_column.as_deref() {
            Some(name) if names::is_none(name) => None,
            Some(name) => Some(table.find("--id-column", name)?),
            None if table.has_header => table.columns.iter().position(|column| column.key == "id"),
            None => table.columns.first().filter(|c| c.content == Content::Text || !c.name.is_empty()).map(|_| 0),
        };
        let filter = table.columns.iter().find(|column| REQUEST_KEYS[..2].contains(&column.key.as_str()));
        if let Some(column) = filter.filter(|_| options.context_columns.is_empty()) {
            return Err(format!(
                "only JSON Lines can filter by {}; to go without, pass --context-columns",
                column.label
            ));
        }
        let free: Vec<usize> = table.all().into_iter().filter(|&column| Some(column) != id).collect();
        let columns = ContextColumns::choose(&mut table, &free, options)?;
        require!(
            !columns.is_empty() || !options.context_columns.is_empty(),
            "no column holds features; see --context-columns"
        );
        Ok((id, columns))
    };
    let (id, columns) = choose().map_err(|cause| table.error(cause))?;
    Ok(Source::Table(table, id, columns))
}

fn id_text(id: Action) -> String {
    if let Action::Text(text) = id { text } else { id.to_string() }
}

fn json_context(
    text: &str,
    length: &mut Length,
    options: &ReadOptions,
    description: &mut Description,
) -> Fallible<Context> {
    let mut entries = json::entries(text)?;
    let id_key = names::key(options.id_column.as_deref().unwrap_or("id"));
    let id = entries.iter().position(|(name, _)| names::key(name) == id_key).map(|index| entries.remove(index).1);
    let id = id.filter(|id| !id.is_null()).map(|id| to_id(&id, Some(IdType::Text)).map(id_text)).transpose()?;
    let mut request = Context::new(id, Vec::new());
    for (name, value) in entries.extract_if(.., |(name, _)| REQUEST_KEYS.contains(&name.as_str())) {
        let blame = |error| format!("{name}: {error}");
        match name.as_str() {
            "allow" => request.allow = serde_json::from_value(value).map_err(blame)?,
            "exclude" => request.exclude = serde_json::from_value(value).map_err(blame)?,
            _ => request.candidates = serde_json::from_value(value).map_err(blame)?,
        }
    }
    Ok(Context { values: json_vector(entries, length, options, description)?, ..request })
}

fn named_in(patterns: &[String], name: &str) -> bool {
    patterns.iter().any(|pattern| names::matches(&names::key(pattern), &names::key(name)))
}

fn mark_categories(name: &str, value: &mut Value, options: &ReadOptions) {
    match value {
        Value::Number(_) if named_in(&options.category_columns, name) => *value = value.to_string().into(),
        Value::Object(inner) => inner.iter_mut().for_each(|(name, value)| mark_categories(name, value, options)),
        _ => {}
    }
}

fn json_vector(
    mut entries: Vec<(String, Value)>,
    length: &mut Length,
    options: &ReadOptions,
    description: &mut Description,
) -> Fallible<Vec<f32>> {
    entries.iter_mut().for_each(|(name, value)| mark_categories(name, value, options));
    let flagged = !options.context_columns.is_empty();
    entries.retain(|(name, value)| {
        let bookkeeping =
            !flagged && !value.is_object() && (names::is_id(name) || names::is_time(name) || names::is_index(name));
        if bookkeeping {
            description
                .warn(format!("ids and times are no part of the context: {}; see --context-columns", quote(name)));
        }
        !bookkeeping && (!flagged || named_in(&options.context_columns, name))
    });
    if entries.is_empty() && options.context_columns.iter().any(|pattern| !names::is_none(pattern)) {
        description.warn("--context-columns fits no key of some lines, so their contexts are zero");
    }
    let is_whole = |(name, value): &(String, Value)| {
        let fits = |items: &Vec<Value>| Some(items.len()) == options.context_dim && items.iter().all(Value::is_number);
        let alone = entries.len() == 1 && value.as_array().is_some_and(fits);
        names::is_vector(name) && (value.is_array() || names::key(name) == "context" && !value.is_string()) || alone
    };
    if let Some(whole) = entries.iter().position(is_whole) {
        let (_, value) = entries.remove(whole);
        entries.iter().for_each(|(name, _)| description.warn(format!("no part of the context: {}", quote(name))));
        return length.context(&value);
    }
    // Keys such as x0, x1, ... are one vector, as they are in a table.
    let series: Option<Vec<_>> = entries.iter().map(|(name, value)| Some((names::numbered(name)?, value))).collect();
    let is_vector = |run: &Vec<((&str, u64), &Value)>| {
        run.len() > 1 && run.iter().all(|((stem, _), value)| *stem == run[0].0.0 && value.is_number())
    };
    if let Some(mut run) = series.filter(is_vector) {
        run.sort_by_key(|((_, number), _)| *number);
        if options.context_dim.is_none_or(|dim| dim == run.len()) {
            return length.check(run.iter().map(|(_, value)| cell::to_f32(value)).collect::<Fallible<_>>()?);
        }
        description.warn("numbered keys are hashed as names, because they are not as many as a context has numbers");
    }
    length.context(&Value::Object(entries.into_iter().collect()))
}
