//! A stream of contexts: vectors, or named features that are hashed.

use crate::encoder::{Encoded, Encoder};
use crate::error::{Place, Placed, in_file, require};
use crate::input::{Container, Input};
use crate::lines::Lines;
use crate::log::{self, LogReader, Syntax};
use crate::request::{Context, JsonRequests, id_text};
use crate::table::context::ContextColumns;
use crate::table::{Content, SAMPLE_ROWS, Table, cell, json, names};
use crate::{Data, Description, Embeddings, ReadOptions, embeddings};
use std::{collections::BTreeSet, path::PathBuf};
use wideband::{Request, Result, schema::Spelling};

/// A table's columns, by role.
struct Columns {
    id: Option<usize>,
    user: Option<usize>,
    context: ContextColumns,
}

enum Source {
    Array(Embeddings, usize),
    /// Each line stands alone, so that a program can write one and wait for the answer.
    Json(Lines, Encoder),
    Table(Table, Columns),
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
    pub fn open(data: impl Into<Data>, options: &ReadOptions) -> Result<Self> {
        let (data, options) = (data.into(), &mut options.clone());
        let input = Input::open(&data, options)?;
        let path = input.path.clone();
        let source = match input.container {
            Container::Table(_) => table_source(Table::open(input, options, options.structs())?, options)?,
            Container::Text => {
                let mut lines = Lines::new(input, options)?;
                let first = lines.peek_filled()?.filter(|_| options.delimiter.is_none());
                let dsjson = |line: &&str| json::parse_line(line).is_ok_and(|event| log::is_dsjson(&event));
                let syntax = first
                    .filter(dsjson)
                    .map(|_| Syntax::Dsjson)
                    .or(first.filter(|line| log::is_vw(line)).map(|_| Syntax::Vw));
                if let Some(syntax) = syntax {
                    Source::Events(Box::new(LogReader::from_lines(lines, syntax, options)))
                } else if options.delimiter.is_none() && lines.peek_filled()?.is_none_or(json::starts_json) {
                    lines.description.format = "jsonl".into();
                    // A pipe's writer may wait for each answer, so only a file is read ahead.
                    if !data.is_pipe() && options.schema.spelling() != Spelling::Original {
                        options.category_columns.extend(keys_of_codes(&mut lines)?);
                    }
                    Source::Json(lines, Encoder::new(options))
                } else {
                    table_source(Table::from_lines(lines, options)?, options)?
                }
            }
            _ => {
                let array = embeddings::read_input(input, options)?;
                Encoder::new(options).check(array.matrix.row(0).to_vec()).map_err(|cause| in_file(&path, cause))?;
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
                let values = array.matrix.row(row).to_vec();
                (
                    Place::Row(row as u64),
                    Ok(Context { id, ..Context::default() }.with(Encoded { values, ..Encoded::default() })),
                )
            }),
            Source::Json(lines, encoder) => lines.next_filled()?.map(|line| {
                let mut requests =
                    JsonRequests { encoder, options: &self.options, description: &mut lines.description };
                (line.place(), requests.read(&line.text))
            }),
            Source::Table(table, columns) => table.next()?.map(|(place, row)| {
                let context = row.and_then(|mut row| {
                    let id = columns.id.map(|column| row.text(column).into_owned()).filter(|id| !id.is_empty());
                    let user = columns.user.map(|column| table.blame(column, row.user(column))).transpose()?.flatten();
                    let mut request = Request::default();
                    request.user = user;
                    Ok(Context { id, request, ..Context::default() }.with(columns.context.read(table, &mut row)?))
                });
                (place, context)
            }),
            Source::Events(log) => log.read()?.map(|(place, event)| {
                let context = event.map(|event| {
                    let id = Some(event.id).filter(|id| !id.is_empty());
                    let request = event.candidates.into_iter().fold(Request::default(), Request::candidates);
                    Context { id, request, ..Context::default() }
                        .with(Encoded { values: event.context, ..Encoded::default() })
                });
                (place, context)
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

/// The keys that have a value such as "01067" in the first lines. All their digits are categories, as in a table.
fn keys_of_codes(lines: &mut Lines) -> Result<BTreeSet<String>> {
    let entries = lines.peek(SAMPLE_ROWS)?.iter().flat_map(|line| json::entries(&line.text).unwrap_or_default());
    Ok(entries.filter(|(_, value)| cell::is_code(value)).map(|(name, _)| name).take(SAMPLE_ROWS * 64).collect())
}

fn table_source(mut table: Table, options: &ReadOptions) -> Result<Source> {
    let mut choose = || {
        let id = match options.id_column.as_deref() {
            Some(name) if names::is_none(name) => None,
            Some(name) => Some(table.find("--id-column", name)?),
            None if table.has_header => table.columns.iter().position(|column| column.key == "id"),
            None => table.columns.first().filter(|c| c.content == Content::Text || !c.name.is_empty()).map(|_| 0),
        };
        let is_filter =
            |key: &str, content| ["allow", "exclude"].contains(&key) || key == "where" && content == Content::Object;
        let filter = table.columns.iter().find(|column| is_filter(&column.key, column.content));
        if let Some(column) = filter.filter(|_| options.context_columns.is_empty()) {
            return Err(format!(
                "only JSON Lines can filter by {}; to go without, pass --context-columns",
                column.label
            ));
        }
        let user = table.user_column(options)?;
        let mut free = table.all();
        free.retain(|&column| Some(column) != id && (Some(column) != user || table.was_feature(column, options)));
        table.say_roles(&[("id", id), ("user", user)]);
        let context = ContextColumns::choose(&mut table, &free, options)?;
        let used = context.used();
        free.retain(|column| !used.contains(column) && Some(*column) != user);
        table.say_unused(&free);
        require!(
            !used.is_empty() || user.is_some() || !options.context_columns.is_empty(),
            "no column holds features; see --context-columns"
        );
        Ok(Columns { id, user, context })
    };
    let columns = choose().map_err(|cause| table.error(cause))?;
    Ok(Source::Table(table, columns))
}
