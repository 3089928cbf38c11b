use pyo3::create_exception;
use pyo3::exceptions::{PyOSError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use wideband::Error;

create_exception!(wideband, CorruptError, PyValueError, "A saved file's content is not what was written.");
create_exception!(wideband, TruncatedError, PyValueError, "A file ends early.");
create_exception!(wideband, TooNewError, PyValueError, "A saved file comes from a later release.");

pub fn to_python(error: Error) -> PyErr {
    let message = error.to_string();
    match error {
        Error::Callback(error) => error.downcast().map_or_else(|_| PyRuntimeError::new_err(message), |error| *error),
        // Given an errno, Python picks the subclass, such as FileNotFoundError.
        Error::Io { path, source, .. } => match source.raw_os_error().filter(|_| cfg!(unix)) {
            Some(errno) => PyOSError::new_err((
                errno,
                source.to_string().split(" (os error").next().unwrap_or_default().to_owned(),
                path.into_os_string(),
            )),
            None => std::io::Error::new(source.kind(), message).into(),
        },
        Error::Corrupt { .. } => CorruptError::new_err(message),
        Error::Truncated { .. } => TruncatedError::new_err(message),
        Error::TooNew { .. } => TooNewError::new_err(message),
        _ => PyValueError::new_err(message),
    }
}

/// Carries a Python exception through the library.
pub fn from_python(error: PyErr) -> Error {
    Error::Callback(Box::new(error))
}
