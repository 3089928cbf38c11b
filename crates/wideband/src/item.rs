//! An action as a model sees it.

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

/// The numbers under which all that is known of an item is kept. They belong to its id, whatever becomes of its
/// embedding or its row.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct ItemKey {
    pub own: u32,
    /// Is the same for items that learn as one, as copies of an embedding do.
    pub shared: u32,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Item<'a> {
    /// `None` for an action that is known by its embedding alone.
    pub key: Option<ItemKey>,
    /// Empty if it has none.
    pub embedding: &'a [f32],
    /// Counted from 0 at the top.
    pub slot: usize,
}

impl<'a> Item<'a> {
    pub fn without_id(embedding: &'a [f32]) -> Self {
        Self { embedding, ..Self::default() }
    }
}

/// What has happened to some keys.
#[derive(Clone, Copy)]
pub(crate) enum KeyChange<'a> {
    /// An item that learned as one with others goes on under a shared key of its own.
    Split { from: u32, to: u32 },
    /// The keys that are not kept will be given to other items.
    Release { is_kept: &'a dyn Fn(u32) -> bool },
}
