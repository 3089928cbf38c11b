//! Errors that name the file, the place and the cause.

use std::{fmt::Display, io, path::Path};
use wideband::Error;

/// A failure whose file and place the caller adds.
pub(crate) type Fallible<T> = Result<T, String>;

/// Returns the message as the cause unless the condition holds. A comparison with NaN does not hold.
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err(format!($($message)+));
        }
    };
}
pub(crate) use require;

pub(crate) fn in_file(path: &Path, cause: impl Display) -> Error {
    Error::Invalid(format!("{}: {cause}", path.display()))
}

/// Tells damaged content, which is bad input, from a failure of the system.
pub(crate) fn from_io(path: &Path, error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => in_file(path, "the file is cut off; copy or export it again"),
        io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput => in_file(path, error),
        _ => Error::io(path, error),
    }
}

/// Where in a file something is. Lines count from 1, as in an editor, and rows from 0, as in NumPy and pandas.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) enum Place {
    Line(u64),
    Row(u64),
}

impl Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Line(number) => write!(f, "line {number}"),
            Self::Row(number) => write!(f, "row {number}"),
        }
    }
}

pub(crate) fn at(path: &Path, place: Place, cause: impl Display) -> Error {
    in_file(path, format!("{place}: {cause}"))
}

/// One row of a file, or why it is bad. Reading can go on after a bad row, unlike after an `Error`.
pub(crate) type Placed<T> = (Place, Fallible<T>);

/// Users' text for a message: quoted, escaped and short.
pub(crate) fn quote(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// The first few of a list, for a message.
pub(crate) fn some_of(names: impl IntoIterator<Item = impl Display>) -> String {
    const SHOWN: usize = 8;
    let mut names = names.into_iter();
    let shown = names.by_ref().take(SHOWN).map(|name| name.to_string()).collect::<Vec<_>>().join(", ");
    match names.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
