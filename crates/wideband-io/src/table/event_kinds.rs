//! The column that says whether a row is a view, a click or something else, as analytics tools export them.

use super::{Content, Row, Table, names};
use crate::ReadOptions;
use crate::error::{Fallible, quote, some_of};
use std::collections::BTreeMap;

const COLUMNS: [&str; 6] = ["event_name", "event_type", "event", "interaction_type", "action_type", "type"];
const VIEWS: [&str; 15] = [
    "view",
    "viewed",
    "impression",
    "impressions",
    "view_item_list",
    "view_promotion",
    "product_list_viewed",
    "product_impression",
    "item_impression",
    "show",
    "shown",
    "display",
    "displayed",
    "exposure",
    "served",
];
const CLICKS: [&str; 11] = [
    "click",
    "clicks",
    "clicked",
    "select_item",
    "select_content",
    "select_promotion",
    "product_clicked",
    "product_click",
    "item_click",
    "item_clicked",
    "tap",
];
/// What else shows that a user liked an item.
const LIKES: [&str; 12] = [
    "purchase",
    "buy",
    "transaction",
    "order",
    "order_completed",
    "add_to_cart",
    "addtocart",
    "cart",
    "product_added",
    "add_to_wishlist",
    "like",
    "favorite",
];
/// How many names of other events are counted apart.
const MOST_NAMES: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    View,
    Click,
    Like,
    Other,
}

pub(crate) struct EventKinds {
    pub column: usize,
    kinds: Vec<(String, Kind)>,
    /// How often each event came, by its name as it was written.
    counts: BTreeMap<String, (Kind, u64)>,
}

impl EventKinds {
    /// Without a flag, a column counts only if its first rows have an event that is known.
    pub fn choose(table: &Table, options: &ReadOptions) -> Fallible<Option<Self>> {
        let listed = |given: &[String], usual: &[&str], kind: Kind| -> Vec<(String, Kind)> {
            let usual = usual.iter().copied().filter(|_| given.is_empty());
            given.iter().map(String::as_str).chain(usual).map(|name| (names::key(name), kind)).collect()
        };
        let (views, clicks) = (&options.view_events, &options.click_events);
        let likes = if clicks.is_empty() { listed(&[], &LIKES, Kind::Like) } else { Vec::new() };
        let (views, clicks) = (listed(views, &VIEWS, Kind::View), listed(clicks, &CLICKS, Kind::Click));
        // What a flag names wins over a usual name of the other kind.
        let kinds =
            if options.click_events.is_empty() { [views, clicks, likes] } else { [clicks, views, likes] }.concat();
        let is_known = |column: usize| {
            let is_known = |row: &Row| kinds.iter().any(|(name, _)| *name == names::key(&row.text(column)));
            table.columns[column].content == Content::Text && table.sample().any(is_known)
        };
        let is_named = !(options.view_events.is_empty() && options.click_events.is_empty());
        let usual = || match table.first_named(&COLUMNS, is_known) {
            None if is_named => Ok(table.first_named(&COLUMNS[..3], |_| true)),
            found => Ok(found),
        };
        let column = table.flagged_or("event", &options.event_column, usual)?;
        if column.is_none() && is_named && options.clicks.is_none() {
            return Err(table.missing("events' names", "event"));
        }
        Ok(column.map(|column| Self { column, kinds, counts: BTreeMap::new() }))
    }

    pub fn read(&mut self, row: &Row) -> Kind {
        let name = row.text(self.column);
        if let Some((kind, count)) = self.counts.get_mut(&*name) {
            *count += 1;
            return *kind;
        }
        let key = names::key(&name);
        let kind = self.kinds.iter().find(|(known, _)| *known == key).map_or(Kind::Other, |(_, kind)| *kind);
        let name = if kind == Kind::Other && self.counts.len() >= MOST_NAMES { "...".into() } else { name };
        self.counts.entry(name.into_owned()).or_insert((kind, 0)).1 += 1;
        kind
    }

    /// The events of these kinds that have come, with their counts. `None` if none has.
    pub fn listed(&self, kinds: &[Kind]) -> Option<String> {
        let found = self.counts.iter().filter(|(_, (kind, _))| kinds.contains(kind));
        Some(some_of(found.map(|(name, (_, count))| format!("{count} of {}", quote(name))))).filter(|s| !s.is_empty())
    }
}
