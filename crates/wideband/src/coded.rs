//! Embeddings at one byte a number, so that the record of a slate of long ones stays small.

use crate::Matrix;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Row by row: the lowest number and the step between levels, as little-endian `f32`, and then each number's level.
/// JSON has the bytes in Base64.
#[derive(Clone, Debug, PartialEq)]
pub struct CodedRows(Vec<u8>);

const HEADER: usize = 8;

impl CodedRows {
    pub(crate) fn new(matrix: &Matrix) -> Self {
        let mut bytes = Vec::with_capacity(matrix.rows() * (HEADER + matrix.columns()));
        for row in matrix.iter() {
            let (low, high) =
                row.iter().fold((f32::MAX, f32::MIN), |(low, high), &value| (low.min(value), high.max(value)));
            let step = (high - low) / 255.0;
            bytes.extend([low, step].iter().flat_map(|value| value.to_le_bytes()));
            bytes.extend(row.iter().map(|value| ((value - low) / step + 0.5) as u8));
        }
        Self(bytes)
    }

    /// `None` unless it holds this many rows of usable numbers.
    pub(crate) fn decode(&self, rows: usize) -> Option<Matrix> {
        let columns =
            self.0.len().checked_div(rows)?.checked_sub(HEADER).filter(|_| self.0.len().is_multiple_of(rows))?;
        let values = self.0.chunks(HEADER + columns).flat_map(|row| {
            let [low, step] = [0, 4].map(|at| f32::from_le_bytes([row[at], row[at + 1], row[at + 2], row[at + 3]]));
            row[HEADER..].iter().map(move |&level| low + step * f32::from(level))
        });
        Matrix::new(values.collect(), columns).ok()
    }
}

impl Serialize for CodedRows {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match serializer.is_human_readable() {
            true => serializer.serialize_str(&BASE64_STANDARD.encode(&self.0)),
            false => serializer.serialize_bytes(&self.0),
        }
    }
}

impl<'de> Deserialize<'de> for CodedRows {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match deserializer.is_human_readable() {
            true => BASE64_STANDARD.decode(String::deserialize(deserializer)?).map(Self).map_err(D::Error::custom),
            false => serde_bytes::ByteBuf::deserialize(deserializer).map(|bytes| Self(bytes.into_vec())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_number_comes_back_within_half_a_level() {
        let matrix = Matrix::from_rows(&[[-1.0, 0.3, 4.1], [2.0, 2.0, 2.0]]).unwrap();
        let coded: CodedRows = serde_json::from_str(&serde_json::to_string(&CodedRows::new(&matrix)).unwrap()).unwrap();
        let decoded = coded.decode(2).unwrap();
        assert!(decoded.as_slice().iter().zip(matrix.as_slice()).all(|(found, given)| (found - given).abs() <= 0.0101));
        assert!(coded.decode(3).is_none() && coded.decode(0).is_none());
    }
}
