//! Opens a file or standard input, undoes gzip, and tells the formats apart by their first bytes.

use crate::array::npy;
use crate::error::{from_io, in_file};
use crate::{Description, ReadOptions, limits};
use bytes::Bytes;
use flate2::read::MultiGzDecoder;
use std::io::{self, Cursor, Read};
use std::{fs::File, path::Path, path::PathBuf};
use wideband::{Error, Result};

pub(crate) type Stream = Box<dyn Read + Send>;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Container {
    Npy,
    Npz,
    Safetensors,
    Parquet,
    Text,
}

pub(crate) struct Input {
    /// The path, or a name for standard input.
    pub path: PathBuf,
    pub container: Container,
    /// The first bytes of `stream`.
    pub head: Vec<u8>,
    pub stream: Stream,
    /// Known when `stream` is a plain file's bytes, which can then be mapped or read out of order.
    pub file_length: Option<u64>,
    pub description: Description,
}

/// Data that can be read out of order.
pub(crate) enum Seekable {
    File(File),
    Memory(Bytes),
}

const FOREIGN: [(&[u8], &str); 9] = [
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; decompress it, or use gzip"),
    (b"BZh91AY", "compressed with bzip2; decompress it, or use gzip"),
    (b"\xfd7zXZ", "compressed with xz; decompress it, or use gzip"),
    (b"\x1f\x8b", "gzipped twice; decompress it once"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; save it as CSV"),
    (b"\x89HDF", "an HDF5 file; save the array with numpy.save"),
    (b"ARROW1", "an Arrow or Feather file; save it as Parquet"),
    (b"\x80\x04\x95", "a Python pickle; save it as .npy or Parquet"),
    (b"\x80\x05\x95", "a Python pickle; save it as .npy or Parquet"),
];

impl Input {
    pub fn open(path: &Path, options: &ReadOptions) -> Result<Self> {
        Self::open_as(path, Self::name(path), options)
    }

    /// What messages call a path.
    pub fn name(path: &Path) -> &Path {
        if path == "-" { Path::new("standard input") } else { path }
    }

    /// Opens `source`, which may be a copy of the file that messages call `path`.
    pub fn open_as(source: &Path, path: &Path, options: &ReadOptions) -> Result<Self> {
        options.check()?;
        let (mut stream, mut file_length): (Stream, _) = if source == "-" {
            (Box::new(io::stdin()), None)
        } else if source.is_dir() {
            return Err(in_file(path, "this is a folder, but a file is expected"));
        } else {
            let file = File::open(source).map_err(|error| Error::io(path, error))?;
            let length = file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
            (Box::new(file), length.filter(|_| source == path))
        };
        let mut description = Description::default();
        let mut head = peek(&mut stream).map_err(|error| from_io(path, error))?;
        if head.starts_with(b"\x1f\x8b") {
            stream = Box::new(Gunzip::new(stream, file_length.map(|_| source.to_owned())));
            head = peek(&mut stream).map_err(|error| from_io(path, error))?;
            file_length = None;
            description.notes.push("compressed with gzip".into());
        }
        if let Some((_, what)) = FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
            return Err(in_file(path, format!("the file is {what}")));
        }
        let container = match &head[..] {
            bytes if bytes.starts_with(npy::MAGIC) => Container::Npy,
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => Container::Npz,
            // A table's first header may begin with these letters too.
            [b'P', b'A', b'R', b'1', next, ..] if !next.is_ascii_graphic() && !b"\t\r\n ".contains(next) => {
                Container::Parquet
            }
            [_, _, _, _, 0, 0, 0, 0, b'{', ..] => Container::Safetensors,
            _ => Container::Text,
        };
        Ok(Self { path: path.to_owned(), container, head, stream, file_length, description })
    }

    pub fn seekable(&mut self) -> Result<Seekable> {
        let path = &self.path;
        if self.file_length.is_some() {
            return File::open(path).map(Seekable::File).map_err(|error| Error::io(path, error));
        }
        let (mut bytes, limit) = (Vec::new(), limits::BUFFERED_BYTES);
        self.stream.by_ref().take(limit + 1).read_to_end(&mut bytes).map_err(|error| from_io(path, error))?;
        if bytes.len() as u64 > limit {
            let cause =
                format!("this format cannot be streamed and passes the limit of {limit} bytes; use a plain file");
            return Err(in_file(path, cause));
        }
        Ok(Seekable::Memory(bytes.into()))
    }
}

/// The first bytes, which stay in the stream. It never waits past a line's end, as a pipe's writer may wait for us.
fn peek(stream: &mut Stream) -> io::Result<Vec<u8>> {
    let (mut head, mut block) = (Vec::new(), [0; 64]);
    while head.len() < 16 && !head.contains(&b'\n') {
        match stream.read(&mut block) {
            Ok(0) => break,
            Ok(length) => head.extend_from_slice(&block[..length]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    let rest = std::mem::replace(stream, Box::new(io::empty()));
    *stream = Box::new(Cursor::new(head.clone()).chain(rest));
    Ok(head)
}

struct Counted {
    stream: Stream,
    bytes: u64,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer).inspect(|&length| self.bytes += length as u64)
    }
}

struct Gunzip {
    decoder: MultiGzDecoder<Counted>,
    expanded: u64,
    /// The file, until it has been looked ahead in.
    file: Option<PathBuf>,
}

impl Gunzip {
    fn new(stream: Stream, file: Option<PathBuf>) -> Self {
        Self { decoder: MultiGzDecoder::new(Counted { stream, bytes: 0 }), expanded: 0, file }
    }
}

impl Read for Gunzip {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.decoder.read(buffer)?;
        self.expanded += length as u64;
        // Inflating is far quicker than parsing, so a file that heads for the limit is run up to it at once.
        let compressed = self.decoder.get_ref().bytes;
        if let Some(file) = self.file.take_if(|_| self.expanded > (compressed * limits::EXPANSION / 2).max(1 << 20)) {
            let ahead = Self::new(Box::new(File::open(file)?), None);
            io::copy(&mut ahead.take(limits::FREE_EXPANSION + 1), &mut io::sink())?;
        }
        limits::check_expansion(compressed, self.expanded)
            .map_err(|cause| io::Error::new(io::ErrorKind::InvalidData, cause))?;
        Ok(length)
    }
}
