//! Logs of decisions, streamed one event at a time.

mod dsjson;
mod record;
mod record_keys;
pub(crate) mod repeats;
pub(crate) mod spool;
pub(crate) mod survey;
mod table;
mod vw;

use crate::encoder::Encoder;
use crate::error::{Fallible, Place, Placed, at, in_file, require};
use crate::input::{Container, Input};
use crate::lines::Lines;
use crate::table::{Table, json, time};
use crate::{Data, Description, ReadOptions, limits};
pub(crate) use dsjson::is_dsjson;
pub use record::parse_record;
use record_keys::RecordKeys;
use serde_json::{Map, Value};
use std::{path::PathBuf, sync::Arc};
use table::LogColumns;
pub(crate) use table::is_log;
pub(crate) use vw::is_vw;
use wideband::{Decision, Features, Matrix, Result, schema::Schema};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Syntax {
    Records,
    Dsjson,
    Vw,
}

enum Source {
    Text(Lines, Syntax, Encoder),
    Table(Table, LogColumns),
}

/// Yields a log's events as decisions.
///
/// In each, `rewards` is as long as `actions`, and so is `probabilities` unless the log has none. A Vowpal Wabbit
/// event without a label has no actions.
pub struct LogReader {
    path: PathBuf,
    options: ReadOptions,
    source: Source,
    /// The last event's place in the file, and a number that grows with its time.
    pub(crate) place: Place,
    pub(crate) time: Option<f64>,
    keys: RecordKeys,
    poll: Box<dyn FnMut() -> Result<()> + Send>,
    failed: bool,
}

/// A log whose format is known, and whose columns have no roles yet if it is a table.
pub(crate) enum Opened {
    Text(Box<LogReader>),
    Table(Table),
}

impl Opened {
    pub fn new(data: &Data, options: &ReadOptions) -> Result<Self> {
        let input = Input::open(data, options)?;
        Ok(match input.container {
            Container::Table(_) => Self::Table(Table::open(input, options, options.structs())?),
            Container::Text => {
                let mut lines = Lines::new(input, options)?;
                match syntax(&mut lines, options)? {
                    Some(syntax) => Self::Text(Box::new(LogReader::from_lines(lines, syntax, options))),
                    None => Self::Table(Table::from_lines(lines, options)?),
                }
            }
            _ => return Err(in_file(&input.path, "this is an array of numbers, not a log")),
        })
    }
}

impl LogReader {
    /// Opens a log of decision records, Vowpal Wabbit text or DSJSON, or a table.
    pub fn open(data: impl Into<Data>, options: &ReadOptions) -> Result<Self> {
        match Opened::new(&data.into(), options)? {
            Opened::Text(log) => Ok(*log),
            Opened::Table(table) => Self::from_table(table, options),
        }
    }

    pub(crate) fn from_lines(lines: Lines, syntax: Syntax, options: &ReadOptions) -> Self {
        let mut encoder = Encoder::new(options);
        if syntax != Syntax::Records {
            encoder.schema_mut().spell_exactly();
        }
        Self::new(lines.path.clone(), Source::Text(lines, syntax, encoder), options)
    }

    pub(crate) fn from_table(table: Table, options: &ReadOptions) -> Result<Self> {
        let (mut table, joined) = table.with_clicks(options)?;
        let columns = LogColumns::choose(&mut table, joined, options).map_err(|cause| table.error(cause))?;
        Ok(Self::new(table.path.clone(), Source::Table(table, columns), options))
    }

    fn new(path: PathBuf, source: Source, options: &ReadOptions) -> Self {
        let (keys, poll) = (RecordKeys::new(options), options.poller());
        Self { path, options: options.clone(), source, place: Place::Line(0), time: None, keys, poll, failed: false }
    }

    /// How the file has been understood so far.
    pub fn description(&mut self) -> &mut Description {
        match &mut self.source {
            Source::Text(lines, ..) => &mut lines.description,
            Source::Table(table, _) => table.description(),
        }
    }

    /// The model's schema, with what the file has added to it.
    pub(crate) fn schema(&self) -> &Arc<Schema> {
        match &self.source {
            Source::Text(.., encoder) => &encoder.schema,
            Source::Table(_, columns) => &columns.context.encoder.schema,
        }
    }

    pub(crate) fn is_table(&self) -> bool {
        matches!(self.source, Source::Table(..))
    }

    /// Whether it takes slots to count from 1 only because the first rows have no 0.
    pub(crate) fn guesses_first_slot(&self) -> bool {
        self.options.first_slot.is_none() && matches!(&self.source, Source::Table(_, columns) if columns.first_slot > 0)
    }

    /// Reports a fault that the caller found in the last event. It is counted if bad rows are skipped, and is
    /// otherwise returned as an error that names the file and the line.
    pub fn reject(&mut self, cause: impl std::fmt::Display) -> Result<()> {
        let (skip, path, place) = (self.options.skip_bad_rows, self.path.clone(), self.place);
        self.description().bad_row(skip, &path, place, &cause.to_string())
    }

    pub(crate) fn read(&mut self) -> Result<Option<Placed<Decision>>> {
        let action_dim = self.options.hashed_action_dim();
        let (lines, syntax, encoder) = match &mut self.source {
            Source::Table(table, columns) => {
                let Some((place, row)) = table.next()? else { return Ok(None) };
                self.time = row.as_ref().ok().and_then(|row| time::order(&row.cells[columns.time?]));
                return Ok(Some((place, row.and_then(|mut row| columns.read(table, &mut row)))));
            }
            Source::Text(lines, Syntax::Vw, encoder) => return vw::read_event(lines, encoder, action_dim),
            Source::Text(lines, syntax, encoder) => (lines, *syntax, encoder),
        };
        while let Some(line) = lines.next_filled()? {
            let decision = if syntax == Syntax::Records {
                let mut object: Map<String, Value> = match json::parse_line(&line.text) {
                    Ok(object) => object,
                    Err(cause) => return Ok(Some((line.place(), Err(cause)))),
                };
                // A later release's log is no bad row, so it is never skipped.
                record::check_version(&object).map_err(|cause| at(&self.path, line.place(), cause))?;
                self.time = self.keys.apply(&mut object, &mut lines.description);
                Some(record::read(object, |decision, context| encoder.record(decision, context)).and_then(|decision| {
                    require!(!decision.actions.is_empty(), "the record has no actions");
                    Ok(decision)
                }))
            } else {
                dsjson::read(&line.text, encoder, action_dim, &mut lines.description).transpose()
            };
            if let Some(decision) = decision {
                return Ok(Some((line.place(), decision)));
            }
        }
        Ok(None)
    }

    fn next_sound(&mut self) -> Result<Option<Decision>> {
        while let Some((place, decision)) = self.read()? {
            self.place = place;
            (self.poll)()?;
            match decision.and_then(check) {
                Ok(decision) => return Ok(Some(decision)),
                Err(cause) => self.reject(cause)?,
            }
        }
        Ok(None)
    }
}

impl Iterator for LogReader {
    type Item = Result<Decision>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.failed { None } else { self.next_sound().inspect_err(|_| self.failed = true).transpose() }
    }
}

/// `None` for a table.
pub(crate) fn syntax(lines: &mut Lines, options: &ReadOptions) -> Result<Option<Syntax>> {
    let needs_a_table =
        options.table_columns().next().is_some() || options.clicks.is_some() || options.baseline.is_some();
    if options.delimiter.is_some() || options.header_line.is_some() || needs_a_table {
        return Ok(None);
    }
    // Several lines are looked at, because the first may be the bad one.
    let sample: Vec<&str> =
        lines.peek(200)?.iter().map(|line| line.text.trim()).filter(|line| !line.is_empty()).collect();
    let object = sample.iter().find_map(|line| json::parse_line::<Map<String, Value>>(line).ok());
    let (syntax, format) = match object {
        Some(object) if object.contains_key("actions") => (Syntax::Records, "decision records"),
        _ if sample.iter().any(|line| json::parse_line(line).is_ok_and(|object| is_dsjson(&object))) => {
            (Syntax::Dsjson, "dsjson")
        }
        Some(_) => return Ok(None),
        None if sample.first().is_none_or(|line| line.starts_with('{')) => (Syntax::Records, "decision records"),
        None if sample.iter().take(8).any(|line| vw::is_vw(line)) => (Syntax::Vw, "vw"),
        None => return Ok(None),
    };
    lines.description.format = format.into();
    if syntax != Syntax::Records {
        lines.description.notes.push("reward is minus cost, and each event brings its own actions".into());
    }
    Ok(Some(syntax))
}

/// The hashed features of an event's own actions.
struct Candidates {
    values: Vec<f32>,
    dim: usize,
}

impl Candidates {
    fn new(dim: usize) -> Self {
        Self { values: Vec::new(), dim }
    }

    fn len(&self) -> usize {
        self.values.len() / self.dim
    }

    fn push(&mut self, features: Features) -> Fallible<()> {
        let limit = limits::EVENT_NUMBERS / self.dim;
        require!(self.len() < limit, "the event passes the limit of {limit} actions");
        self.values.extend(features.finish().map_err(|error| error.to_string())?);
        Ok(())
    }

    fn finish(self) -> Fallible<Matrix> {
        require!(self.len() > 0, "the event has no actions");
        Matrix::new(self.values, self.dim).map_err(|error| error.to_string())
    }
}

/// Checks how many events this one stands for, and the holdout's share.
pub(crate) fn check_shares(&Decision { weight, holdout_share, .. }: &Decision) -> Fallible<()> {
    require!(weight > 0.0 && weight.is_finite(), "the weight {weight} is not a positive number");
    let share = holdout_share.unwrap_or_default();
    require!((0.0..=1.0).contains(&share), "the holdout's share is {share}, but it must be from 0 to 1");
    Ok(())
}

/// What holds for an event of any format.
fn check(mut decision: Decision) -> Fallible<Decision> {
    let displayed = decision.displayed().len();
    let Decision { actions, probabilities, support, support_probabilities, rewards, slots, .. } = &mut decision;
    let shown = actions.len();
    if rewards.is_empty() {
        rewards.resize(displayed, None);
    }
    require!(rewards.len() == displayed, "there are {displayed} actions, but {} rewards", rewards.len());
    require!(
        rewards.iter().flatten().all(|reward| reward.abs() <= 1e15),
        "a reward is NaN or beyond the limit of 1e15"
    );
    let placed = slots.as_ref().map_or(shown, Vec::len);
    require!(placed == shown, "there are {shown} actions, but {placed} slots");
    let given = probabilities.len();
    require!(given == shown || given == 0, "there are {shown} actions, but {given} probabilities");
    // Probabilities that were computed in single precision can pass 1 by a rounding error.
    const ONE: f64 = 1.0 + 1e-6;
    for probability in probabilities {
        require!(
            *probability > 0.0 && *probability <= ONE,
            "the probability {probability} is impossible: a shown action's is above 0 and at most 1"
        );
        *probability = probability.min(1.0);
    }
    let given = support_probabilities.len();
    require!(given == support.len(), "the support has {} actions, but {given} probabilities", support.len());
    if let Some(probability) = support_probabilities.iter().find(|p| !(0.0..=ONE).contains(*p)) {
        return Err(format!("the probability {probability} in the support is impossible"));
    }
    check_shares(&decision)?;
    if let Some(rows) = decision.candidates.as_ref().map(Matrix::rows) {
        let outside = |action: &&wideband::Action| action.as_int().is_none_or(|row| !(0..rows as i64).contains(&row));
        if let Some(action) = decision.actions.iter().chain(&decision.support).find(outside) {
            return Err(format!("action {action} is not one of the event's {rows} actions"));
        }
    }
    Ok(decision)
}
