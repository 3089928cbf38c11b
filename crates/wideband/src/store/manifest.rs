//! The one file that says which data files make up a model. Replacing it is what commits a save.

use super::FORMAT_VERSION;
use super::file::{Entry, checksum, corrupt};
use crate::error::{Error, Result};
use serde::{Deserialize, Serialize};
use std::path::Path;

const FORMAT: &str = "wideband-model";

#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    format: String,
    pub format_version: u32,
    checksum: String,
    pub files: Vec<Entry>,
}

/// What every version of the manifest has.
#[derive(Deserialize)]
struct Preamble {
    format: String,
    format_version: u32,
}

fn checksum_of(files: &[Entry]) -> String {
    checksum(&serde_json::to_vec(files).unwrap_or_default())
}

impl Manifest {
    pub fn new(files: Vec<Entry>) -> Self {
        Self { format: FORMAT.to_owned(), format_version: FORMAT_VERSION, checksum: checksum_of(&files), files }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec_pretty(self).unwrap_or_default()
    }

    pub fn parse(bytes: &[u8], path: &Path) -> Result<Self> {
        let unreadable = |error: serde_json::Error| match error.is_eof() {
            true => Error::Truncated { path: path.to_owned(), found: bytes.len() as u64, expected: None },
            false => corrupt(path, error),
        };
        let Preamble { format, format_version } = serde_json::from_slice(bytes).map_err(unreadable)?;
        if format != FORMAT || format_version == 0 {
            return Err(corrupt(path, "it does not describe a wideband model"));
        }
        if format_version > FORMAT_VERSION {
            return Err(Error::TooNew { path: path.to_owned(), found: format_version, supported: FORMAT_VERSION });
        }
        let manifest: Self = serde_json::from_slice(bytes).map_err(unreadable)?;
        let plain_names =
            manifest.files.iter().all(|file| Path::new(&file.name).file_name() == Some(file.name.as_ref()));
        if manifest.checksum != checksum_of(&manifest.files) || !plain_names {
            return Err(corrupt(path, "its checksum does not match"));
        }
        Ok(manifest)
    }
}
