//! A map from hashes whose clones share their shards, so that a snapshot costs little however many entries there are.

use foldhash::HashMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::sync::Arc;

const SHARDS: usize = 256;

#[derive(Clone)]
pub(crate) struct Sharded<T> {
    /// Empty until there is an entry.
    shards: Vec<Arc<HashMap<u64, T>>>,
    len: usize,
}

impl<T> Default for Sharded<T> {
    fn default() -> Self {
        Self { shards: Vec::new(), len: 0 }
    }
}

impl<T: Clone> Sharded<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn get(&self, hash: u64) -> Option<&T> {
        self.shards.get(hash as usize % SHARDS)?.get(&hash)
    }

    fn shard_mut(&mut self, hash: u64) -> &mut HashMap<u64, T> {
        self.shards.resize_with(SHARDS, Arc::default);
        Arc::make_mut(&mut self.shards[hash as usize % SHARDS])
    }

    pub fn insert(&mut self, hash: u64, value: T) {
        self.len += usize::from(self.shard_mut(hash).insert(hash, value).is_none());
    }

    pub fn remove(&mut self, hash: u64) {
        self.len -= usize::from(self.shard_mut(hash).remove(&hash).is_some());
    }

    /// In no fixed order.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.shards.iter_mut().flat_map(|shard| Arc::make_mut(shard).values_mut())
    }
}

impl<T: Clone> FromIterator<(u64, T)> for Sharded<T> {
    fn from_iter<I: IntoIterator<Item = (u64, T)>>(entries: I) -> Self {
        let mut map = Self::default();
        entries.into_iter().for_each(|(hash, value)| map.insert(hash, value));
        map
    }
}

/// In the order of the hashes, so that equal maps give equal bytes.
impl<T: Serialize> Serialize for Sharded<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut entries: Vec<(&u64, &T)> = self.shards.iter().flat_map(|shard| shard.iter()).collect();
        entries.sort_unstable_by_key(|entry| entry.0);
        entries.serialize(serializer)
    }
}

impl<'de, T: Clone + Deserialize<'de>> Deserialize<'de> for Sharded<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Vec::<(u64, T)>::deserialize(deserializer)?.into_iter().collect())
    }
}
