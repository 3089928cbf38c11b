use std::path::{Path, PathBuf};

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. A failed call changes no state, except that your own model keeps what it had learned
/// before it failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A value that the caller passed cannot be used. The message names it and the cause.
    #[error("{0}")]
    Invalid(String),
    /// The operating system refused to read or write a file.
    #[error("{}: {source}", path.display())]
    #[non_exhaustive]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// What the operating system said.
        source: std::io::Error,
    },
    /// A stored file's content is not what was written.
    #[error("{} is corrupt: {detail}; restore it from a backup", path.display())]
    #[non_exhaustive]
    Corrupt {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        detail: String,
    },
    /// A stored file ends early.
    #[error(
        "{} is cut off after {found}{} bytes; copy it again",
        path.display(),
        expected.map(|expected| format!(" of {expected}")).unwrap_or_default()
    )]
    #[non_exhaustive]
    Truncated {
        /// The file.
        path: PathBuf,
        /// Its length.
        found: u64,
        /// The length it should have, if that is known.
        expected: Option<u64>,
    },
    /// A stored file comes from a later release.
    #[error(
        "{} is too new: it has format version {found} and this release reads up to {supported}; upgrade wideband",
        path.display()
    )]
    #[non_exhaustive]
    TooNew {
        /// The file.
        path: PathBuf,
        /// Its format version.
        found: u32,
        /// The newest version that this release reads.
        supported: u32,
    },
    /// The caller's own model, action space or log failed. Its error is passed on untouched.
    #[error(transparent)]
    Callback(Box<dyn std::error::Error + Send + Sync>),
}

impl Error {
    /// An [`Error::Io`] about `path`.
    #[doc(hidden)]
    pub fn io(path: impl AsRef<Path>, source: std::io::Error) -> Self {
        Self::Io { path: path.as_ref().to_owned(), source }
    }

    /// Says which of several items was at fault.
    pub(crate) fn in_item(self, kind: &str, index: usize, count: usize) -> Self {
        match self {
            Self::Invalid(message) if count > 1 => Self::Invalid(format!("{kind} {index}: {message}")),
            error => error,
        }
    }
}

/// Why a request failed, and which of its keys is at fault if one is. [`Error::Invalid`] has no room for the key.
#[derive(Debug)]
pub struct RequestError {
    /// As JSON spells it.
    pub field: Option<&'static str>,
    /// The cause.
    pub error: Error,
}

impl From<Error> for RequestError {
    fn from(error: Error) -> Self {
        Self { field: None, error }
    }
}

impl From<RequestError> for Error {
    fn from(fault: RequestError) -> Self {
        fault.error
    }
}

impl RequestError {
    pub(crate) fn in_request(self, index: usize, count: usize) -> Self {
        Self { error: self.error.in_item("request", index, count), ..self }
    }
}

/// The result of checking or answering a request.
pub(crate) type Checked<T> = Result<T, RequestError>;

/// Charges an error to a key of the request.
pub(crate) fn at(field: &'static str) -> impl Fn(Error) -> RequestError {
    move |error| RequestError { field: Some(field), error }
}

/// Returns an [`Error::Invalid`] unless the condition holds. A comparison with NaN does not hold. A leading
/// `in "key",` charges it to that key of the request.
macro_rules! ensure {
    (in $field:expr, $condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::error::at($field)($crate::Error::Invalid(format!($($message)+))));
        }
    };
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            Err($crate::Error::Invalid(format!($($message)+)))?;
        }
    };
}

/// Builds an [`Error::Invalid`].
macro_rules! invalid {
    ($($message:tt)+) => { $crate::Error::Invalid(format!($($message)+)) };
}

pub(crate) use {ensure, invalid};
