//! The flags that say how to read a file, and what is reported back about it.

use crate::commands::serve::parse_duration;
use crate::output::warn;
use std::{path::PathBuf, time::Duration};
use wideband_io::{Description, ReadOptions};

const HEADING: &str = "Reading files";

#[derive(clap::Args)]
#[command(next_help_heading = HEADING)]
pub struct ReadFlags {
    /// The text's encoding, such as windows-1250 [default: detected]
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// What separates a table's cells: one character, or `tab` [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter)]
    delimiter: Option<char>,
    /// The decimal mark: . or , [default: detected]
    #[arg(long, value_name = "CHAR")]
    decimal: Option<char>,
    /// The line that holds a table's header, or 0 if it has none [default: detected]
    #[arg(long, value_name = "N")]
    header_line: Option<u64>,
    /// Which array of an .npz or safetensors file to read
    #[arg(long, value_name = "NAME")]
    array: Option<String>,
    /// The column of ids, by name or position from 1, or `none` [default: detected]
    #[arg(long, value_name = "COLUMN")]
    id_column: Option<String>,
    /// The columns that make up an embedding, or `none`; * matches any text [default: detected]
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    embedding_columns: Vec<String>,
    /// The catalog's columns or arrays that `where` can filter by
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    attribute_columns: Vec<String>,
    /// The column of users, or `none` [default: user_id, visitor_id and the like]
    #[arg(long, value_name = "COLUMN")]
    user_column: Option<String>,
    /// Map a float32 .npy or safetensors file instead of copying it; it must not change meanwhile
    #[arg(long)]
    memory_map: bool,
    /// The columns that make up a context, or `none`; * matches any text [default: detected]
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    context_columns: Vec<String>,
    /// Columns of numbers that are categories, such as postcodes
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    category_columns: Vec<String>,
    /// Skip and count bad rows instead of stopping at the first
    #[arg(long)]
    skip_bad_rows: bool,
}

fn parse_delimiter(text: &str) -> Result<char, &'static str> {
    if matches!(text, "tab" | "\\t") { Ok('\t') } else { text.parse().map_err(|_| "expected one character, or tab") }
}

impl ReadFlags {
    pub fn options(&self) -> ReadOptions {
        ReadOptions {
            encoding: self.encoding.clone(),
            delimiter: self.delimiter,
            decimal: self.decimal,
            header_line: self.header_line,
            array: self.array.clone(),
            id_column: self.id_column.clone(),
            embedding_columns: self.embedding_columns.clone(),
            attribute_columns: self.attribute_columns.clone(),
            user_column: self.user_column.clone(),
            memory_map: self.memory_map,
            context_columns: self.context_columns.clone(),
            category_columns: self.category_columns.clone(),
            skip_bad_rows: self.skip_bad_rows,
            ..ReadOptions::default()
        }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = HEADING)]
pub struct LogFlags {
    /// A table log's column of shown actions [default: action, item_id and the like]
    #[arg(long, value_name = "COLUMN", visible_alias = "item-column")]
    action_column: Option<String>,
    /// A table log's column of rewards [default: reward or click]
    #[arg(long, value_name = "COLUMN")]
    reward_column: Option<String>,
    /// A table log's column of probabilities [default: probability, propensity_score and the like]
    #[arg(long, value_name = "COLUMN")]
    probability_column: Option<String>,
    /// The column of the events' times, or `none` [default: timestamp, created_at and the like]
    #[arg(long, value_name = "COLUMN")]
    time_column: Option<String>,
    /// The column of the shown actions' slots, or `none` [default: position or slot]
    #[arg(long, value_name = "COLUMN")]
    slot_column: Option<String>,
    /// The column that says how many events a row stands for, or `none` [default: sample_weight or weight]
    #[arg(long, value_name = "COLUMN")]
    weight_column: Option<String>,
    /// The column of the events' own ids, by which repeats are found, or `none` [default: id or event_id]
    #[arg(long, value_name = "COLUMN")]
    event_id_column: Option<String>,
    /// The column of an A/B test's groups [default: holdout; for lift also variant and the like]
    #[arg(long, value_name = "COLUMN")]
    group_column: Option<String>,
    /// The group that the other is compared with [default: control]
    #[arg(long, value_name = "VALUE")]
    baseline: Option<String>,
    /// The other group, if there are more than two
    #[arg(long, value_name = "VALUE")]
    treatment: Option<String>,
    /// The column of the baseline's share of the traffic at each event, or `none` [default: holdout_share]
    #[arg(long, value_name = "COLUMN")]
    share_column: Option<String>,
    /// The column that says whether a row is a view or a click, or `none` [default: event_name and the like]
    #[arg(long, value_name = "COLUMN")]
    event_column: Option<String>,
    /// The events that are views [default: view, impression and the like]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    view_events: Vec<String>,
    /// The events that are clicks [default: click, select_item and the like]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    click_events: Vec<String>,
    /// The column of an id that a view and its click share, or `none` [default: impression_id and the like]
    #[arg(long, value_name = "COLUMN")]
    impression_column: Option<String>,
    /// A table of clicks, for a log that has only the views
    #[arg(long, value_name = "FILE")]
    clicks: Option<PathBuf>,
    /// How long after its view a click may come [default: 24h]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    click_window: Option<Duration>,
    /// The number of the top slot in a table log's column of slots [default: 0 if it occurs, else 1]
    #[arg(long, value_name = "N")]
    first_slot: Option<usize>,
    #[command(flatten)]
    read: ReadFlags,
}

impl LogFlags {
    pub fn options(&self) -> ReadOptions {
        ReadOptions {
            action_column: self.action_column.clone(),
            reward_column: self.reward_column.clone(),
            probability_column: self.probability_column.clone(),
            time_column: self.time_column.clone(),
            slot_column: self.slot_column.clone(),
            weight_column: self.weight_column.clone(),
            event_id_column: self.event_id_column.clone(),
            group_column: self.group_column.clone(),
            baseline: self.baseline.clone(),
            treatment: self.treatment.clone(),
            share_column: self.share_column.clone(),
            event_column: self.event_column.clone(),
            view_events: self.view_events.clone(),
            click_events: self.click_events.clone(),
            impression_column: self.impression_column.clone(),
            clicks: self.clicks.as_ref().map(Into::into),
            click_window: self.click_window.map(|window| window.as_secs_f64()),
            first_slot: self.first_slot,
            ..self.read.options()
        }
    }
}

/// Prints the columns' roles, the choices that the user may not expect, and how many rows were skipped.
pub fn warn_about(description: &Description) {
    if !description.columns.is_empty() {
        wideband_serve::say!("columns: {}", description.columns.join("; "));
    }
    warn(&description.warnings);
    warn((description.skipped_rows > 0).then(|| format!("bad rows skipped: {}", description.skipped_rows)));
}
