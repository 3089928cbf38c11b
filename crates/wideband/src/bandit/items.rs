//! The catalog's rows as the model sees them.

use super::keys::Keys;
use super::{Bandit, OwnActions};
use crate::AttributeValue;
use crate::history::Histories;
use crate::item::{Categories, Categorised, Item, ItemKey};
use crate::model::labels::ItemList;
use crate::search::{offsets::Offsets, query::Query, scan, table::Table};
use crate::space::{attributes::AttributeTable, live::LiveCatalog};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

#[derive(Clone, Copy)]
pub(crate) struct Items<'a> {
    pub catalog: &'a LiveCatalog,
    pub keys: &'a Keys,
    pub histories: &'a Histories,
}

/// What a bandit knows of ids, apart from its model, which can so learn while this is borrowed.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a> {
    pub actions: &'a OwnActions,
    pub keys: &'a Keys,
    pub histories: &'a Histories,
}

impl<'a> Reader<'a> {
    pub fn items(self) -> Option<Items<'a>> {
        self.actions.catalog().map(|catalog| Items { catalog, keys: self.keys, histories: self.histories })
    }
}

impl Bandit {
    pub(crate) fn items(&self) -> Option<Items<'_>> {
        self.own_actions.catalog().map(|catalog| self.items_of(catalog))
    }

    pub(crate) fn items_of<'a>(&'a self, catalog: &'a LiveCatalog) -> Items<'a> {
        Items { catalog, keys: &self.keys, histories: &self.histories }
    }

    pub(crate) fn table(&self) -> Option<&Table> {
        self.own_actions.catalog().map(|catalog| &catalog.table)
    }
}

impl Items<'_> {
    /// Every row, dead or alive, that may have this row's shared key.
    pub fn sharing(&self, row: u32) -> impl Iterator<Item = u32> {
        let (table, are_apart) = (&self.catalog.table, self.keys.separate_copies);
        let copies = (!are_apart).then(|| table.group(table.leader(row)));
        copies.into_iter().flatten().chain(are_apart.then_some(row))
    }
}

/// Visits a hash of each text or flag of an attribute's value. Of a long list, the first few count.
#[inline]
pub(super) fn visit_category(name: &str, value: &AttributeValue, visit: &mut dyn FnMut(u64)) {
    const MOST: usize = 8;
    let mut hash = |bytes: &[u8]| visit(xxh3_64_with_seed(bytes, xxh3_64(name.as_bytes())));
    match value {
        AttributeValue::Flag(flag) => hash(&[u8::from(*flag)]),
        value => value.texts().iter().take(MOST).for_each(|text| hash(text.as_bytes())),
    }
}

impl Categorised for AttributeTable {
    fn visit(&self, row: u32, visit: &mut dyn FnMut(u64)) {
        self.of(row).for_each(|(name, value)| visit_category(name, value, visit));
    }
}

impl ItemList for Items<'_> {
    fn rows(&self) -> usize {
        self.catalog.table.rows().max(self.keys.count())
    }

    fn alive(&self) -> Vec<u32> {
        self.catalog.table.alive().to_vec()
    }

    #[inline]
    fn key(&self, row: u32) -> ItemKey {
        self.keys.of_row(&self.catalog.table, row)
    }

    #[inline]
    fn embedding(&self, row: u32) -> &[f32] {
        self.catalog.table.row(row)
    }

    #[inline]
    fn item(&self, row: u32) -> Item<'_> {
        let (key, categories) = (self.key(row), Categories::new(&self.catalog.attributes, row));
        let popularity = self.histories.popularity(key.own);
        Item { key: Some(key), popularity, categories, ..Item::without_id(self.embedding(row)) }
    }

    #[inline]
    fn present_row(&self, own: u32) -> Option<u32> {
        self.keys.row(&self.catalog.table, own)
    }

    fn best(&self, offset: &dyn Fn(&Item) -> f32, gs: &[&[f32]], k: usize) -> Vec<Vec<u32>> {
        let table = &self.catalog.table;
        let (offsets, flat) = (Offsets::new(table, Vec::new(), |row| offset(&self.item(row))), vec![0.0; table.dim()]);
        let query = |g: &&[f32]| {
            let new = |g| Query::new(table, &offsets, table.alive(), g, k.min(table.alive().len()));
            // A g that is too large to search with leaves the choice to the offsets.
            Some(Query { distinct: !self.keys.separate_copies, ..new(g).or_else(|_| new(&flat)).ok()? })
        };
        let queries: Vec<Query> = gs.iter().filter_map(query).collect();
        let found = queries.chunks(scan::BATCH).flat_map(|queries| scan::scan(table, queries, false));
        found.map(|found| found.top.iter().map(|best| best.index).collect()).collect()
    }
}
