//! A map of bounded size, from which the entries that were written longest ago go first.
//!
//! The maps inside are persistent, so a snapshot shares them.

use rpds::{HashTrieMapSync, RedBlackTreeMapSync};

#[derive(Clone)]
pub(crate) struct Recent<T> {
    /// Each entry with the turn at which it was last written.
    by_key: HashTrieMapSync<u64, (u64, T)>,
    by_turn: RedBlackTreeMapSync<u64, u64>,
    turns: u64,
    most: usize,
}

impl<T: Clone> Default for Recent<T> {
    fn default() -> Self {
        Self::new(0)
    }
}

impl<T: Clone> Recent<T> {
    pub fn new(most: usize) -> Self {
        Self { by_key: HashTrieMapSync::new_sync(), by_turn: RedBlackTreeMapSync::new_sync(), turns: 0, most }
    }

    pub fn len(&self) -> usize {
        self.by_key.size()
    }

    pub fn most(&self) -> usize {
        self.most
    }

    pub fn get(&self, key: u64) -> Option<&T> {
        self.by_key.get(&key).map(|(_, value)| value)
    }

    /// The oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (u64, &T)> {
        self.by_turn.values().filter_map(|&key| Some((key, self.get(key)?)))
    }

    /// Returns the entries that had to go.
    pub fn insert(&mut self, key: u64, value: T) -> Vec<T> {
        if let Some(&(turn, _)) = self.by_key.get(&key) {
            self.by_turn.remove_mut(&turn);
        }
        self.turns += 1;
        self.by_turn.insert_mut(self.turns, key);
        self.by_key.insert_mut(key, (self.turns, value));
        self.limit(self.most)
    }

    pub fn remove(&mut self, key: u64) -> Option<T> {
        let (turn, value) = self.by_key.get(&key)?.clone();
        self.by_turn.remove_mut(&turn);
        self.by_key.remove_mut(&key);
        Some(value)
    }

    /// Returns the entries that had to go.
    pub fn limit(&mut self, most: usize) -> Vec<T> {
        let mut gone = Vec::new();
        self.most = most;
        while let Some((_, &oldest)) = self.by_turn.first().filter(|_| self.len() > most) {
            gone.extend(self.remove(oldest));
        }
        debug_assert_eq!(self.by_key.size(), self.by_turn.size());
        gone
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_go_first_and_a_snapshot_keeps_them() {
        let mut map = Recent::new(3);
        let keys = |map: &Recent<u64>| map.iter().map(|(key, _)| key).collect::<Vec<_>>();
        [10, 20, 30, 10].into_iter().for_each(|key| assert!(map.insert(key, key).is_empty()));
        let snapshot = map.clone();
        assert_eq!(map.insert(40, 40), [20]);
        assert_eq!((keys(&map), keys(&snapshot)), (vec![30, 10, 40], vec![20, 30, 10]));
        assert_eq!((map.remove(10), map.remove(20)), (Some(10), None));
        assert_eq!((map.limit(1), keys(&map)), (vec![30], vec![40]));
    }
}
