//! A long array whose clones share their pages, so that a snapshot costs little however many entries there are.

use crate::item::KeyChange;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::sync::Arc;

/// Entries that were never written have their default value, and take no memory.
#[derive(Clone, Default)]
pub(crate) struct Paged<T, const PAGE: usize> {
    pages: Vec<Option<Arc<[T]>>>,
}

impl<T: Clone + Default, const PAGE: usize> Paged<T, PAGE> {
    /// `None` stands for the default.
    #[inline]
    pub fn get(&self, index: usize) -> Option<&T> {
        Some(&self.page(index / PAGE)?[index % PAGE])
    }

    #[inline]
    pub fn value(&self, index: usize) -> T {
        self.get(index).cloned().unwrap_or_default()
    }

    /// `None` stands for a page of defaults.
    #[inline]
    pub fn page(&self, page: usize) -> Option<&[T]> {
        self.pages.get(page)?.as_deref()
    }

    pub fn get_mut(&mut self, index: usize) -> &mut T {
        if self.pages.len() <= index / PAGE {
            self.pages.resize(index / PAGE + 1, None);
        }
        let page = self.pages[index / PAGE].get_or_insert_with(|| vec![T::default(); PAGE].into());
        &mut Arc::make_mut(page)[index % PAGE]
    }

    /// The entries of every page that has been written to, with their indices.
    pub fn iter(&self) -> impl Iterator<Item = (usize, &T)> {
        let pages = self.pages.iter().enumerate().filter_map(|(number, page)| Some((number, page.as_deref()?)));
        pages.flat_map(|(number, page)| (number * PAGE..).zip(page))
    }
}

impl<T: Clone + Default + PartialEq, const PAGE: usize> Paged<T, PAGE> {
    /// The entries that do not have the default value, with their indices.
    pub fn written(&self) -> impl Iterator<Item = (usize, &T)> {
        self.iter().filter(|(_, entry)| **entry != T::default())
    }

    /// Leaves the page alone, and so shared, if the entry has this value already.
    pub fn set(&mut self, index: usize, value: T) {
        if self.get(index).map_or(value != T::default(), |old| *old != value) {
            *self.get_mut(index) = value;
        }
    }

    /// For entries that are indexed by items' keys.
    pub fn follow(&mut self, change: KeyChange) {
        match change {
            KeyChange::Split { from, to } => self.set(to as usize, self.value(from as usize)),
            KeyChange::Release { is_kept } => {
                let gone: Vec<usize> =
                    self.written().map(|entry| entry.0).filter(|&key| !is_kept(key as u32)).collect();
                gone.into_iter().for_each(|key| self.set(key, T::default()));
            }
        }
    }
}

/// The entries that were written, each with its index.
impl<T: Clone + Default + PartialEq + Serialize, const PAGE: usize> Serialize for Paged<T, PAGE> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.written().collect::<Vec<_>>().serialize(serializer)
    }
}

impl<'de, T: Clone + Default + PartialEq + Deserialize<'de>, const PAGE: usize> Deserialize<'de> for Paged<T, PAGE> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Vec::<(u32, T)>::deserialize(deserializer)?
            .into_iter()
            .map(|(index, entry)| (index as usize, entry))
            .collect())
    }
}

impl<T: Clone + Default + PartialEq, const PAGE: usize> FromIterator<(usize, T)> for Paged<T, PAGE> {
    fn from_iter<I: IntoIterator<Item = (usize, T)>>(entries: I) -> Self {
        let mut paged = Self { pages: Vec::new() };
        entries.into_iter().for_each(|(index, value)| paged.set(index, value));
        paged
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clone_keeps_its_values_and_shares_the_pages_that_did_not_change() {
        let mut paged: Paged<u8, 4> = [(1, 7), (9, 8), (20, 0)].into_iter().collect();
        let clone = paged.clone();
        paged.set(9, 1);
        assert_eq!([clone.get(9), paged.get(9), paged.get(5), paged.get(20)], [Some(&8), Some(&1), None, None]);
        assert!(std::ptr::eq(paged.page(0).unwrap(), clone.page(0).unwrap()));
        assert_eq!(paged.iter().filter(|entry| *entry.1 > 0).collect::<Vec<_>>(), [(1, &7), (9, &1)]);
    }
}
