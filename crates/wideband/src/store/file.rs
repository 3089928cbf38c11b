//! One data file: a header, then sections that start on multiples of 64 bytes so that they can be mapped.

use super::FORMAT_VERSION;
use crate::error::{Error, Result};
use crate::linalg::map_range;
use crate::mapped::Array;
use bytemuck::Pod;
use memmap2::Mmap;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::io::{self, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use xxhash_rust::xxh3::xxh3_64;

pub(super) const ALIGN: usize = 64;
const MAGIC: &[u8; 8] = b"WIDEBAND";
/// The sections that are too large to read just to check them, if the caller is in a hurry.
const BULK: [&str; 3] = ["embeddings", "codes", "offset codes"];

/// What the manifest says of a file.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Entry {
    pub name: String,
    pub bytes: u64,
    sections: Vec<Section>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Section {
    name: String,
    bytes: u64,
    checksum: String,
}

/// XXH3 of the XXH3 of each 4 MiB, so that threads can share the work.
pub(super) fn checksum(bytes: &[u8]) -> String {
    const PART: usize = 1 << 22;
    let part = |part: usize| xxh3_64(&bytes[part * PART..bytes.len().min((part + 1) * PART)]);
    format!("{:016x}", xxh3_64(bytemuck::cast_slice(&map_range(bytes.len().div_ceil(PART), 4 * bytes.len(), part))))
}

fn header(version: u32) -> [u8; ALIGN] {
    let mut header = [0; ALIGN];
    header[..8].copy_from_slice(MAGIC);
    header[8..12].copy_from_slice(&version.to_le_bytes());
    header
}

/// A file that is yet to be written.
pub(super) struct Draft<'a> {
    /// The file's job, which starts its name.
    pub role: &'static str,
    /// Tells this content from any other without reading it all. By default the checksums do.
    pub identity: Option<String>,
    pub sections: Vec<(&'static str, Cow<'a, [u8]>)>,
}

impl Draft<'_> {
    pub fn known_name(&self) -> Option<String> {
        self.identity.as_ref().map(|identity| format!("{}-{identity}.wb", self.role))
    }

    pub fn entry(&self) -> Entry {
        let section = |(name, bytes): &(&str, Cow<[u8]>)| Section {
            name: (*name).to_owned(),
            bytes: bytes.len() as u64,
            checksum: checksum(bytes),
        };
        let sections: Vec<Section> = self.sections.iter().map(section).collect();
        let checksums: String = sections.iter().map(|section| section.checksum.as_str()).collect();
        Entry {
            name: self.known_name().unwrap_or_else(|| format!("{}-{}.wb", self.role, checksum(checksums.as_bytes()))),
            bytes: sections
                .iter()
                .fold(ALIGN as u64, |sum, section| sum + section.bytes.next_multiple_of(ALIGN as u64)),
            sections,
        }
    }

    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        out.write_all(&header(FORMAT_VERSION))?;
        for (_, bytes) in &self.sections {
            out.write_all(bytes)?;
            out.write_all(&[0; ALIGN][..bytes.len().next_multiple_of(ALIGN) - bytes.len()])?;
        }
        Ok(())
    }
}

/// A file whose length and checksums agree with the manifest.
pub(super) struct Opened {
    /// Of the format.
    pub version: u32,
    path: PathBuf,
    map: Arc<Mmap>,
    sections: Vec<(String, Range<usize>)>,
}

pub(super) fn corrupt(path: impl Into<PathBuf>, detail: impl ToString) -> Error {
    Error::Corrupt { path: path.into(), detail: detail.to_string() }
}

impl Opened {
    /// The file is the `range` of `map`.
    pub fn new(
        path: PathBuf,
        map: Arc<Mmap>,
        range: Range<usize>,
        entry: &Entry,
        version: u32,
        check_bulk: bool,
    ) -> Result<Self> {
        let found = range.len() as u64;
        if found < entry.bytes {
            return Err(Error::Truncated { path, found, expected: Some(entry.bytes) });
        }
        if found > entry.bytes {
            return Err(corrupt(path, format!("it has {found} bytes instead of {}", entry.bytes)));
        }
        if !map[range.clone()].starts_with(&header(version)) {
            return Err(corrupt(path, "its header is wrong"));
        }
        let (mut start, mut sections) = (range.start + ALIGN, Vec::new());
        for section in &entry.sections {
            let end = start.saturating_add(section.bytes as usize).min(range.end);
            let padding = map.get(end..end.next_multiple_of(ALIGN)).unwrap_or(&[1]);
            let check = check_bulk || !BULK.contains(&section.name.as_str());
            if padding.iter().any(|&byte| byte != 0) || (check && checksum(&map[start..end]) != section.checksum) {
                return Err(corrupt(path, format!("the checksum of its {} does not match", section.name)));
            }
            sections.push((section.name.clone(), start..end));
            start = end.next_multiple_of(ALIGN).min(range.end);
        }
        Ok(Self { version, path, map, sections })
    }

    pub fn has(&self, name: &str) -> bool {
        self.sections.iter().any(|section| section.0 == name)
    }

    pub fn array<T: Pod>(&self, name: &str) -> Result<Array<T>> {
        let range = self.sections.iter().find(|section| section.0 == name).map(|section| section.1.clone());
        range
            .and_then(|range| Array::mapped(&self.map, range))
            .ok_or_else(|| self.corrupt(format!("it lacks its {name}")))
    }

    /// Decodes a MessagePack section.
    pub fn decode<T: serde::de::DeserializeOwned>(&self, name: &str) -> Result<T> {
        rmp_serde::from_slice(&self.array::<u8>(name)?)
            .map_err(|error| self.corrupt(format!("its {name} cannot be read: {error}")))
    }

    pub fn corrupt(&self, detail: impl ToString) -> Error {
        corrupt(&self.path, detail)
    }
}
