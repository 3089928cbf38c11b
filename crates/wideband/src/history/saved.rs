//! Histories on disk, by column. The items' lists of users follow from them. Their lists of neighbours are saved, since
//! each was made at a moment of its own.

use super::neighbours::Neighbour;
use super::table::Edits;
use super::{Entry, Histories, History, Params};
use crate::packed::Packed;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::sync::Arc;

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    params: Params,
    most_users: usize,
    most: usize,
    turn: usize,
    free_numbers: Packed<u32>,
    /// The longest unseen first.
    users: Packed<u64>,
    /// Each one's number, and how many of `items` are theirs.
    user_counts: Packed<[u32; 2]>,
    items: Packed<Entry>,
    /// For each key: its changes, and how many of `neighbours` are its.
    item_counts: Packed<[u32; 2]>,
    neighbours: Vec<Packed<Neighbour>>,
}

/// One string of MessagePack holds at most 4 GiB, so the neighbours come in parts of this many items.
const PART: usize = 1 << 16;

impl Serialize for Histories {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (params, most_users, most, turn) = (self.params, self.numbers.most(), self.most, self.turn);
        let mut saved = Saved {
            params,
            most_users,
            most,
            turn,
            free_numbers: Packed(self.free_numbers.to_vec()),
            ..Saved::default()
        };
        for (user, &number) in self.numbers.iter() {
            let history = self.by_user.value(number as usize).unwrap_or_default();
            saved.users.0.push(user);
            saved.user_counts.0.push([number, history.items.len() as u32]);
            saved.items.0.extend(&history.items);
        }
        saved.neighbours.resize_with(self.keys.div_ceil(PART), Packed::default);
        for key in 0..self.keys {
            let item = self.by_item.value(key);
            let list = item.neighbours.unwrap_or_default();
            saved.item_counts.0.push([item.changes, list.len() as u32]);
            saved.neighbours[key / PART].0.extend(list.iter());
        }
        saved.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Histories {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (saved, mut edits) = (Saved::deserialize(deserializer)?, Edits::default());
        let short = || D::Error::custom("the histories end early");
        let mut new = Self { params: saved.params, ..Self::new(saved.most_users, saved.most) };
        let mut items = &saved.items.0[..];
        for (&user, &[number, own_items]) in saved.users.0.iter().zip(&saved.user_counts.0) {
            let items = items.split_off(..own_items as usize).ok_or_else(short)?.to_vec();
            new.replace(number, Some(History { items }), &mut edits);
            new.numbers.insert(user, number);
        }
        new.apply(&mut edits);
        for ((counts, part), first) in saved.item_counts.0.chunks(PART).zip(saved.neighbours).zip((0..).step_by(PART)) {
            let mut neighbours = &part.0[..];
            for (&[changes, length], key) in counts.iter().zip(first..) {
                let list = neighbours.split_off(..length as usize).ok_or_else(short)?;
                if changes > 0 || length > 0 || new.by_item.get(key).is_some() {
                    let item = new.by_item.get_mut(key);
                    (item.changes, item.neighbours) = (changes, (length > 0).then(|| list.into()));
                }
            }
        }
        (new.keys, new.turn, new.free_numbers) =
            (saved.item_counts.0.len(), saved.turn, Arc::new(saved.free_numbers.0));
        Ok(new)
    }
}
