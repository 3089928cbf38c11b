//! Makes one row for each view, with its reward, from a log in which views and clicks are separate rows or files.
//!
//! A click belongs to the latest view of the same item by the same user, at or before its time. Where both carry the
//! id of their impression, that decides. The views wait in a temporary file, and memory holds only keys and times.

use super::event_kinds::{EventKinds, Kind};
use super::event_roles::{self, ACTION, REWARD, filled};
use super::{Header, Hint, Row, Source, Table, time};
use crate::error::{Fallible, Place, Placed, require};
use crate::{Description, ReadOptions};
use serde_json::Value;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Seek};
use wideband::{Error, Result};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Names of an id that a view and its click share.
const IMPRESSION_IDS: [&str; 5] = ["impression_id", "decision_id", "request_id", "recommendation_id", "view_id"];
const DEFAULT_WINDOW_SECONDS: f64 = 86_400.0;

/// The columns of a joined table that have a role already.
#[derive(Clone, Copy)]
pub(crate) struct Joined {
    pub reward: usize,
    pub event: Option<usize>,
    pub impression: Option<usize>,
}

/// What a view and its click have in common, as columns of one table.
struct Keys {
    impression: Option<usize>,
    user: Option<usize>,
    item: Option<usize>,
    time: Option<usize>,
}

impl Keys {
    fn choose(table: &Table, options: &ReadOptions) -> Fallible<Self> {
        let is_full = |column| table.values(column).count() == table.sample().count();
        let usual = || Ok(table.first_named(&IMPRESSION_IDS, is_full));
        Ok(Self {
            impression: table.flagged_or("impression", &options.impression_column, usual)?,
            user: table.user_column(options)?,
            item: table.role("action", &options.action_column, ACTION)?,
            time: table.time_column(options, &[])?,
        })
    }

    /// Keeps what both tables have and the join needs.
    fn agree(&mut self, other: &mut Self) -> Fallible<()> {
        let by_impression = self.impression.and(other.impression).is_some();
        require!(
            by_impression || self.user.and(other.user).and(self.item).and(other.item).is_some(),
            "views and clicks are joined by their user and item, or by the id of an impression; see --user-column, \
             --action-column and --impression-column"
        );
        let keeps = [by_impression, !by_impression, self.item.and(other.item).is_some()];
        let has_times = !by_impression && self.time.and(other.time).is_some();
        for keys in [self, other] {
            let columns = [&mut keys.impression, &mut keys.user, &mut keys.item].into_iter().zip(keeps);
            columns.for_each(|(column, is_kept)| *column = column.filter(|_| is_kept));
            keys.time = keys.time.filter(|_| has_times);
        }
        Ok(())
    }

    /// `None` if the row lacks a key. Without times, rows go by `order`.
    fn read(&self, table: &Table, row: &Row, order: f64) -> Fallible<Option<(u64, f64)>> {
        let mut key = 0;
        for column in [self.impression, self.user, self.item].into_iter().flatten() {
            if filled(row, Some(column)).is_none() {
                return Ok(None);
            }
            table.blame(
                column,
                if row.cells[column].is_array() { Err("a list cannot be joined".into()) } else { Ok(()) },
            )?;
            key = xxh3_64_with_seed(row.category(column).as_bytes(), key);
        }
        let Some(column) = self.time else {
            return Ok(Some((key, if self.impression.is_some() { 0.0 } else { order })));
        };
        Ok(Some((key, table.blame(column, time::required(&row.cells[column]))?)))
    }
}

struct View {
    key: u64,
    time: f64,
    row: usize,
}

struct Click {
    key: Option<(u64, f64)>,
    reward: f64,
}

/// One of the two tables, or the only one.
struct Side {
    table: Table,
    kinds: Option<EventKinds>,
    keys: Keys,
    /// The column that says what a click is worth.
    value: Option<usize>,
}

struct Collected {
    spool: BufWriter<File>,
    /// `None` for a view that no click could be joined to.
    rewards: Vec<Option<f64>>,
    views: Vec<View>,
    clicks: Vec<Click>,
}

fn no_room(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    Error::io(std::env::temp_dir(), io::Error::other(error))
}

impl Side {
    fn new(table: Table, has_clicks: bool, options: &ReadOptions) -> Result<Self> {
        let choose = || {
            let value = table.flagged_or("reward", &options.reward_column.clone().filter(|_| has_clicks), || Ok(None));
            Ok((EventKinds::choose(&table, options)?, Keys::choose(&table, options)?, value?))
        };
        let (kinds, keys, value) = choose().map_err(|cause: String| table.error(cause))?;
        Ok(Self { table, kinds, keys, value })
    }

    /// `usual` is what a row is if no column says.
    fn collect(&mut self, usual: Kind, all: &mut Collected, options: &ReadOptions) -> Result<()> {
        let (path, mut order) = (self.table.path.clone(), all.rewards.len() as f64);
        let mut poll = options.poller();
        while let Some((place, row)) = self.table.next()? {
            poll()?;
            order += 1.0;
            let read = row.and_then(|row| {
                let kind = self.kinds.as_mut().map_or(usual, |kinds| kinds.read(&row));
                if kind != usual && kind != Kind::Click {
                    return Ok(None);
                }
                let order = if usual == Kind::Click { f64::INFINITY } else { order };
                let value = filled(&row, self.value).filter(|_| kind == Kind::Click);
                let reward = value.map_or(Ok(1.0), |c| self.table.blame(c, event_roles::reward(&row.cells[c])))?;
                Ok(Some((kind, self.keys.read(&self.table, &row, order)?, reward, row)))
            });
            match read {
                Ok(Some((Kind::Click, key, reward, _))) => all.clicks.push(Click { key, reward }),
                Ok(Some((_, key, _, row))) => {
                    all.views.extend(key.map(|(key, time)| View { key, time, row: all.rewards.len() }));
                    all.rewards.push(key.map(|_| 0.0));
                    rmp_serde::encode::write(&mut all.spool, &(place, row)).map_err(no_room)?;
                }
                Ok(None) => {}
                Err(cause) => self.table.description().bad_row(options.skip_bad_rows, &path, place, &cause)?,
            }
        }
        let others = [Kind::Like, Kind::Other, if usual == Kind::Click { Kind::View } else { Kind::Other }];
        if let Some(others) = self.kinds.as_ref().and_then(|kinds| kinds.listed(&others)) {
            self.table
                .description()
                .warn(format!("left out other events: {others}; see --view-events and --click-events"));
        }
        Ok(())
    }
}

impl Collected {
    /// Gives each view the largest reward of its clicks. Returns how many views were clicked, and how many clicks
    /// found no view.
    fn credit(&mut self, window: f64) -> (usize, usize) {
        self.views.sort_by(|left, right| left.key.cmp(&right.key).then(left.time.total_cmp(&right.time)));
        let (mut is_clicked, mut lost) = (vec![false; self.rewards.len()], 0);
        for &Click { key, reward } in &self.clicks {
            let latest = key.and_then(|(key, time)| {
                let after = self.views.partition_point(|view| (view.key, view.time) <= (key, time));
                self.views[..after].last().filter(|view| view.key == key && time - view.time <= window)
            });
            let Some(&View { row, .. }) = latest else {
                lost += 1;
                continue;
            };
            let earlier = self.rewards[row].filter(|_| is_clicked[row]);
            (self.rewards[row], is_clicked[row]) = (Some(earlier.map_or(reward, |earlier| earlier.max(reward))), true);
        }
        (is_clicked.into_iter().filter(|&is_clicked| is_clicked).count(), lost)
    }
}

/// The views, each with its reward as one more cell.
struct Views {
    spool: BufReader<File>,
    rewards: std::vec::IntoIter<Option<f64>>,
    description: Description,
}

impl Source for Views {
    fn next(&mut self) -> Result<Option<Placed<Row>>> {
        let Some(reward) = self.rewards.next() else { return Ok(None) };
        let (place, mut row): (Place, Row) = rmp_serde::from_read(&mut self.spool).map_err(no_room)?;
        row.texts.iter_mut().for_each(|texts| texts.truncate(row.cells.len()));
        row.cells.push(reward.map_or(Value::Null, Value::from));
        Ok(Some((place, Ok(row))))
    }

    fn description(&mut self) -> &mut Description {
        &mut self.description
    }
}

impl Table {
    /// Whether the rewards are rows of their own. A column of rewards says that they are not, unless a flag objects.
    pub fn has_separate_clicks(&self, options: &ReadOptions) -> bool {
        let kinds = EventKinds::choose(self, options);
        let is_asked = options.event_column.is_some() || options.view_events.len() + options.click_events.len() > 0;
        let has_rewards = options.reward_column.is_some() || self.role("reward", &None, REWARD) != Ok(None);
        // Amazon Personalize's `EVENT_VALUE` is filled for only some kinds of event.
        let is_full = |column| self.values(column).count() == self.sample().count();
        let has_rewards =
            has_rewards || self.reward_column(options, REWARD).is_ok_and(|found| found.is_some_and(is_full));
        options.clicks.is_some() || !matches!(kinds, Ok(None)) && (is_asked || !has_rewards)
    }

    /// Whether the first rows have a view.
    pub fn has_views(&self, options: &ReadOptions) -> bool {
        let kinds = EventKinds::choose(self, options).ok().flatten();
        kinds.is_some_and(|mut kinds| self.sample().any(|row| kinds.read(row) == Kind::View))
    }

    /// The table as it is, unless its clicks are separate.
    pub fn with_clicks(self, options: &ReadOptions) -> Result<(Self, Option<Joined>)> {
        if !self.has_separate_clicks(options) {
            return Ok((self, None));
        }
        let mut views = Side::new(self, options.clicks.is_none(), options)?;
        let open = |data| Side::new(Table::of_events(data, options, options.structs())?, true, options);
        let mut clicks = options.clicks.as_ref().map(open).transpose()?;
        let mut same = Keys { ..views.keys };
        let other = clicks.as_mut().map_or(&mut same, |clicks| &mut clicks.keys);
        views.keys.agree(other).map_err(|cause| views.table.error(cause))?;

        let spool = BufWriter::new(tempfile::tempfile().map_err(no_room)?);
        let mut all = Collected { spool, rewards: Vec::new(), views: Vec::new(), clicks: Vec::new() };
        views.collect(Kind::View, &mut all, options)?;
        let mut description = std::mem::take(views.table.description());
        if let Some(clicks) = &mut clicks {
            clicks.collect(Kind::Click, &mut all, options)?;
            let (name, of_clicks) = (clicks.table.path.display().to_string(), clicks.table.description());
            of_clicks.warnings.iter().for_each(|warning| description.warn(format!("{name}: {warning}")));
            description.skipped_rows += of_clicks.skipped_rows;
        }
        let Side { table, kinds, keys, .. } = views;
        if all.rewards.is_empty() {
            let found = kinds.and_then(|kinds| kinds.listed(&[Kind::Click, Kind::Like, Kind::Other]));
            let found = found.unwrap_or_else(|| "no rows".into());
            return Err(table.error(format!("no row is a view: there are {found}; name the views with --view-events")));
        }
        let window = keys.time.map_or(f64::INFINITY, |_| options.click_window.unwrap_or(DEFAULT_WINDOW_SECONDS));
        let (clicked, lost) = all.credit(window);
        let by =
            table.list(&[keys.impression, keys.user, keys.item, keys.time].into_iter().flatten().collect::<Vec<_>>());
        description.say_of_columns(format!("{} views, {clicked} of them clicked, joined by {by}", all.rewards.len()));
        if all.clicks.is_empty() {
            description.warn("no row is a click, so every reward is 0; see --click-events and --clicks");
        }
        if lost > 0 {
            let all = all.clicks.len();
            description.warn(format!(
                "left out {lost} of {all} clicks that follow no view with their {by}; see --click-window"
            ));
        }
        if let unjoined @ 1.. = all.rewards.len() - all.views.len() {
            description.warn(format!("{unjoined} views have a gap in {by}, so their rewards are not known"));
        }
        if keys.time.or(keys.impression).is_none() {
            description.warn("without times, a click goes to the last view above it in the file; see --time-column");
        }

        let mut spool = all.spool.into_inner().map_err(no_room)?;
        spool.rewind().map_err(no_room)?;
        let source = Views { spool: BufReader::new(spool), rewards: all.rewards.into_iter(), description };
        let joined =
            Joined { reward: table.columns.len(), event: kinds.map(|kinds| kinds.column), impression: keys.impression };
        let columns = table.columns.into_iter().map(|column| (column.name, column.hint));
        let header = Header::Typed(columns.chain([(String::new(), Hint::None)]).collect());
        let mut table = Self::new(table.path, (Box::new(source), header), options)?;
        table.columns[joined.reward].label = "the clicks".into();
        Ok((table, Some(joined)))
    }
}
