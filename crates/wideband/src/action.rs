use serde::Serialize;
use std::fmt;

/// Names one action: an id in a catalog, or a member of an action space.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Action {
    /// An integer id, or a row number.
    Int(i64),
    /// A string id.
    Text(String),
    /// The chosen elements (items, edges or cells) of a combinatorial action, in ascending order.
    Set(Vec<u32>),
    /// A point of a continuous space.
    Point(Vec<f32>),
}

impl Action {
    /// The integer id or row number, if that is what this is.
    pub fn as_int(&self) -> Option<i64> {
        if let Self::Int(id) = self { Some(*id) } else { None }
    }

    /// The id, if it is a string.
    pub fn as_text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }
}

impl From<i64> for Action {
    fn from(id: i64) -> Self {
        Self::Int(id)
    }
}

impl From<&str> for Action {
    fn from(id: &str) -> Self {
        Self::Text(id.to_owned())
    }
}

impl From<String> for Action {
    fn from(id: String) -> Self {
        Self::Text(id)
    }
}

/// Strings are quoted, so that a message tells `7` from `"7"`.
impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Int(id) => write!(f, "{id}"),
            Self::Text(id) => write!(f, "{id:?}"),
            Self::Set(elements) => write!(f, "{elements:?}"),
            Self::Point(point) => write!(f, "{point:?}"),
        }
    }
}
