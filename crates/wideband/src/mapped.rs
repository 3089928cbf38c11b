//! Arrays that live either on the heap or in a memory-mapped file.
#![allow(unsafe_code)]

use bytemuck::Pod;
use memmap2::Mmap;
use std::{fs::File, io, ops::Deref, ops::Range, sync::Arc};

const _: () = assert!(cfg!(target_endian = "little"), "stored arrays are mapped as little-endian");

pub(crate) fn map(file: &File) -> io::Result<Arc<Mmap>> {
    // SAFETY: the map is read-only and only viewed as plain numbers, for which every bit pattern is valid. This
    // crate never changes a file in place, and the public entry points tell callers not to.
    unsafe { Mmap::map(file) }.map(Arc::new)
}

/// A copy of `bytes` that is aligned as a mapped file is.
pub(crate) fn map_copy(bytes: &[u8]) -> io::Result<Arc<Mmap>> {
    let mut map = memmap2::MmapMut::map_anon(bytes.len())?;
    map.copy_from_slice(bytes);
    map.make_read_only().map(Arc::new)
}

#[derive(Clone)]
pub(crate) enum Array<T> {
    Owned(Vec<T>),
    Mapped(Arc<Mmap>, Range<usize>),
}

impl<T: Pod> Array<T> {
    /// `None` if the bytes lie outside the map or are not aligned for `T`.
    pub fn mapped(map: &Arc<Mmap>, bytes: Range<usize>) -> Option<Self> {
        bytemuck::try_cast_slice::<u8, T>(map.get(bytes.clone())?).ok()?;
        Some(Self::Mapped(map.clone(), bytes))
    }

    pub fn to_mut(&mut self) -> &mut Vec<T> {
        match self {
            Self::Owned(values) => values,
            Self::Mapped(..) => {
                *self = Self::Owned(self.to_vec());
                self.to_mut()
            }
        }
    }
}

impl<T: Pod> Deref for Array<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        match self {
            Self::Owned(values) => values,
            Self::Mapped(map, bytes) => bytemuck::cast_slice(&map[bytes.clone()]),
        }
    }
}

impl<T> From<Vec<T>> for Array<T> {
    fn from(values: Vec<T>) -> Self {
        Self::Owned(values)
    }
}
