//! Works out what a file is, and sums it up.

use crate::error::in_file;
use crate::input::{Container, Input};
use crate::lines::Lines;
use crate::log::{self, LogReader};
use crate::table::{Structs, Table};
use crate::{Data, Description, Embeddings, Interactions, ReadOptions, TaskFiles, embeddings, interactions, sparse};
use serde::Serialize;
use wideband::{Decision, Result};

/// What a file holds.
pub enum Inspection {
    /// A catalog, or contexts.
    Embeddings(Embeddings),
    /// A log.
    Log(LogSummary, Description),
    /// A table of who liked what.
    Interactions(Interactions),
    /// Labelled data in the Extreme Classification format.
    Task(TaskFiles),
}

/// Counts over a whole log.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct LogSummary {
    /// All events.
    pub events: u64,
    /// Those with an observed reward, zero included.
    pub rewarded_events: u64,
    /// The sum of the observed rewards, without the events' weights.
    pub reward_sum: f64,
    /// The lowest and highest observed reward.
    pub reward_range: Option<(f64, f64)>,
    /// Events that have the probability of what they showed.
    pub events_with_probability: u64,
    /// The smallest such probability.
    pub min_probability: Option<f64>,
    /// Events that list all that they could have shown.
    pub events_with_support: u64,
    /// Events that name their user.
    pub events_with_user: u64,
    /// The length of a context, after hashing if there is any.
    pub context_dim: Option<usize>,
}

impl LogSummary {
    fn add(&mut self, decision: &Decision) {
        self.events += 1;
        self.rewarded_events += u64::from(decision.rewards.iter().any(Option::is_some));
        for &reward in decision.rewards.iter().flatten() {
            self.reward_sum += reward;
            let (low, high) = self.reward_range.unwrap_or((reward, reward));
            self.reward_range = Some((low.min(reward), high.max(reward)));
        }
        self.events_with_probability += u64::from(!decision.probabilities.is_empty());
        self.min_probability = decision.probabilities.iter().copied().chain(self.min_probability).reduce(f64::min);
        self.events_with_support += u64::from(!decision.support.is_empty());
        self.events_with_user += u64::from(decision.user.is_some());
        self.context_dim = Some(decision.context.len());
    }
}

/// Reads a file of any kind to its end.
pub fn inspect(data: impl Into<Data>, options: &ReadOptions) -> Result<Inspection> {
    let input = Input::open(&data.into(), options)?;
    let table = match input.container {
        Container::Table(_) => Table::open(input, options, Structs::Flattened)?,
        Container::Text => {
            let mut lines = Lines::new(input, options)?;
            if lines.peek_filled()?.is_none() {
                return Err(in_file(&lines.path, "the file is empty"));
            }
            if let Some(syntax) = log::syntax(&mut lines, options)? {
                return summarise(LogReader::from_lines(lines, syntax, options));
            }
            let only_indices = |text: &str| text.bytes().all(|byte| b"0123456789.,:eE+- \t".contains(&byte));
            let plain = lines.peek(100)?.iter().all(|line| only_indices(&line.text) && !line.text.contains("::"));
            if plain && sparse::is_sparse(&mut lines)? {
                return sparse::read_task(lines, options).map(Inspection::Task);
            }
            Table::from_lines(lines, options)?
        }
        _ => return embeddings::read_input(input, options).map(Inspection::Embeddings),
    };
    if log::is_log(&table, options) {
        summarise(LogReader::from_table(table, options)?)
    } else if interactions::is_interactions(&table, options) {
        interactions::read_table(table, options, None).map(Inspection::Interactions)
    } else {
        embeddings::read_table(table, options).map(Inspection::Embeddings)
    }
}

fn summarise(mut log: LogReader) -> Result<Inspection> {
    let mut summary = LogSummary::default();
    log.try_for_each(|decision| decision.map(|decision| summary.add(&decision)))?;
    Ok(Inspection::Log(summary, std::mem::take(log.description())))
}
