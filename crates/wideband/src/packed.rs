//! Plain numbers saved as one string of bytes, which is exact and far quicker than a list.
//!
//! The module also serves as `#[serde(with = "crate::packed")]` on a `Vec`.

use bytemuck::Pod;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Packed<T>(pub Vec<T>);

impl<T> Default for Packed<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

pub(crate) fn serialize<T: Pod, S: Serializer>(values: &[T], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytemuck::cast_slice(values))
}

pub(crate) fn deserialize<'de, T: Pod, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<T>, D::Error> {
    let bytes = <&serde_bytes::Bytes>::deserialize(deserializer)?;
    if bytes.len() % size_of::<T>() != 0 {
        return Err(D::Error::custom("an array ends within a number"));
    }
    let mut values = vec![T::zeroed(); bytes.len() / size_of::<T>()];
    bytemuck::cast_slice_mut(&mut values).copy_from_slice(bytes);
    Ok(values)
}

impl<T: Pod> Serialize for Packed<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serialize(&self.0, serializer)
    }
}

impl<'de, T: Pod> Deserialize<'de> for Packed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserialize(deserializer).map(Self)
    }
}

/// The same for pages of plain numbers: the indices of those that were written, and their values.
pub(crate) mod pages {
    use super::*;
    use crate::paged::Paged;

    pub fn serialize<T: Pod + Default + PartialEq, const PAGE: usize, S: Serializer>(
        paged: &Paged<T, PAGE>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        let (indices, values) = paged.written().map(|(index, &value)| (index as u32, value)).unzip();
        (Packed(indices), Packed(values)).serialize(serializer)
    }

    pub fn deserialize<'de, T: Pod + Default + PartialEq, const PAGE: usize, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Paged<T, PAGE>, D::Error> {
        let (Packed::<u32>(indices), Packed(values)) = Deserialize::deserialize(deserializer)?;
        Ok(indices.into_iter().map(|index| index as usize).zip(values).collect())
    }
}
