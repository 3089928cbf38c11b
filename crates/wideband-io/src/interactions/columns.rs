//! Which columns of a table say who liked what, and when.

use crate::ReadOptions;
use crate::error::{Fallible, require};
use crate::table::event_kinds::{EventKinds, Kind};
use crate::table::event_roles::{self, ACTION, Names, REWARD, filled};
use crate::table::{Content, Row, Table, names, time, unused::Vacancy};
use wideband::Action;

const RATING: Names = [REWARD[0], &["click", "clicked", "rating", "liked"]];

pub(super) struct Columns {
    user: usize,
    pub item: usize,
    /// Whether the items' column was taken only for lack of another.
    pub guesses_item: bool,
    pub reward: Option<usize>,
    pub time: Option<usize>,
    pub kinds: Option<EventKinds>,
    /// How many rows so far have lacked their reward.
    pub unrated: usize,
}

pub(super) struct Interaction {
    pub user: Action,
    pub item: Action,
    pub time: Option<f64>,
    /// False for a view, or an event of an unknown kind.
    pub is_like: bool,
}

/// The only id that is neither the user's nor the row's own.
fn other_id(table: &Table, user: usize) -> Option<usize> {
    let is_of_items = |name: &str| names::is_id(name) && !names::is_event_id(name) && !names::is_any_user(name);
    let others: Vec<usize> =
        table.all().into_iter().filter(|&c| c != user && is_of_items(&table.columns[c].name)).collect();
    others.first().copied().filter(|_| others.len() == 1)
}

/// In a table without a header, the first column after the user and the item that holds times.
fn unnamed_time(table: &Table) -> Option<usize> {
    (2..table.columns.len()).find(|&c| !table.has_header && table.mostly(c, |value| time::seconds(value).is_some()))
}

/// Whether a table is one of interactions, and not a catalog that names each item's owner.
pub(crate) fn is_interactions(table: &Table, options: &ReadOptions) -> bool {
    if options.id_column.is_some() || options.embedding_columns.len() + options.attribute_columns.len() > 0 {
        return false;
    }
    if !table.has_header {
        let holds_ids = |c: usize| table.columns[c].content == Content::Text || table.mostly(c, |value| value.is_i64());
        let is_last = |column: usize| column + 1 == table.columns.len() && column <= 3;
        return unnamed_time(table).is_some_and(is_last) && holds_ids(0) && holds_ids(1) && !table.is_unique(0);
    }
    let Ok(Some(user)) = table.user_column(options) else { return false };
    let item = table.role("action", &None, ACTION).ok().flatten().or(other_id(table, user));
    let Some(item) = item.filter(|_| table.dense(&table.all(), "").is_ok_and(|dense| dense.is_none())) else {
        return false;
    };
    let has_ratings = table.reward_column(options, RATING).is_ok_and(|column| column.is_some());
    !table.is_unique(item)
        || has_ratings
        || table.all().into_iter().all(|column| table.is_bookkeeping(column) || column == user)
}

impl Columns {
    pub fn choose(table: &mut Table, options: &ReadOptions) -> Fallible<Self> {
        let unnamed = |column: usize| (!table.has_header && table.columns.len() > column.max(1)).then_some(column);
        let user = table.user_column(options)?.or(unnamed(0)).ok_or_else(|| table.missing("user", "user"))?;
        let named_item = table.role("action", &options.action_column, ACTION)?;
        let item =
            named_item.or(other_id(table, user)).or(unnamed(1)).ok_or_else(|| table.missing("item", "action"))?;
        require!(user != item, "the user and the item need a column each");
        let is_free = |column: &usize| ![user, item].contains(column);
        let time = table.time_column(options, &[Some(user), Some(item)])?;
        // Only the order counts here, so times need not be dates.
        let counts = |column: usize| table.mostly(column, |value| time::order(value).is_some());
        let other_time = unnamed_time(table).or_else(|| table.first_named(&["timestamp", "time", "ts"], counts));
        let time = time.or(other_time.filter(is_free).filter(|_| options.time_column.is_none()));
        let kinds = EventKinds::choose(table, options)?;
        // Among several kinds of event, a value that only some of them have is no rating.
        let is_rating = |&c: &usize| {
            options.reward_column.is_some() || kinds.is_none() || table.values(c).count() == table.sample().count()
        };
        let named_reward = table.reward_column(options, RATING)?.filter(is_rating);
        let holds_ratings = |&c: &usize| Some(c) != time && table.columns[c].content == Content::Number;
        let guessed_reward =
            unnamed(2).filter(is_free).filter(holds_ratings).filter(|_| options.reward_column.is_none());
        let reward = named_reward.or(guessed_reward);
        // A column of rewards says what was liked, unless a flag asks for the events too.
        let kinds =
            kinds.filter(|_| reward.is_none() || options.event_column.is_some() || !options.click_events.is_empty());

        let events = kinds.as_ref().map(|kinds| kinds.column);
        let roles =
            [("users", Some(user)), ("items", Some(item)), ("rewards", reward), ("times", time), ("events", events)];
        table.say_roles(&roles);
        let mut unused = table.all();
        unused.retain(|&column| roles.iter().all(|role| role.1 != Some(column)));
        table.say_unused(&unused);
        let vacancies = [
            (time.is_none() && options.time_column.is_none()).then_some(Vacancy::Time),
            (reward.or(events).is_none() && options.reward_column.is_none()).then_some(Vacancy::Reward),
        ];
        table.suspect(&vacancies, &unused, &[]);
        table.warn_of_unread_times(time, options);
        if guessed_reward.is_some() {
            table.description().warn("with no header, column 3 is taken for ratings; see --reward-column");
        }
        Ok(Self { user, item, guesses_item: named_item.is_none() && table.has_header, reward, time, kinds, unrated: 0 })
    }

    /// `None` if the row's reward is too low or unknown.
    pub fn read(&mut self, table: &Table, row: &Row, least: Option<f64>) -> Fallible<Option<Interaction>> {
        let kind = self.kinds.as_mut().map_or(Kind::Like, |kinds| kinds.read(row));
        let is_like = matches!(kind, Kind::Click | Kind::Like);
        // An export of all events has some, such as the start of a session, that are about no item.
        if !is_like && filled(row, Some(self.item)).and(filled(row, Some(self.user))).is_none() {
            return Ok(None);
        }
        let id = |column: usize| table.blame(column, row.id(column, None));
        let (user, item) = (id(self.user)?, id(self.item)?);
        if self.reward.is_some() {
            let Some(column) = filled(row, self.reward) else {
                self.unrated += 1;
                return Ok(None);
            };
            let reward = table.blame(column, event_roles::reward(&row.cells[column]))?;
            if least.map_or(reward <= 0.0, |least| reward < least) {
                return Ok(None);
            }
        }
        Ok(Some(Interaction {
            user,
            item,
            time: self.time.and_then(|column| time::order(&row.cells[column])),
            is_like,
        }))
    }
}
