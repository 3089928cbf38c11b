//! Ids and counts as clients write them. JSON Schema counts 2.0 as an integer, so all of these do.
//!
//! The readers are written out, because the derived forms would buffer each value and lose the place of an error.

use crate::{Action, User};
use serde::de::value::SeqAccessDeserializer;
use serde::de::{Error, SeqAccess, Unexpected, Visitor};
use serde::{Deserialize, Deserializer};
use std::fmt;

/// Beyond this a float may not be the integer that was meant.
const EXACT: f64 = (1u64 << 53) as f64;

impl<'de> Deserialize<'de> for Action {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Id("an action: an integer, a string or a list of numbers"))
    }
}

impl<'de> Deserialize<'de> for User {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        const EXPECTED: Id = Id("a user: an integer or a string");
        match deserializer.deserialize_any(EXPECTED)? {
            Action::Int(id) => Ok(Self::Int(id)),
            Action::Text(id) => Ok(Self::Text(id)),
            _ => Err(D::Error::invalid_type(Unexpected::Seq, &EXPECTED)),
        }
    }
}

/// Holds what is expected, for errors.
struct Id(&'static str);

impl<'de> Visitor<'de> for Id {
    type Value = Action;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_i64<E: Error>(self, id: i64) -> Result<Action, E> {
        Ok(id.into())
    }

    fn visit_u64<E: Error>(self, id: u64) -> Result<Action, E> {
        id.try_into().map(Action::Int).map_err(|_| E::invalid_value(Unexpected::Unsigned(id), &"at most 2^63 - 1"))
    }

    fn visit_f64<E: Error>(self, id: f64) -> Result<Action, E> {
        let is_whole = id.fract() == 0.0 && id.abs() < EXACT;
        is_whole.then_some(Action::Int(id as i64)).ok_or_else(|| E::invalid_type(Unexpected::Float(id), &self))
    }

    fn visit_str<E: Error>(self, id: &str) -> Result<Action, E> {
        Ok(id.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, elements: A) -> Result<Action, A::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected an action: an integer, a string or a list of numbers")]
        enum List {
            Set(Vec<u32>),
            Point(Vec<f32>),
        }
        Ok(match List::deserialize(SeqAccessDeserializer::new(elements))? {
            List::Set(elements) => Action::Set(elements),
            List::Point(point) => Action::Point(point),
        })
    }
}

/// A whole number of 0 or more.
#[derive(Clone, Copy)]
pub struct Count(pub usize);

impl<'de> Deserialize<'de> for Count {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match f64::deserialize(deserializer)? {
            count @ 0.0..EXACT if count.fract() == 0.0 => Ok(Self(count as usize)),
            other => Err(D::Error::custom(format!("expected a whole number of 0 or more, but got {other:?}"))),
        }
    }
}
