//! Arrays that live either on the heap or in a memory-mapped file.
#![allow(unsafe_code)]

use bytemuck::Pod;
use memmap2::{Mmap, MmapMut};
use std::{fs::File, io, ops::Deref, ops::Range, sync::Arc};

const _: () = assert!(cfg!(target_endian = "little"), "stored arrays are mapped as little-endian");

pub(crate) fn map(file: &File) -> io::Result<Arc<Mmap>> {
    // SAFETY: the map is read-only and only viewed as plain numbers, for which every bit pattern is valid. This
    // crate never changes a file in place, and the public entry points tell callers not to.
    unsafe { Mmap::map(file) }.map(Arc::new)
}

/// A copy of `bytes` that is aligned as a mapped file is.
pub(crate) fn map_copy(bytes: &[u8]) -> io::Result<Arc<Mmap>> {
    let mut map = MmapMut::map_anon(bytes.len())?;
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

    /// Zeros, which `fill` then overwrites. A large array asks for huge pages, which a scan reads faster.
    pub fn filled<R>(len: usize, fill: impl FnOnce(&mut [T]) -> R) -> (Self, R) {
        const HUGE_PAGE: usize = 1 << 21;
        let bytes = len * size_of::<T>();
        let map = (bytes >= HUGE_PAGE / 8).then(|| MmapMut::map_anon(bytes.next_multiple_of(HUGE_PAGE)));
        let Some(Ok(mut map)) = map else {
            let mut values = vec![T::zeroed(); len];
            let result = fill(&mut values);
            return (Self::Owned(values), result);
        };
        // It is only advice, so a refusal does not matter.
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::HugePage);
        let result = fill(bytemuck::cast_slice_mut(&mut map[..bytes]));
        (Self::Mapped(Arc::new(map.make_read_only().expect("a process may protect its own memory")), 0..bytes), result)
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
