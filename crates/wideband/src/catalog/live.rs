//! The catalog inside a bandit, which changes while it is in use.

use super::biases::Biases;
use super::ids::IdMap;
use super::table::Table;
use crate::error::{Result, ensure};
use crate::spanner::pool::Pool;
use crate::{Action, Matrix, Progress};
use std::sync::Arc;

#[derive(Clone)]
pub(crate) struct LiveCatalog {
    pub table: Table,
    pub biases: Biases,
    pub pool: Option<Arc<Pool>>,
}

/// If a change compacted the table, the old numbers of its rows.
type Kept = Option<Vec<u32>>;

impl LiveCatalog {
    pub fn upsert(&mut self, ids: &[Action], embeddings: &Matrix) -> Result<Kept> {
        let (count, dim) = (embeddings.rows(), embeddings.columns());
        ensure!(ids.len() == count, "there are {} ids for {count} embeddings", ids.len());
        ensure!(dim == self.table.dim(), "an embedding has {dim} numbers, but the catalog's have {}", self.table.dim());
        IdMap::checked(ids, self.table.base.ids.are_texts())?;
        let mut added = Vec::new();
        for (id, embedding) in ids.iter().zip(embeddings.iter()) {
            let old = self.table.find(id);
            if old.is_none_or(|old| self.table.row(old) != embedding) {
                old.inspect(|&old| self.table.remove(old));
                let row = self.table.push(id.clone(), embedding);
                self.biases.admit(&self.table, row, old);
                added.push(row);
            }
        }
        Ok(if added.is_empty() { None } else { self.settle(&added) })
    }

    pub fn remove(&mut self, ids: &[Action]) -> Result<Kept> {
        let rows = ids.iter().map(|id| self.table.require(id, "remove")).collect::<Result<Vec<_>>>()?;
        rows.into_iter().for_each(|row| self.table.remove(row));
        Ok(self.settle(&[]))
    }

    /// Mends the spanners. Once a fixed share of the rows has changed it compacts the table instead, which costs a
    /// constant amount per change.
    fn settle(&mut self, added: &[u32]) -> Kept {
        const FEWEST_CHANGES: usize = if cfg!(test) { 16 } else { 256 };
        let table = &self.table;
        let changes = table.changes.ids.len() + table.rows() - table.alive().len();
        if changes <= FEWEST_CHANGES.max(table.base_rows() / 3) || table.alive().len() == 0 {
            if let Some(pool) = &mut self.pool {
                Arc::make_mut(pool).update(table, added);
            }
            return None;
        }
        let compact = table.compacted();
        self.biases = self.biases.compacted(table, &compact);
        if let Some(pool) = &mut self.pool {
            let renumber = |rows: &[u32]| rows.iter().filter_map(|&row| compact.find(&table.id(row))).collect();
            let starts: Vec<Vec<u32>> = pool.members.iter().map(|member| renumber(&member.rows)).collect();
            *pool = Arc::new(Pool::warm(&compact, pool.need, pool.span.intercept, &starts, &Progress::default()));
        }
        compact.index();
        Some(std::mem::replace(&mut self.table, compact).alive().iter().collect())
    }
}
