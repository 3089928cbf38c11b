//! The catalog inside a bandit, which changes while it is in use.

use super::attributes::AttributeTable;
use crate::error::{Result, ensure};
use crate::search::{ids::IdMap, offsets::Offsets, table::Table};
use crate::spanner::pool::{Need, Pool, Vacancies};
use crate::{Action, Catalog, Matrix};
use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

type Derived = VecDeque<(Vec<u64>, Arc<Offsets>)>;

#[derive(Clone)]
pub(crate) struct LiveCatalog {
    pub table: Table,
    pub attributes: AttributeTable,
    pub offsets: Offsets,
    pub pool: Option<Arc<Pool>>,
    /// Offsets that follow from attributes alone, by what they were made of. The latest first.
    pub derived: Arc<Mutex<Derived>>,
    /// Behind an approximate index, the events learned. Some of them are checked.
    pub searches_learned: u64,
}

/// A row that an upsert appended, and the row that its id had until then.
#[derive(Clone, Copy)]
pub(crate) struct Added {
    pub row: u32,
    pub replaced: Option<u32>,
}

/// After an upsert or a removal, the caller gives the new rows their offsets and then calls [`Self::settle`].
impl LiveCatalog {
    /// It has the spanners that a policy with this need wants.
    pub fn new(catalog: &Catalog, need: Option<Need>, intercept: bool) -> Self {
        let (pool, offsets) = (catalog.prepare(need, intercept).cloned(), Offsets::default());
        Self {
            table: catalog.table.clone(),
            attributes: catalog.attributes.clone(),
            offsets,
            pool,
            derived: Arc::default(),
            searches_learned: 0,
        }
    }

    /// Each row's `offset`, which `key` and the table determine.
    pub fn cached_offsets(&self, key: &[u64], offset: impl Fn(u32) -> f32) -> Arc<Offsets> {
        const CACHED: usize = 8;
        let lock = || self.derived.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, offsets)) = lock().iter().find(|entry| entry.0 == key) {
            return offsets.clone();
        }
        let offsets = Arc::new(Offsets::new(&self.table, Vec::new(), offset));
        let mut cache = lock();
        cache.truncate(CACHED - 1);
        cache.push_front((key.to_vec(), offsets.clone()));
        offsets
    }

    /// Gives each row the attributes that its row in `old` had, apart from those that this catalog has itself.
    pub fn inherit_attributes(&mut self, old: &Self, old_rows: &[Option<u32>]) {
        let own: Vec<String> = self.attributes.names().map(str::to_owned).collect();
        for (name, kind, values) in
            old.attributes.columns(old.table.rows()).filter(|column| !own.iter().any(|own| own == column.0))
        {
            let value = |old_row: &Option<u32>| old_row.map(|row| values[row as usize].clone()).unwrap_or_default();
            self.attributes.restore(&self.table, name, kind, &old_rows.iter().map(value).collect::<Vec<_>>());
        }
    }

    pub fn upsert(&mut self, ids: &[Action], embeddings: &Matrix) -> Result<Vec<Added>> {
        let (count, dim) = (embeddings.rows(), embeddings.columns());
        ensure!(ids.len() == count, "there are {} ids for {count} embeddings", ids.len());
        ensure!(dim == self.table.dim(), "an embedding has {dim} numbers, but the catalog's have {}", self.table.dim());
        IdMap::checked(ids, self.table.base.ids.are_texts())?;
        let mut added = Vec::new();
        for (id, embedding) in ids.iter().zip(embeddings.iter()) {
            let replaced = self.table.find(id);
            if replaced.is_none_or(|old| self.table.row(old) != embedding) {
                replaced.inspect(|&old| self.table.remove(old));
                added.push(Added { row: self.table.push(id.clone(), embedding), replaced });
            }
        }
        self.offsets.remove(&self.table, added.iter().filter_map(|added| added.replaced));
        let moves: Vec<_> = added.iter().filter_map(|added| Some((added.replaced?, Some(added.row)))).collect();
        self.attributes.hand_over(&self.table, &moves);
        Ok(added)
    }

    /// Returns the rows that they had.
    pub fn remove(&mut self, ids: &[Action]) -> Result<Vec<u32>> {
        let rows = ids.iter().map(|id| self.table.require(id, "remove")).collect::<Result<Vec<_>>>()?;
        rows.iter().for_each(|&row| self.table.remove(row));
        self.offsets.remove(&self.table, rows.iter().copied());
        self.attributes.hand_over(&self.table, &rows.iter().map(|&row| (row, None)).collect::<Vec<_>>());
        Ok(rows)
    }

    /// Mends the spanners. Once a fixed share of the rows has changed it compacts the table instead, which costs a
    /// constant amount per change. It then returns the old table, whose living rows are the new one's, in order.
    pub fn settle(&mut self, added: &[Added], vacancies: Vacancies) -> Option<Table> {
        const FEWEST_CHANGES: usize = if cfg!(test) { 16 } else { 256 };
        self.derived = Arc::default();
        let table = &self.table;
        let changes = table.tail().len + table.rows() - table.alive().len();
        if changes <= FEWEST_CHANGES.max(table.base_rows() / 3) || table.alive().len() == 0 {
            let must_change = |pool: &&mut Arc<Pool>| !added.is_empty() || !pool.bears(table, vacancies);
            if let Some(pool) = self.pool.as_mut().filter(must_change) {
                Arc::make_mut(pool).update(table, &added.iter().map(|added| added.row).collect::<Vec<_>>(), vacancies);
            }
            if let Some(pool) = self.pool.as_mut().filter(|pool| pool.is_due_to_grow(changes)) {
                Arc::make_mut(pool).grow(table);
            }
            return None;
        }
        let compact = table.compacted();
        let old_rows = table.alive().to_vec();
        self.attributes.compact(&old_rows);
        if !self.offsets.are_unset() {
            self.offsets = Offsets::new(&compact, Vec::new(), |row| self.offsets.of(table, old_rows[row as usize]));
        }
        if let Some(pool) = &mut self.pool {
            let renumber = |rows: &[u32]| rows.iter().filter_map(|&row| compact.find(&table.id(row))).collect();
            let starts: Vec<Vec<u32>> = pool.members.iter().map(|member| renumber(&member.rows)).collect();
            *pool = Arc::new(pool.renewed(&compact, &starts));
        }
        compact.index();
        Some(std::mem::replace(&mut self.table, compact))
    }
}
