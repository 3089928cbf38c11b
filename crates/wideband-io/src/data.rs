//! Where a reader's input comes from: a path, or a table in memory.

use crate::error::in_file;
use crate::table::batches::guarded;
use arrow_array::ffi_stream::{FFI_ArrowArrayStream, RecordBatchStreamReader};
use arrow_array::{RecordBatch, RecordBatchReader};
use arrow_schema::SchemaRef;
use bytes::Bytes;
use serde::{Deserialize, Deserializer};
use std::path::{Path, PathBuf};
use std::{fs::File, io, sync::Arc};
use tempfile::NamedTempFile;
use wideband::{Error, Result};

const IN_MEMORY: &str = "the table";

/// A file, a folder of part files, standard input (`-`) or a table in memory. Any path converts into one.
#[derive(Clone)]
pub struct Data(pub(crate) Origin);

#[derive(Clone)]
pub(crate) enum Origin {
    Path(PathBuf),
    /// What a pipe held, and the pipe's name.
    Copy(Arc<NamedTempFile>, PathBuf),
    Arrow(SchemaRef, Vec<RecordBatch>),
    Bytes(Bytes),
}

impl<T: AsRef<Path>> From<T> for Data {
    fn from(path: T) -> Self {
        Self(Origin::Path(path.as_ref().to_owned()))
    }
}

impl std::fmt::Debug for Data {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.name().fmt(f)
    }
}

/// As an option: a path, or `{"text": ...}` with what a file would hold.
impl<'de> Deserialize<'de> for Data {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a path or a table")]
        enum Given {
            Path(PathBuf),
            Text { text: String },
        }
        Ok(match Given::deserialize(deserializer)? {
            Given::Path(path) => path.into(),
            Given::Text { text } => Self::from_bytes(text.into_bytes()),
        })
    }
}

impl Data {
    /// The table that a stream of the Arrow C interface yields. Its buffers are shared, not copied.
    pub fn from_arrow(stream: FFI_ArrowArrayStream) -> Result<Self> {
        let read = guarded("the Arrow stream", || {
            let reader = RecordBatchStreamReader::try_new(stream)?;
            Ok::<_, arrow_schema::ArrowError>(Origin::Arrow(reader.schema(), reader.collect::<Result<_, _>>()?))
        });
        read.map(Self).map_err(|cause| in_file(Path::new(IN_MEMORY), cause))
    }

    /// What a file would hold.
    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        Self(Origin::Bytes(bytes.into()))
    }

    /// What messages call it.
    pub fn name(&self) -> &Path {
        match &self.0 {
            Origin::Path(path) if path == "-" => Path::new("standard input"),
            Origin::Path(name) | Origin::Copy(_, name) => name,
            Origin::Arrow(..) | Origin::Bytes(_) => Path::new(IN_MEMORY),
        }
    }

    pub(crate) fn is_pipe(&self) -> bool {
        let is_special = |path: &Path| path.metadata().is_ok_and(|metadata| !metadata.is_file() && !metadata.is_dir());
        matches!(&self.0, Origin::Path(path) if path == "-" || is_special(path))
    }

    /// The same data in a form that can be read more than once, which a pipe cannot.
    pub(crate) fn repeatable(self) -> Result<Self> {
        let (Origin::Path(path), true) = (&self.0, self.is_pipe()) else { return Ok(self) };
        let copy = || {
            let mut copy = NamedTempFile::new()?;
            match path == "-" {
                true => io::copy(&mut io::stdin(), &mut copy)?,
                false => io::copy(&mut File::open(path)?, &mut copy)?,
            };
            Ok(Self(Origin::Copy(Arc::new(copy), self.name().to_owned())))
        };
        copy().map_err(|error| Error::io(self.name(), error))
    }
}
