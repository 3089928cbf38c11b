//! From ids to the keys under which all that is known of an item is kept.
//!
//! An id keeps its keys through every change of embedding, every compaction and `reembed`. It needs no row: an id that
//! is in no catalog is *loose*. The rows that a catalog starts with have their numbers as keys, which takes no memory.

use crate::Action;
use crate::item::ItemKey;
use crate::paged::Paged;
use crate::search::{copies::action_hash, row_set::RowSet, table::Table};
use crate::sharded::Sharded;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Loose {
    id: Action,
    shared: u32,
    /// When it was last met, or `None` if it was removed from the catalog and has not been met since.
    seen: Option<u64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Keys {
    /// Whether items with one embedding learn apart.
    pub separate_copies: bool,
    /// The own and shared key, each plus 1, of the rows that do not have their first ones.
    #[serde(with = "crate::packed::pages")]
    by_row: Paged<[u32; 2], 1024>,
    /// By own key: the row plus 1, unless it is the key itself.
    #[serde(with = "crate::packed::pages")]
    rows: Paged<u32, 1024>,
    /// By own key.
    loose: Paged<Option<Loose>, 128>,
    /// The own keys of the loose ids, by their hashes.
    #[serde(skip)]
    by_hash: Sharded<u32>,
    /// Above every key.
    count: u32,
    released: Arc<Vec<u32>>,
}

/// A table does not say whether digits are a number or text, and no catalog does here, so `12` and `"12"` are one id.
fn loose_hash(id: &Action) -> u64 {
    let whole = id.as_text().and_then(|text| text.parse().ok().filter(|whole: &i64| whole.to_string() == text));
    action_hash(whole.map(Action::Int).as_ref().unwrap_or(id), 0)
}

impl Keys {
    pub fn new(rows: usize, separate_copies: bool) -> Self {
        Self { separate_copies, count: rows as u32, ..Self::default() }
    }

    /// After loading.
    pub fn index_loose_ids(&mut self) {
        let loose = self.loose.written().filter_map(|(own, loose)| Some((&loose.as_ref()?.id, own as u32)));
        self.by_hash = loose.map(|(id, own)| (loose_hash(id), own)).collect();
    }

    pub fn count(&self) -> usize {
        self.count as usize
    }

    pub fn loose_count(&self) -> usize {
        self.by_hash.len()
    }

    #[inline]
    fn first_keys(&self, table: &Table, row: u32) -> ItemKey {
        ItemKey { own: row, shared: if self.separate_copies { row } else { table.leader(row) } }
    }

    #[inline]
    pub fn of_row(&self, table: &Table, row: u32) -> ItemKey {
        match self.by_row.value(row as usize) {
            [0, _] => self.first_keys(table, row),
            [own, shared] => ItemKey { own: own - 1, shared: shared - 1 },
        }
    }

    /// The row of the item with this own key, if it is in the catalog now.
    #[inline]
    pub fn row(&self, table: &Table, own: u32) -> Option<u32> {
        let row = self.rows.value(own as usize).checked_sub(1).unwrap_or(own);
        let owner = || self.by_row.value(row as usize)[0].checked_sub(1).unwrap_or(row);
        (table.alive().contains(row) && owner() == own).then_some(row)
    }

    #[inline]
    pub fn of_id(&self, table: Option<&Table>, id: &Action) -> Option<ItemKey> {
        let listed = table.and_then(|table| Some(self.of_row(table, table.find(id)?)));
        listed.or_else(|| self.of_loose_id(id))
    }

    fn of_loose_id(&self, id: &Action) -> Option<ItemKey> {
        let own = *self.by_hash.get(loose_hash(id))?;
        Some(ItemKey { own, shared: self.loose.get(own as usize)?.as_ref()?.shared })
    }

    pub fn id(&self, table: Option<&Table>, own: u32) -> Option<Action> {
        let listed = table.and_then(|table| Some(table.id(self.row(table, own)?)));
        listed.or_else(|| Some(self.loose.get(own as usize)?.as_ref()?.id.clone()))
    }

    pub fn unused(&mut self) -> u32 {
        if !self.released.is_empty()
            && let Some(key) = Arc::make_mut(&mut self.released).pop()
        {
            return key;
        }
        self.count += 1;
        self.count - 1
    }

    pub fn for_new_item(&mut self) -> ItemKey {
        let own = self.unused();
        ItemKey { own, shared: own }
    }

    pub fn place(&mut self, table: &Table, row: u32, key: ItemKey) {
        let is_first = key == self.first_keys(table, row);
        self.by_row.set(row as usize, if is_first { [0; 2] } else { [key.own + 1, key.shared + 1] });
        self.rows.set(key.own as usize, if row == key.own { 0 } else { row + 1 });
    }

    /// Gives every row of another table its keys.
    pub fn place_all(&mut self, table: &Table, keys: impl Iterator<Item = (u32, ItemKey)>) {
        (self.by_row, self.rows) = Default::default();
        keys.for_each(|(row, key)| self.place(table, row, key));
    }

    pub fn keep_loose(&mut self, id: Action, key: ItemKey, seen: Option<u64>) {
        self.by_hash.insert(loose_hash(&id), key.own);
        self.loose.set(key.own as usize, Some(Loose { id, shared: key.shared, seen }));
    }

    /// The keys of an id that is met at this moment, and whether they are new.
    pub fn meet(&mut self, table: Option<&Table>, id: &Action, now: u64) -> (ItemKey, bool) {
        // A coarse clock spares nearly all writes.
        let seen = Some(now >> 8);
        let Some(key) = self.of_id(table, id) else {
            let key = self.for_new_item();
            self.keep_loose(id.clone(), key, seen);
            return (key, true);
        };
        if self.loose.get(key.own as usize).and_then(Option::as_ref).is_some_and(|loose| loose.seen != seen) {
            self.loose.get_mut(key.own as usize).iter_mut().for_each(|loose| loose.seen = seen);
        }
        (key, false)
    }

    /// The keys of a loose id, which is to get a row.
    pub fn take_loose(&mut self, id: &Action) -> Option<ItemKey> {
        let key = self.of_loose_id(id)?;
        self.by_hash.remove(loose_hash(id));
        self.loose.set(key.own as usize, None);
        Some(key)
    }

    /// Drops the loose ids that were removed from the catalog, and of the others all but the `most` that were met
    /// last. Returns the keys that are still in use. The others will be given out again.
    pub fn release(&mut self, table: Option<&Table>, most: usize) -> RowSet {
        let mut loose: Vec<Loose> = self.loose.written().filter_map(|(_, loose)| loose.clone()).collect();
        // Among equals, the ids that came later stay.
        loose.reverse();
        loose.sort_by_key(|loose| std::cmp::Reverse(loose.seen));
        let mut kept = RowSet::none(self.count());
        let mut keep = |key: ItemKey| _ = [key.own, key.shared].map(|key| kept.insert(key));
        for (rank, Loose { id, seen, .. }) in loose.iter().enumerate() {
            match rank < most && seen.is_some() {
                true => self.of_loose_id(id).into_iter().for_each(&mut keep),
                false => _ = self.take_loose(id),
            }
        }
        table.iter().for_each(|table| table.alive().iter().for_each(|row| keep(self.of_row(table, row))));
        self.released = Arc::new((0..self.count).rev().filter(|&key| !kept.contains(key)).collect());
        kept
    }
}
