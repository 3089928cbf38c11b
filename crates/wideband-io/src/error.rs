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
