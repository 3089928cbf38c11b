//! From errors to messages and exit statuses.

use std::io::ErrorKind;
use std::path::Path;
use std::process::ExitCode;
use wideband::Error;

const BAD_INPUT: u8 = 2;

pub fn report(error: &Error) -> ExitCode {
    let bad_input = match error {
        // The reader has all that it wants, as with `| head`.
        Error::Io { source, .. } if source.kind() == ErrorKind::BrokenPipe => return ExitCode::SUCCESS,
        Error::Io { source, .. } => {
            matches!(source.kind(), ErrorKind::NotFound | ErrorKind::IsADirectory | ErrorKind::NotADirectory)
        }
        Error::Callback(_) => false,
        _ => true,
    };
    wideband_serve::say!("error: {error}");
    if bad_input { ExitCode::from(BAD_INPUT) } else { ExitCode::FAILURE }
}

/// Names the file that a value came from.
pub fn in_file(path: &Path) -> impl Fn(Error) -> Error {
    move |error| match error {
        Error::Invalid(message) => Error::Invalid(format!("{}: {message}", path.display())),
        error => error,
    }
}
