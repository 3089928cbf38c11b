//! The rows that were added to a table. They are kept in pages and shards that snapshots share, so a change copies only
//! the few that it writes to.

use super::clusters::{AddedList, each_of};
use super::codes::{Codes, Lengths};
use super::copies::action_hash;
use super::ids::IdMap;
use super::index::{CHUNK, Index};
use super::rough;
use crate::Action;
use crate::paged::Paged;
use crate::sharded::Sharded;
use rpds::VectorSync;
use std::sync::Arc;

pub(super) const PAGE: usize = CHUNK;
const ID_SHARDS: usize = 256;

#[derive(Clone)]
pub(crate) struct Entry {
    pub id: Action,
    /// The first row with its embedding, and the first with its id.
    pub leader: u32,
    pub first_row: u32,
    /// Its cluster, behind an approximate index.
    pub home: u32,
}

#[derive(Clone, Default)]
pub(crate) struct Page {
    pub values: Vec<f32>,
    pub entries: Vec<Entry>,
    pub codes: Codes,
}

#[derive(Clone, Default)]
pub(crate) struct Tail {
    pub pages: Vec<Arc<Page>>,
    pub len: usize,
    /// Of all pages' codes.
    pub lengths: Lengths,
    by_id: Vec<Arc<IdMap>>,
    by_hash: Sharded<u32>,
    /// By leader.
    followers: Sharded<VectorSync<u32>>,
    /// By cluster.
    lists: Paged<Option<Arc<AddedList>>, 64>,
}

fn shard(id: &Action) -> usize {
    action_hash(id, 0) as usize % ID_SHARDS
}

impl Tail {
    #[inline(always)]
    pub fn values(&self, at: usize, dim: usize) -> &[f32] {
        &self.pages[at / PAGE].values[at % PAGE * dim..][..dim]
    }

    #[inline]
    pub fn entry(&self, at: usize) -> &Entry {
        &self.pages[at / PAGE].entries[at % PAGE]
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.pages.iter().flat_map(|page| &page.entries)
    }

    /// The last row with this id.
    #[inline(always)]
    pub fn row_of(&self, id: &Action) -> Option<u32> {
        if self.len == 0 { None } else { self.by_id[shard(id)].get(id) }
    }

    /// The first row whose embedding has this hash.
    pub fn row_with_hash(&self, hash: u64) -> Option<u32> {
        self.by_hash.get(hash).copied()
    }

    pub fn followers(&self, leader: u32) -> impl Iterator<Item = &u32> {
        self.followers.get(leader.into()).into_iter().flatten()
    }

    pub fn list(&self, cluster: usize) -> Option<&AddedList> {
        self.lists.get(cluster)?.as_deref()
    }

    /// `hash` is that of the values. The entry's home is filled in.
    pub fn push(&mut self, index: &Index, row: u32, mut entry: Entry, values: &[f32], hash: u64) {
        if let Some(clusters) = &index.clusters {
            let placement = clusters.place(&index.coder, values);
            for cluster in each_of(&placement) {
                let list = Arc::make_mut(self.lists.get_mut(cluster).get_or_insert_default());
                rough::push(&index.coder, &mut list.residuals, list.rows.len(), values, clusters.centroid(cluster));
                list.rows.push(row);
            }
            entry.home = placement[0];
        }
        self.by_id.resize_with(ID_SHARDS, Arc::default);
        Arc::make_mut(&mut self.by_id[shard(&entry.id)]).insert(&entry.id, row);
        if self.by_hash.get(hash).is_none() {
            self.by_hash.insert(hash, row);
        }
        if entry.leader != row {
            let earlier = self.followers.get(entry.leader.into()).cloned().unwrap_or_default();
            self.followers.insert(entry.leader.into(), earlier.push_back(row));
        }
        self.pages.resize_with(self.len / PAGE + 1, Arc::default);
        let page = Arc::make_mut(&mut self.pages[self.len / PAGE]);
        index.coder.push(&mut page.codes, page.entries.len(), values);
        page.values.extend_from_slice(values);
        page.entries.push(entry);
        (self.len, self.lengths) = (self.len + 1, self.lengths.max(page.codes.lengths));
    }
}
