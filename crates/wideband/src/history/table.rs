//! Adding and erasing interactions, with the users' lists of items and the items' lists of users kept in step.

use super::{Entry, Histories, History};
use crate::item::KeyChange;
use foldhash::{HashMap, HashSet};
use rayon::slice::ParallelSliceMut;
use std::sync::Arc;

/// An odd number near 2³² over the golden ratio, and its inverse modulo 2³².
const SHUFFLE: (u32, u32) = (0x9e37_79b1, 0x0e8b_2f51);

/// A user's place in a fixed, well mixed order. The users below a rank are the same sample for every item.
pub(super) fn rank(number: u32) -> u32 {
    number.wrapping_add(1).wrapping_mul(SHUFFLE.0)
}

pub(super) fn number(rank: u32) -> u32 {
    rank.wrapping_mul(SHUFFLE.1).wrapping_sub(1)
}

/// What a change of some histories does to the items.
#[derive(Default)]
pub(super) struct Edits {
    /// Keys, each with a user's rank.
    joined: Vec<(u32, u32)>,
    left: Vec<(u32, u32)>,
    /// The items whose lists have aged by one interaction, beyond those.
    aged: Vec<u32>,
    /// The items whose count of rows has changed.
    counted: Vec<u32>,
}

impl Histories {
    /// Adds rows of users and keys, oldest first. Returns the items whose popularity has changed.
    pub fn add_rows(&mut self, rows: impl Iterator<Item = (u64, u32)>) -> Vec<u32> {
        let mut by_user = HashMap::<u64, (usize, History)>::default();
        for (at, (user, key)) in rows.enumerate() {
            let (last, new) = by_user.entry(user).or_default();
            *last = at;
            new.items.push(Entry::new(key, false));
            if new.items.len() >= 4 * self.params.longest {
                let items = std::mem::take(&mut new.items);
                new.extend(items, self.params.longest);
            }
        }
        let mut by_user: Vec<_> = by_user.into_iter().collect();
        by_user.sort_unstable_by_key(|(_, (last, _))| *last);
        let mut edits = Edits::default();
        for (user, (_, new)) in by_user {
            let mut history = self.of(user).map(|old| History::clone(old)).unwrap_or_default();
            // A row that repeats a click stays a click.
            let clicks: HashSet<u32> = history.items.iter().filter(|old| old.is_click()).map(|old| old.key()).collect();
            let entries = new.items.into_iter().map(|row| Entry::new(row.key(), clicks.contains(&row.key())));
            history.extend(entries, self.params.longest);
            self.put(user, history, &mut edits);
        }
        self.finish(edits)
    }

    /// Counts the user as just seen, and adds the items that paid. Returns the items whose popularity has changed.
    pub fn add_clicks(&mut self, user: u64, keys: &[u32]) -> Vec<u32> {
        if let Some(&number) = self.numbers.get(user).filter(|_| keys.is_empty()) {
            self.numbers.insert(user, number);
            return Vec::new();
        }
        let mut history = self.of(user).map(|old| History::clone(old)).unwrap_or_default();
        history.extend(keys.iter().map(|&key| Entry::new(key, true)), self.params.longest);
        let mut edits = Edits::default();
        self.put(user, history, &mut edits);
        self.finish(edits)
    }

    /// Erases a history, and its part in the lists of its items. Returns those items, if there was a history.
    pub fn forget(&mut self, user: u64) -> Option<Vec<u32>> {
        let (history, mut edits) = (self.of(user)?.clone(), Edits::default());
        self.numbers.remove(user).into_iter().for_each(|number| self.erase(number, &mut edits));
        history.items.iter().for_each(|entry| self.by_item.get_mut(entry.key() as usize).changes = u32::MAX);
        Some(self.finish(edits))
    }

    /// Returns the items whose popularity has changed.
    pub fn limit(&mut self, most_users: usize, most_interactions: usize) -> Vec<u32> {
        let mut edits = Edits::default();
        self.most = most_interactions;
        self.numbers.limit(most_users).into_iter().for_each(|number| self.erase(number, &mut edits));
        self.make_room(&mut edits);
        self.finish(edits)
    }

    pub fn follow_keys(&mut self, change: KeyChange) {
        let KeyChange::Release { is_kept } = change else { return };
        let has_lost = |history: &History| history.items.iter().any(|entry| !is_kept(entry.key()));
        let numbers: Vec<u32> = self.numbers.iter().map(|(_, &number)| number).collect();
        let mut edits = Edits::default();
        for number in numbers {
            if let Some(old) = self.by_user.value(number as usize).filter(|history| has_lost(history)) {
                let mut history = History::clone(&old);
                history.items.retain(|entry| is_kept(entry.key()));
                self.replace(number, Some(history), &mut edits);
            }
        }
        self.finish(edits);
        self.by_item.follow(change);
        for key in 0..self.keys {
            let list = self.by_item.get(key).and_then(|item| item.neighbours.clone()).unwrap_or_default();
            if list.iter().any(|neighbour| !is_kept(neighbour.key)) {
                self.by_item.get_mut(key).neighbours =
                    Some(list.iter().copied().filter(|each| is_kept(each.key)).collect());
            }
        }
    }

    /// Makes this the user's history, and counts them as just seen.
    fn put(&mut self, user: u64, history: History, edits: &mut Edits) {
        let number = self.numbers.get(user).copied().unwrap_or_else(|| {
            let free = (!self.free_numbers.is_empty()).then(|| Arc::make_mut(&mut self.free_numbers).pop());
            free.flatten().unwrap_or(self.numbers.len() as u32)
        });
        self.replace(number, Some(history), edits);
        self.numbers.insert(user, number).into_iter().for_each(|oldest| self.erase(oldest, edits));
        self.make_room(edits);
    }

    fn make_room(&mut self, edits: &mut Edits) {
        while self.len > self.most {
            let oldest = self.numbers.iter().next().map(|(user, _)| user);
            let Some(number) = oldest.and_then(|user| self.numbers.remove(user)) else { break };
            self.erase(number, edits);
        }
    }

    fn erase(&mut self, number: u32, edits: &mut Edits) {
        self.replace(number, None, edits);
        Arc::make_mut(&mut self.free_numbers).push(number);
    }

    pub(super) fn replace(&mut self, number: u32, history: Option<History>, edits: &mut Edits) {
        let history = history.map(Arc::new);
        let old = std::mem::replace(self.by_user.get_mut(number as usize), history.clone());
        let [old, new] = [&old, &history].map(|history| history.as_ref().map_or(&[][..], |history| &history.items));
        let common = old.iter().zip(new).take_while(|(old, new)| old == new).count();
        let mut gone: HashMap<u32, Entry> = old[common..].iter().map(|entry| (entry.key(), *entry)).collect();
        for &entry in &new[common..] {
            if let Some(earlier) = gone.remove(&entry.key()) {
                if earlier != entry {
                    self.count(earlier, false, edits);
                    self.count(entry, true, edits);
                }
                continue;
            }
            self.count(entry, true, edits);
            edits.joined.push((entry.key(), rank(number)));
            // The lists of all the user's items gain this one. Ageing one of them in turn costs the same for any history.
            self.turn += 1;
            edits.aged.extend((!old.is_empty()).then(|| old[self.turn % old.len()].key()));
        }
        for entry in gone.into_values() {
            self.count(entry, false, edits);
            edits.left.push((entry.key(), rank(number)));
        }
    }

    fn count(&mut self, entry: Entry, is_added: bool, edits: &mut Edits) {
        let change = |count: usize| if is_added { count + 1 } else { count - 1 };
        (self.len, self.keys) = (change(self.len), self.keys.max(entry.key() as usize + 1));
        if !entry.is_click() {
            let item = self.by_item.get_mut(entry.key() as usize);
            (self.rows, item.rows) = (change(self.rows), change(item.rows as usize) as u32);
            edits.counted.push(entry.key());
        }
    }

    /// Brings the items' lists of users up to date, and returns the items that have changed.
    pub(super) fn apply(&mut self, Edits { joined, left, aged, .. }: &mut Edits) -> Vec<u32> {
        let mut changed = Vec::new();
        // A number may have been freed and given out again, so a rank is added as often as it joined, and then taken out.
        for (pairs, is_joining) in [(joined, true), (left, false)] {
            if pairs.len() > 1 << 16 {
                pairs.par_sort_unstable()
            } else {
                pairs.sort_unstable()
            }
            for run in pairs.chunk_by(|left, right| left.0 == right.0) {
                let item = self.by_item.get_mut(run[0].0 as usize);
                let (users, mut ranks) =
                    (Arc::make_mut(item.users.get_or_insert_default()), run.iter().map(|pair| pair.1).peekable());
                match (is_joining, run) {
                    (true, &[(_, rank)]) => users.insert(users.partition_point(|&other| other < rank), rank),
                    (true, _) => {
                        users.extend(ranks);
                        users.sort();
                    }
                    (false, _) => users.retain(|rank| ranks.next_if_eq(rank).is_none()),
                }
                item.user_count = users.len() as u32;
                item.changes = item.changes.saturating_add(run.len() as u32);
                changed.push(run[0].0);
            }
        }
        for &key in &*aged {
            let changes = &mut self.by_item.get_mut(key as usize).changes;
            *changes = changes.saturating_add(1);
        }
        changed.append(aged);
        changed
    }

    fn finish(&mut self, mut edits: Edits) -> Vec<u32> {
        let changed = self.apply(&mut edits);
        let mut counted = std::mem::take(&mut edits).counted;
        self.refresh(changed);
        counted.sort_unstable();
        counted.dedup();
        counted
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Purpose, stream};
    use rand::Rng;

    #[test]
    fn both_sides_agree_and_stay_within_their_limits_whatever_happens() {
        let (mut histories, mut random) = (Histories::new(12, 60), stream(0, Purpose::Shuffle, 0));
        histories.params.longest = 9;
        for _ in 0..3000 {
            let mut row = || (random.random_range(0..20), random.random_range(0..25));
            let ((user, key), rows) = (row(), [(); 30].map(|()| row()));
            match key % 8 {
                0 => _ = histories.add_rows(rows.into_iter()),
                1 => _ = histories.forget(user),
                2 if user == 0 => histories.follow_keys(KeyChange::Release { is_kept: &|other| other != rows[0].1 }),
                _ => _ = histories.add_clicks(user, &[key, rows[0].1 + 25][user as usize % 2..]),
            }
            let mut pairs = Vec::new();
            for (user, &own) in histories.numbers.iter() {
                assert!(number(rank(own)) == own && histories.of(user).unwrap().items.len() <= 9);
                pairs.extend(
                    histories.of(user).unwrap().items.iter().map(|entry| (entry.key(), rank(own), entry.is_click())),
                );
            }
            pairs.sort_unstable();
            assert!(pairs.len() == histories.len() && pairs.len() <= 60 && histories.numbers.len() <= 12);
            for key in 0..50 {
                let own = || pairs.iter().filter(|pair| pair.0 == key);
                assert_eq!(histories.users_of(key), own().map(|pair| pair.1).collect::<Vec<_>>());
                assert_eq!(histories.by_item.value(key as usize).user_count as usize, own().count());
                assert_eq!(histories.popularity(key).unwrap_or(0) as usize, own().filter(|pair| !pair.2).count());
            }
        }
    }
}
