//! Changes of the catalog, and keeping the search's offsets in step with the model.

use super::Bandit;
use super::items::Items;
use crate::error::{Result, ensure};
use crate::item::{ItemKey, KeyChange};
use crate::model::Changed;
use crate::model::labels::ItemList;
use crate::search::offsets::Offsets;
use crate::space::live::{Added, LiveCatalog};
use crate::spanner::pool::Vacancies;
use crate::{Action, Attributes, Catalog, Matrix};
use foldhash::HashSet;
use std::sync::atomic::Ordering::Relaxed;

impl Bandit {
    /// Adds actions, or changes the embeddings of those that exist. They can be chosen and explored at once. An
    /// action keeps its attributes and what was learned of it.
    pub fn upsert(&mut self, ids: &[Action], embeddings: &Matrix) -> Result<()> {
        self.upsert_with_attributes(ids, embeddings, &Attributes::new())
    }

    /// [`Self::upsert`] and [`Self::set_attributes`] as one change.
    pub fn upsert_with_attributes(
        &mut self,
        ids: &[Action],
        embeddings: &Matrix,
        attributes: &Attributes,
    ) -> Result<()> {
        ensure!(self.has_embeddings, "this catalog's items have no embeddings, so give only the ids");
        self.add(ids, embeddings, attributes)
    }

    /// Adds the ids that are new to a catalog without embeddings, and sets these attributes.
    pub fn upsert_ids(&mut self, ids: &[Action], attributes: &Attributes) -> Result<()> {
        ensure!(!self.has_embeddings, "this catalog's items have embeddings, so each id needs one");
        self.add(ids, &Catalog::blank_embeddings(ids.len()), attributes)
    }

    fn add(&mut self, ids: &[Action], embeddings: &Matrix, attributes: &Attributes) -> Result<()> {
        let catalog = self.own_actions.require_catalog("upsert")?;
        catalog.attributes.check(attributes, ids.len())?;
        let added = catalog.upsert(ids, embeddings)?;
        self.place_added(&added);
        self.offset_rows(added.iter().map(|added| added.row).collect(), false);
        self.settle(&added);
        if attributes.is_empty() { Ok(()) } else { self.set_attributes(ids, attributes) }
    }

    /// Gives each new row the keys of its id. A copy of a living row shares that row's key.
    fn place_added(&mut self, added: &[Added]) {
        let (Some(table), mut taken) = (self.table().cloned(), HashSet::default()) else { return };
        for &Added { row, replaced } in added {
            let kept = replaced.map(|old| self.leave_group(old, added[0].row, &mut taken));
            let mut key =
                kept.or_else(|| self.keys.take_loose(&table.id(row))).unwrap_or_else(|| self.keys.for_new_item());
            let is_earlier = |other: &u32| *other < row && table.alive().contains(*other);
            match self.items().and_then(|items| items.sharing(row).find(is_earlier)) {
                Some(copy) => {
                    self.exploration.trials.end(key);
                    key.shared = self.keys.of_row(&table, copy).shared;
                }
                None if kept.is_none() && self.learner.has_posterior() => self.exploration.trials.start(key),
                None => {}
            }
            self.keys.place(&table, row, key);
        }
    }

    /// The keys that the id of a dead row goes on with: its own, and a shared one that no other item has. The rows
    /// before `placed` have their keys, and `taken` are the shared keys of the ids that have just left too.
    fn leave_group(&mut self, row: u32, placed: u32, taken: &mut HashSet<u32>) -> ItemKey {
        let Some(items) = self.items() else { return self.keys.for_new_item() };
        let key = items.key(row);
        let stays = |other: u32| other < placed && items.catalog.table.alive().contains(other);
        if !items.sharing(row).any(|other| stays(other) && items.key(other).shared == key.shared)
            && taken.insert(key.shared)
        {
            return key;
        }
        let shared = self.keys.unused();
        self.follow_keys(KeyChange::Split { from: key.shared, to: shared });
        ItemKey { shared, ..key }
    }

    fn follow_keys(&mut self, change: KeyChange) {
        self.learner.follow_keys(change);
        self.histories.follow_keys(change);
        self.exploration.trials.follow_keys(change);
        self.remote.iter_mut().for_each(|remote| remote.follow_keys(change));
    }

    /// Keeps the ids that are in no catalog within their limit. A quarter goes at once, so that this is seldom.
    pub(super) fn limit_ids(&mut self) {
        if self.keys.loose_count() > self.settings.max_ids {
            self.counters.has_dropped_ids.store(true, Relaxed);
            self.release_keys(self.settings.max_ids - self.settings.max_ids / 4);
        }
    }

    /// Forgets the ids that were removed from the catalog, and all but the `most` latest that never were in it.
    fn release_keys(&mut self, most: usize) {
        let kept = self.keys.release(self.own_actions.catalog().map(|catalog| &catalog.table), most);
        let rows = self.histories.rows();
        self.follow_keys(KeyChange::Release { is_kept: &|key| kept.contains(key) });
        self.follow_popularity(rows, Vec::new());
    }

    /// Sets some attributes of these actions, and leaves their others. A new name adds an attribute.
    pub fn set_attributes(&mut self, ids: &[Action], attributes: &Attributes) -> Result<()> {
        let LiveCatalog { table, attributes: held, .. } = self.own_actions.require_catalog("set_attributes")?;
        held.check(attributes, ids.len())?;
        let rows = ids.iter().map(|id| table.require(id, "set_attributes")).collect::<Result<Vec<_>>>()?;
        held.set(table, &rows, attributes);
        self.offset_rows(rows, false);
        Ok(())
    }

    /// Removes actions. Decisions that showed them can still be learned.
    pub fn remove(&mut self, ids: &[Action]) -> Result<()> {
        let (mut taken, catalog) = (HashSet::default(), self.own_actions.require_catalog("remove")?);
        let mut rows = catalog.remove(ids)?.into_iter().zip(ids).collect::<Vec<_>>();
        rows.sort_by_key(|(row, _)| *row);
        rows.dedup();
        for (row, id) in rows {
            let key = self.leave_group(row, u32::MAX, &mut taken);
            self.exploration.trials.end(key);
            self.keys.keep_loose(id.clone(), key, None);
        }
        self.settle(&[]);
        Ok(())
    }

    pub(super) fn settle(&mut self, added: &[Added]) {
        let vacancies = if self.uses_posterior_igw() { Vacancies::Substitute } else { Vacancies::Refill };
        let Some(catalog) = self.own_actions.catalog_mut() else { return };
        let own: Vec<u32> = added.iter().map(|added| self.keys.of_row(&catalog.table, added.row).own).collect();
        if let Some(old) = catalog.settle(added, vacancies) {
            let keys: Vec<ItemKey> = old.alive().iter().map(|row| self.keys.of_row(&old, row)).collect();
            self.keys.place_all(&catalog.table, (0..).zip(keys));
            self.release_keys(usize::MAX);
        }
        if let Some(catalog) = self.own_actions.catalog() {
            self.learner.follow_catalog(
                catalog.table.alive().len(),
                &Items { catalog, keys: &self.keys, histories: &self.histories },
                &own,
            );
        }
    }

    /// Brings the offsets up to date after learning about the `shown` rows.
    pub(crate) fn renew_offsets(&mut self, changed: Changed, shown: &[u32]) {
        let Some(items) = self.items() else { return };
        match changed {
            Changed::None => {}
            Changed::Shown => self.offset_rows(shown.iter().flat_map(|&row| items.sharing(row)).collect(), true),
            Changed::All => self.offset_all_rows(Vec::new()),
        }
    }

    /// The offsets' peaks are at least `peaks`.
    pub(crate) fn offset_all_rows(&mut self, peaks: Vec<f32>) {
        let Some(items) = self.items() else { return };
        let offsets = Offsets::new(&items.catalog.table, peaks, |row| self.learner.offset(&items.item(row)));
        if let Some(catalog) = self.own_actions.catalog_mut() {
            catalog.offsets = offsets;
        }
    }

    /// Unless `is_needed`, a catalog that has no offsets yet stays without.
    pub(super) fn offset_rows(&mut self, rows: Vec<u32>, is_needed: bool) {
        let Some(items) = self.items().filter(|items| is_needed || !items.catalog.offsets.are_unset()) else { return };
        let values: Vec<f32> = rows.iter().map(|&row| self.learner.offset(&items.item(row))).collect();
        if let Some(LiveCatalog { table, offsets, .. }) = self.own_actions.catalog_mut() {
            offsets.set(table, rows.into_iter().zip(values));
        }
    }
}
