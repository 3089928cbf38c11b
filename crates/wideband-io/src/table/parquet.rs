//! Parquet, read column by column in small batches, without Arrow.

use super::cell::{self, Decimal};
use super::{Header, Row, Source};
use crate::error::{Fallible, Place, Placed, in_file, require};
use crate::input::{Input, Seekable};
use crate::{Description, limits};
use half::f16;
use parquet::basic::{ConvertedType, LogicalType};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::DataType;
use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::schema::types::{ColumnDescPtr, ColumnDescriptor, SchemaDescriptor};
use serde_json::Value;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{path::PathBuf, vec};
use wideband::Result;

const BATCH_ROWS: usize = 64;

pub(super) struct Parquet {
    path: PathBuf,
    description: Description,
    file: Box<dyn FileReader>,
    /// The leaves of the schema that are read.
    leaves: Vec<(usize, ColumnDescPtr)>,
    next_group: usize,
    readers: Vec<ColumnReader>,
    batch: vec::IntoIter<Vec<Value>>,
    rows: u64,
}

/// The `parquet` crate panics on some damaged files.
fn guarded<T>(read: impl FnOnce() -> Result<T, ParquetError>) -> Fallible<T> {
    let result = catch_unwind(AssertUnwindSafe(read)).map_err(|_| "the Parquet file is damaged")?;
    result.map_err(|error| format!("the Parquet file is cut off, damaged or not supported: {error}"))
}

/// A struct's fields are named `struct.field`. Maps, and lists of anything but plain values, have no name.
fn leaf_name(schema: &SchemaDescriptor, leaf: usize) -> Option<String> {
    let column = schema.column(leaf);
    let (parts, mut node) = (column.path().parts(), schema.get_column_root(leaf));
    match column.max_rep_level() {
        0 => return Some(parts.join(".")),
        1 => {}
        _ => return None,
    }
    for depth in 1..parts.len() {
        if node.get_basic_info().converted_type() == ConvertedType::LIST {
            return (parts.len() - depth <= 2).then(|| parts[..depth].join("."));
        }
        node = node.get_fields().iter().find(|field| field.name() == parts[depth]).filter(|field| field.is_group())?;
    }
    Some(parts.join("."))
}

fn check_sizes(file: &dyn FileReader) -> Fallible<()> {
    let (mut compressed, mut expanded) = (0u64, 0u64);
    for group in file.metadata().row_groups() {
        for chunk in group.columns() {
            let sound = chunk.compressed_size() >= 0 && chunk.data_page_offset() >= 0;
            require!(sound && chunk.dictionary_page_offset().unwrap_or(0) >= 0, "the Parquet file is damaged");
            limits::check_dimension((chunk.num_values().max(0) / group.num_rows().max(1)) as usize)?;
            compressed = compressed.saturating_add(chunk.compressed_size() as u64);
            // Run-length coding expands too: a value takes at least a byte once it is read.
            expanded = expanded.saturating_add(chunk.uncompressed_size().max(chunk.num_values()).max(0) as u64);
        }
    }
    limits::check_expansion(compressed, expanded)
}

impl Parquet {
    pub fn open(mut input: Input) -> Result<(Self, Header)> {
        let seekable = input.seekable()?;
        let Input { path, mut description, .. } = input;
        let file = guarded(|| -> Result<Box<dyn FileReader>, _> {
            Ok(match seekable {
                Seekable::File(file) => Box::new(SerializedFileReader::new(file)?),
                Seekable::Memory(bytes) => Box::new(SerializedFileReader::new(bytes)?),
            })
        });
        let file = file.and_then(|file| check_sizes(&*file).map(|()| file)).map_err(|cause| in_file(&path, cause))?;
        let schema = file.metadata().file_metadata().schema_descr();
        let (mut names, mut leaves) = (Vec::new(), Vec::new());
        for leaf in 0..schema.num_columns() {
            if let Some(name) = leaf_name(schema, leaf) {
                names.push(name);
                leaves.push((leaf, schema.column(leaf)));
            } else {
                let name = schema.get_column_root(leaf).name();
                description.warn(format!("column {name:?} holds maps or nested lists, and is not read"));
            }
        }
        description.format = "parquet".into();
        let (readers, batch) = (Vec::new(), Vec::new().into_iter());
        Ok((Self { path, description, file, leaves, next_group: 0, readers, batch, rows: 0 }, Header::Named(names)))
    }

    /// No rows at the end of the file.
    fn read_batch(&mut self) -> Result<Vec<Vec<Value>>, ParquetError> {
        loop {
            let mut rows: Vec<Vec<Value>> = Vec::new();
            for (index, (reader, (_, column))) in self.readers.iter_mut().zip(&self.leaves).enumerate() {
                let cells = read_column(reader, column)?;
                if index == 0 {
                    rows.resize_with(cells.len(), || Vec::with_capacity(self.leaves.len()));
                } else if cells.len() != rows.len() {
                    return Err(ParquetError::General("the columns differ in length".into()));
                }
                rows.iter_mut().zip(cells).for_each(|(row, cell)| row.push(cell));
            }
            if !rows.is_empty() || self.next_group == self.file.num_row_groups() {
                return Ok(rows);
            }
            let group = self.file.get_row_group(self.next_group)?;
            self.readers =
                self.leaves.iter().map(|(leaf, _)| group.get_column_reader(*leaf)).collect::<Result<_, _>>()?;
            self.next_group += 1;
        }
    }
}

impl Source for Parquet {
    fn next(&mut self) -> Result<Option<Placed<Row>>> {
        if self.batch.len() == 0 {
            self.batch = guarded(|| self.read_batch()).map_err(|cause| in_file(&self.path, cause))?.into_iter();
        }
        let Some(cells) = self.batch.next() else { return Ok(None) };
        self.rows += 1;
        Ok(Some((Place::Row(self.rows - 1), Ok(Row { cells, texts: None, extra: Vec::new() }))))
    }

    fn description(&mut self) -> &mut Description {
        &mut self.description
    }
}

fn read_column(reader: &mut ColumnReader, column: &ColumnDescriptor) -> Result<Vec<Value>, ParquetError> {
    let (logical, converted) = (column.logical_type_ref(), column.converted_type());
    let unsigned = matches!(converted, ConvertedType::UINT_32 | ConvertedType::UINT_64);
    let integer = |value: i128| match (converted, column.type_scale()) {
        (ConvertedType::DECIMAL, scale @ 1..) => cell::from_f64(value as f64 / 10f64.powi(scale)),
        _ => i64::try_from(value).map_or_else(|_| value.to_string().into(), Value::from),
    };
    let bytes = |bytes: &[u8]| match (logical, bytes) {
        (Some(LogicalType::Float16), &[low, high]) => cell::from_f64(f16::from_le_bytes([low, high]).to_f64()),
        (_, [first, ..]) if converted == ConvertedType::DECIMAL && bytes.len() <= 16 => {
            integer(bytes.iter().fold(-i128::from(*first >= 0x80), |value, &byte| value << 8 | i128::from(byte)))
        }
        (Some(LogicalType::Uuid), _) if bytes.len() == 16 => {
            let hex = hex(bytes);
            [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-").into()
        }
        _ => match std::str::from_utf8(bytes) {
            Ok(text) if text.starts_with(['[', '{']) => cell::parse(text, Decimal::Point),
            Ok(text) => text.into(),
            Err(_) => hex(bytes).into(),
        },
    };
    match reader {
        ColumnReader::BoolColumnReader(reader) => cells(reader, column, Value::Bool),
        ColumnReader::Int32ColumnReader(reader) => {
            cells(reader, column, |value| integer(if unsigned { (value as u32).into() } else { value.into() }))
        }
        ColumnReader::Int64ColumnReader(reader) => {
            cells(reader, column, |value| integer(if unsigned { (value as u64).into() } else { value.into() }))
        }
        ColumnReader::Int96ColumnReader(reader) => cells(reader, column, |time| time.to_string().into()),
        ColumnReader::FloatColumnReader(reader) => cells(reader, column, |value| cell::from_f64(value.into())),
        ColumnReader::DoubleColumnReader(reader) => cells(reader, column, cell::from_f64),
        ColumnReader::ByteArrayColumnReader(reader) => cells(reader, column, |value| bytes(value.data())),
        ColumnReader::FixedLenByteArrayColumnReader(reader) => cells(reader, column, |value| bytes(value.data())),
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Puts nulls and lists back together from Parquet's definition and repetition levels.
fn cells<T: DataType>(
    reader: &mut ColumnReaderImpl<T>,
    column: &ColumnDescriptor,
    convert: impl Fn(T::T) -> Value,
) -> Result<Vec<Value>, ParquetError> {
    let (mut definitions, mut repetitions, mut values) = (Vec::new(), Vec::new(), Vec::new());
    reader.read_records(BATCH_ROWS, Some(&mut definitions), Some(&mut repetitions), &mut values)?;
    let mut values = values.into_iter().map(convert);
    if column.max_def_level() == 0 {
        return Ok(values.collect());
    }
    let mut value =
        |level| if level == column.max_def_level() { values.next().unwrap_or_default() } else { Value::Null };
    if column.max_rep_level() == 0 {
        return Ok(definitions.into_iter().map(value).collect());
    }
    let mut cells = Vec::new();
    for (level, repetition) in definitions.into_iter().zip(repetitions) {
        match cells.last_mut() {
            Some(Value::Array(items)) if repetition > 0 => items.push(value(level)),
            _ if level < column.repeated_ancestor_def_level() => cells.push(Value::Null),
            _ => cells.push(Value::Array(vec![value(level)])),
        }
    }
    Ok(cells)
}
