//! Facts about items that requests can filter by.

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

/// One item's value of one attribute. As JSON it is null, a boolean, a number, a string or a list of strings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "an attribute's value: a string, a number, a boolean, a list of strings or null")]
#[non_exhaustive]
pub enum AttributeValue {
    /// It meets no condition.
    #[default]
    Missing,
    /// Such as whether it is in stock.
    Flag(bool),
    /// Such as a price.
    Number(f64),
    /// Such as a category.
    Text(Arc<str>),
    /// Such as tags. It meets a condition if any of them does.
    Texts(Arc<[Arc<str>]>),
}

/// What all values of one attribute are.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Flag,
    Number,
    Text,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Flag => "booleans",
            Self::Number => "numbers",
            Self::Text => "strings",
        })
    }
}

impl AttributeValue {
    pub(crate) fn number(&self) -> Option<f64> {
        if let Self::Number(number) = self { Some(*number) } else { None }
    }

    /// Its strings, of which it may have none.
    pub(crate) fn texts(&self) -> &[Arc<str>] {
        match self {
            Self::Text(text) => std::slice::from_ref(text),
            Self::Texts(texts) => texts,
            _ => &[],
        }
    }

    /// The bits of a number or a flag, which are equal if the values are.
    pub(crate) fn bits(&self) -> Option<u64> {
        match *self {
            Self::Flag(flag) => Some(flag.into()),
            // Adding 0 makes one zero of the two.
            Self::Number(number) => Some((number + 0.0).to_bits()),
            _ => None,
        }
    }

    pub(crate) fn kind(&self) -> Option<Kind> {
        match self {
            Self::Missing => None,
            Self::Flag(_) => Some(Kind::Flag),
            Self::Number(_) => Some(Kind::Number),
            Self::Text(_) | Self::Texts(_) => Some(Kind::Text),
        }
    }
}

impl fmt::Display for AttributeValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

impl From<bool> for AttributeValue {
    fn from(flag: bool) -> Self {
        Self::Flag(flag)
    }
}

/// NaN is a missing value.
impl From<f64> for AttributeValue {
    fn from(number: f64) -> Self {
        if number.is_nan() { Self::Missing } else { Self::Number(number) }
    }
}

impl From<&str> for AttributeValue {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl<T: AsRef<str>> From<Vec<T>> for AttributeValue {
    fn from(texts: Vec<T>) -> Self {
        Self::Texts(texts.iter().map(|text| text.as_ref().into()).collect())
    }
}

/// Named columns, each with a value for every one of some items.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
#[must_use]
pub struct Attributes(pub(crate) BTreeMap<String, Vec<AttributeValue>>);

impl Attributes {
    /// No columns.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a column, or replaces the one of that name.
    pub fn with(mut self, name: &str, values: impl IntoIterator<Item = impl Into<AttributeValue>>) -> Self {
        self.0.insert(name.to_owned(), values.into_iter().map(Into::into).collect());
        self
    }

    /// Whether there are no columns.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
