//! The candidates that another system has picked for one request, each with its id.

use crate::error::{Result, ensure};
use crate::{Action, AttributeValue, Attributes, Matrix};
use serde::de::value::SeqAccessDeserializer;
use serde::de::{Error, IntoDeserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

/// Candidates with ids, and optionally another ranker's scores, embeddings and further columns. Columns of numbers are
/// features, those of text are attributes, and a rule can use any. With a catalog, an id gets its embedding and
/// attributes from there.
///
/// As JSON they are columns, `{"id": [...], "score": [...], "embedding": [[...], ...], "brand": [...]}`, or a list of
/// rows with those keys.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[must_use]
pub struct Candidates {
    #[serde(rename = "id")]
    pub(crate) ids: Arc<[Action]>,
    #[serde(rename = "score", skip_serializing_if = "Option::is_none")]
    pub(crate) scores: Option<Vec<f64>>,
    #[serde(rename = "embedding", skip_serializing_if = "Option::is_none")]
    pub(crate) embeddings: Option<Matrix>,
    /// In a record, in place of the embeddings: what each added to its candidate's linear score.
    #[serde(rename = "embedding_score", skip_serializing_if = "Option::is_none")]
    pub(crate) linear: Option<Vec<f32>>,
    #[serde(flatten)]
    pub(crate) columns: Attributes,
}

impl Candidates {
    /// The ids must be distinct integers or strings.
    pub fn new(ids: impl Into<Arc<[Action]>>) -> Self {
        Self { ids: ids.into(), ..Self::default() }
    }

    /// One for each id, on any scale. A higher one is better.
    pub fn scores(self, scores: Vec<f64>) -> Self {
        Self { scores: Some(scores), ..self }
    }

    /// A row for each id.
    pub fn embeddings(self, embeddings: Matrix) -> Self {
        Self { embeddings: Some(embeddings), ..self }
    }

    /// Further columns, each with a value for each id.
    pub fn columns(self, columns: Attributes) -> Self {
        Self { columns, ..self }
    }

    /// The ids, in the order given.
    pub fn ids(&self) -> &[Action] {
        &self.ids
    }

    /// Their places, the highest score first. Ties keep the order given.
    pub(crate) fn order(&self) -> Vec<u32> {
        let mut order: Vec<u32> = (0..self.ids.len() as u32).collect();
        if let Some(scores) = self.scores.as_ref().filter(|scores| scores.len() == order.len()) {
            order.sort_by(|&left, &right| (scores[right as usize] + 0.0).total_cmp(&(scores[left as usize] + 0.0)));
        }
        order
    }

    /// All but that the ids are distinct.
    pub(crate) fn check(&self) -> Result<()> {
        const MOST_COLUMNS: usize = 256;
        let count = self.ids.len();
        ensure!(count > 0, "there are no candidates");
        ensure!(self.columns.0.len() <= MOST_COLUMNS, "candidates can have at most {MOST_COLUMNS} columns");
        let own = [
            ("score", self.scores.as_ref().map(Vec::len)),
            ("embedding", self.embeddings.as_ref().map(Matrix::rows)),
            ("embedding_score", self.linear.as_ref().map(Vec::len)),
        ];
        for (name, length) in
            own.into_iter().chain(self.columns.0.iter().map(|(name, values)| (&**name, Some(values.len()))))
        {
            let length = length.unwrap_or(count);
            ensure!(length == count, "the candidates have {count} ids, but their column {name:?} has {length} values");
        }
        for name in ["id", "score", "embedding", "embedding_score"] {
            ensure!(!self.columns.0.contains_key(name), "the candidates' further columns cannot be named {name:?}");
        }
        for (id, score) in self.ids.iter().zip(self.scores.iter().flatten()) {
            ensure!(score.is_finite(), "the score of the candidate {id} is {score}, but it must be a finite number");
        }
        ensure!(self.linear.iter().flatten().all(|value| value.is_finite()), "an embedding_score is not finite");
        for (name, values) in &self.columns.0 {
            for (id, value) in self.ids.iter().zip(values) {
                let is_wild = matches!(value, AttributeValue::Number(number) if number.is_nan() || number.abs() > 1e15);
                ensure!(!is_wild, "the candidate {id} has a number beyond ±1e15 as its {name:?}");
            }
        }
        Ok(())
    }

    fn from_rows(rows: Vec<Map<String, Value>>) -> serde_json::Result<Self> {
        let (count, mut columns) = (rows.len(), BTreeMap::<String, Vec<Value>>::new());
        for (at, row) in rows.into_iter().enumerate() {
            for (name, value) in row {
                if columns.len() > 260 {
                    return Err(Error::custom("candidates can have at most 256 columns"));
                }
                columns.entry(name).or_insert_with(|| vec![Value::Null; count])[at] = value;
            }
        }
        Self::from_columns(serde::de::value::MapDeserializer::new(
            columns.into_iter().map(|(name, values)| (name, Value::Array(values))),
        ))
    }

    fn from_columns<'de, A: MapAccess<'de>>(mut columns: A) -> Result<Self, A::Error> {
        let (mut new, mut ids) = (Self::default(), None);
        while let Some(name) = columns.next_key::<String>()? {
            let blame = |error| A::Error::custom(format!("the candidates' column {name:?}: {error}"));
            match name.as_str() {
                "id" => ids = Some(columns.next_value::<Vec<Action>>().map_err(blame)?),
                "score" => new.scores = columns.next_value().map_err(blame)?,
                "embedding" => new.embeddings = columns.next_value().map_err(blame)?,
                "embedding_score" => new.linear = columns.next_value().map_err(blame)?,
                _ => _ = new.columns.0.insert(name.clone(), columns.next_value().map_err(blame)?),
            }
        }
        Ok(Self { ids: ids.ok_or_else(|| A::Error::custom("the candidates have no column \"id\""))?.into(), ..new })
    }

    /// Those that are only embeddings have no ids.
    pub(crate) fn into_matrix(self) -> Result<Matrix, Self> {
        match self {
            Self { ids, embeddings: Some(matrix), .. } if ids.is_empty() => Ok(matrix),
            named => Err(named),
        }
    }
}

/// Also reads a plain matrix, which [`crate::Request`] and [`crate::Decision`] then keep as one.
impl<'de> Deserialize<'de> for Candidates {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Any;
        impl<'de> Visitor<'de> for Any {
            type Value = Candidates;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("columns or rows with an id, or a list of embeddings")
            }

            fn visit_map<A: MapAccess<'de>>(self, columns: A) -> Result<Candidates, A::Error> {
                Candidates::from_columns(columns)
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut rows: A) -> Result<Candidates, A::Error> {
                match rows.next_element()? {
                    None => Err(A::Error::custom("there are no rows")),
                    Some(Value::Object(first)) => {
                        let rest = Vec::deserialize(SeqAccessDeserializer::new(rows))?;
                        Candidates::from_rows([first].into_iter().chain(rest).collect()).map_err(A::Error::custom)
                    }
                    Some(first) => {
                        let first = Vec::<f32>::deserialize(first.into_deserializer()).map_err(A::Error::custom)?;
                        let all: Vec<_> =
                            [first].into_iter().chain(Vec::deserialize(SeqAccessDeserializer::new(rows))?).collect();
                        Ok(Candidates::default().embeddings(Matrix::from_rows(&all).map_err(A::Error::custom)?))
                    }
                }
            }
        }
        deserializer.deserialize_any(Any)
    }
}
