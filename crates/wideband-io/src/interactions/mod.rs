//! A table of who liked what.

mod columns;

pub(crate) use columns::is_interactions;

use crate::table::event_kinds::Kind;
use crate::table::{Structs, Table};
use crate::{Data, Description, ReadOptions};
use columns::{Columns, Interaction};
use foldhash::HashMap;
use wideband::{Action, Matrix, Result};

/// With at least this many rows, items that never recur are more likely the ids of the rows.
const FEWEST_TO_RECUR: usize = 20;

/// The pairs of a user and an item that they liked.
#[derive(Clone, Debug, Default)]
pub struct Interactions {
    /// In the order in which they first occur. All are integers, or all are strings.
    pub users: Vec<Action>,
    /// Likewise.
    pub items: Vec<Action>,
    /// Positions in `users` and `items`. The oldest come first if the table has times, and otherwise its first rows.
    pub pairs: Vec<(u32, u32)>,
    /// How the file was understood.
    pub description: Description,
}

impl Interactions {
    /// The vectors of `items` and of `users`. They are the same for any order of the table's rows.
    pub fn embed(&self, dim: usize, seed: u64) -> Result<(Matrix, Matrix)> {
        // The random sketch goes by the numbers of users and items, so they are numbered in the order of their ids.
        let ranks = |ids: &[Action]| {
            let (mut order, mut ranks): (Vec<usize>, _) = ((0..ids.len()).collect(), vec![0; ids.len()]);
            order.sort_by_cached_key(|&at| ids[at].to_string());
            (0..).zip(order).for_each(|(rank, at)| ranks[at] = rank);
            ranks
        };
        let (users, items): (Vec<u32>, Vec<u32>) = (ranks(&self.users), ranks(&self.items));
        let pairs: Vec<_> =
            self.pairs.iter().map(|&(user, item)| (users[user as usize], items[item as usize])).collect();
        let factors = wideband::embed::interactions(&pairs, dim, seed)?;
        let as_listed = |vectors: &Matrix, ranks: &[u32]| {
            Matrix::new(ranks.iter().flat_map(|&rank| vectors.row(rank as usize)).copied().collect(), dim)
        };
        Ok((as_listed(&factors.items, &items)?, as_listed(&factors.users, &users)?))
    }
}

/// Numbers ids as they come. `7` and `"7"` are one id.
#[derive(Default)]
struct Numbering {
    integers: HashMap<i64, u32>,
    texts: HashMap<String, u32>,
}

impl Numbering {
    fn len(&self) -> usize {
        self.integers.len() + self.texts.len()
    }

    fn number(&mut self, id: Action) -> u32 {
        let next = self.len() as u32;
        let text = match id {
            Action::Int(id) => return *self.integers.entry(id).or_insert(next),
            Action::Text(text) => text,
            other => other.to_string(),
        };
        match text.parse().ok().filter(|whole: &i64| whole.to_string() == text) {
            Some(id) => *self.integers.entry(id).or_insert(next),
            None => *self.texts.entry(text).or_insert(next),
        }
    }

    /// Numbers those ids anew that `numbers` has, as they come, and returns them in that order.
    fn into_ids<'a>(self, numbers: impl Iterator<Item = &'a mut u32>) -> Vec<Action> {
        let (mut renumbered, mut count) = (vec![None; self.len()], 0);
        for number in numbers {
            *number = *renumbered[*number as usize].get_or_insert_with(|| {
                count += 1;
                count - 1
            });
        }
        let has_texts = self.texts.values().any(|&number| renumbered[number as usize].is_some());
        let typed = |id: i64| if has_texts { id.to_string().into() } else { Action::Int(id) };
        let integers = self.integers.into_iter().map(|(id, number)| (typed(id), number));
        let mut ids = vec![Action::Int(0); count as usize];
        for (id, number) in integers.chain(self.texts.into_iter().map(|(id, number)| (id.into(), number))) {
            if let Some(number) = renumbered[number as usize] {
                ids[number as usize] = id;
            }
        }
        ids
    }
}

/// A row that passed the test of its reward.
struct Pair {
    user: u32,
    item: u32,
    /// NaN if the row has none.
    time: f64,
}

/// Reads the rows whose reward or rating is at least `least`, or else above 0. With no such column all rows count,
/// except for views among clicks or purchases.
pub fn read_interactions(data: impl Into<Data>, options: &ReadOptions, least: Option<f64>) -> Result<Interactions> {
    let data = data.into();
    let mut table = Table::of_events(options.clicks.as_ref().unwrap_or(&data), options, Structs::Flattened)?;
    if options.clicks.is_some() {
        let warning = format!("only the clicks are interactions, so {} is not read", data.name().display());
        table.description().warn(warning);
    }
    read_table(table, options, least)
}

pub(crate) fn read_table(mut table: Table, options: &ReadOptions, least: Option<f64>) -> Result<Interactions> {
    let mut columns = Columns::choose(&mut table, options).map_err(|cause| table.error(cause))?;
    if least.is_some() && columns.reward.is_none() {
        return Err(table.error("--min-reward needs a column of rewards or ratings; name it with --reward-column"));
    }
    let (mut users, mut items, path, mut poll) =
        (Numbering::default(), Numbering::default(), table.path.clone(), options.poller());
    // Views and unknown events count only if nothing else does.
    let (mut liked, mut others, mut disliked) = (Vec::new(), Vec::new(), 0);
    while let Some((place, row)) = table.next()? {
        poll()?;
        match row.and_then(|row| columns.read(&table, &row, least)) {
            Ok(Some(Interaction { user, item, time, is_like })) if is_like || liked.is_empty() => {
                let pair = Pair { user: users.number(user), item: items.number(item), time: time.unwrap_or(f64::NAN) };
                if is_like { &mut liked } else { &mut others }.push(pair);
            }
            Ok(Some(_)) => {}
            Ok(None) => disliked += 1,
            Err(cause) => table.description().bad_row(options.skip_bad_rows, &path, place, &cause)?,
        }
    }
    let mut description = std::mem::take(table.description());
    if let Some(listed) = columns.kinds.as_ref().and_then(|kinds| kinds.listed(&[Kind::View, Kind::Other])) {
        if liked.is_empty() && options.click_events.is_empty() {
            description.warn(format!("no event is a click or a purchase, so all count: {listed}; see --click-events"));
            liked = others;
        } else {
            description.warn(format!("left out {listed}; to count them, name all that count in --click-events"));
        }
    }
    if liked.is_empty() {
        return Err(table.error("no row has a user who liked an item"));
    }
    if columns.guesses_item && liked.len() >= FEWEST_TO_RECUR && items.len() == liked.len() {
        let name = table.list(&[columns.item]);
        let cause =
            format!("{name} differs in every row, so it seems not to hold items; name them with --action-column");
        return Err(table.error(cause));
    }
    if let Some(column) = columns.reward.filter(|_| columns.unrated > 0) {
        let (count, name) = (columns.unrated, table.list(&[column]));
        description.warn(format!(
            "left out {count} rows in which {name} is empty or NaN; to count every row, pass --reward-column none"
        ));
    }
    if let Some(column) = columns.reward.filter(|_| disliked > 0) {
        description.say_of_columns(format!("{disliked} rows left out by {}", table.list(&[column])));
    }
    if columns.time.is_some() {
        sort_by_time(&mut liked, &mut description);
    }
    let users = users.into_ids(liked.iter_mut().map(|pair| &mut pair.user));
    let items = items.into_ids(liked.iter_mut().map(|pair| &mut pair.item));
    Ok(Interactions { users, items, pairs: liked.iter().map(|pair| (pair.user, pair.item)).collect(), description })
}

/// Rows of one moment keep their order, and those without a time count as the oldest.
fn sort_by_time(pairs: &mut [Pair], description: &mut Description) {
    let untimed = pairs.iter_mut().filter(|pair| pair.time.is_nan()).map(|pair| pair.time = f64::MIN).count();
    if untimed > 0 {
        description.warn(format!("{untimed} rows have no time that can be read, and count as the oldest"));
    }
    pairs.sort_by(|left, right| left.time.total_cmp(&right.time));
}
