use serde::Serialize;
use std::fmt;
use xxhash_rust::xxh3::xxh3_64;

/// Names the person that a request is for. `17` and `"17"` are the same user, since logs lose that difference.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum User {
    /// An integer id.
    Int(i64),
    /// A string id.
    Text(String),
}

impl User {
    /// A hash of the id, which is all that a model keeps of it. It is the same in every release.
    #[doc(hidden)]
    pub fn key(&self) -> u64 {
        match self {
            Self::Int(id) => xxh3_64(id.to_string().as_bytes()),
            Self::Text(id) => xxh3_64(id.as_bytes()),
        }
    }
}

impl PartialEq for User {
    fn eq(&self, other: &Self) -> bool {
        self.to_string() == other.to_string()
    }
}

impl From<i64> for User {
    fn from(id: i64) -> Self {
        Self::Int(id)
    }
}

impl From<&str> for User {
    fn from(id: &str) -> Self {
        Self::Text(id.to_owned())
    }
}

impl From<String> for User {
    fn from(id: String) -> Self {
        Self::Text(id)
    }
}

impl fmt::Display for User {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Int(id) => write!(f, "{id}"),
            Self::Text(id) => f.write_str(id),
        }
    }
}
