//! Files of several named arrays: NumPy's .npz, and safetensors.

use super::{Kind, Layout, npy};
use crate::error::{Fallible, from_io, in_file, quote, require, some_of};
use crate::input::{Input, Seekable};
use crate::table::names;
use crate::{Description, Embeddings, ReadOptions, attributes, limits};
use serde::Deserialize;
use serde_json::{Map, Value};
use std::io::{self, BufReader, Cursor, Read, Seek};
use std::path::Path;
use wideband::{Attributes, Result};
use zip::ZipArchive;

/// An array's name, and its layout or why it cannot be read.
type Member = (String, Fallible<Layout>);

/// The members that hold the matrix and the ids.
struct Choice {
    matrix: (usize, Layout),
    ids: Option<(usize, Layout)>,
    attributes: Vec<(usize, Layout)>,
}

fn choose(members: &[Member], options: &ReadOptions, description: &mut Description) -> Fallible<Choice> {
    let listed = |indices: &[usize]| some_of(indices.iter().map(|&index| quote(&members[index].0)));
    let all: Vec<usize> = (0..members.len()).collect();
    let named = |name: &str| {
        let found = members.iter().position(|member| member.0 == name);
        let found = found.or_else(|| members.iter().position(|member| member.0.eq_ignore_ascii_case(name)));
        found.ok_or_else(|| format!("there is no array {}; there are {}", quote(name), listed(&all)))
    };
    let with_layout = |index: usize| match &members[index] {
        (_, Ok(layout)) => Ok((index, layout.clone())),
        (name, Err(cause)) => Err(format!("array {}: {cause}", quote(name))),
    };
    let having = |test: &dyn Fn(&str, Option<&Layout>) -> bool| -> Vec<usize> {
        all.iter().copied().filter(|&index| test(&members[index].0, members[index].1.as_ref().ok())).collect()
    };
    if ["format", "shape", "data"].iter().all(|name| named(name).is_ok()) && options.array.is_none() {
        return Err("this is a matrix in SciPy's sparse format; save its toarray() with numpy.save".into());
    }
    let matrices = having(&|_, layout| layout.is_some_and(|layout| layout.shape.len() == 2));
    let matrix = with_layout(match (&options.array, &matrices[..]) {
        (Some(name), _) => named(name)?,
        (None, &[only]) => only,
        (None, []) if members.len() == 1 => 0,
        (None, []) => return Err(format!("there is no dense array of two dimensions among {}", listed(&all))),
        (None, several) => return Err(format!("there are several arrays: {}; pick one with --array", listed(several))),
    })?;
    let fits = |layout: &Layout| layout.shape.len() == 1 && matrix.1.shape.first() == layout.shape.first();
    let mut attributes = Vec::new();
    for name in &options.attribute_columns {
        let (index, layout) =
            named(name).and_then(with_layout).map_err(|cause| format!("{}: {cause}", attributes::FLAG))?;
        require!(fits(&layout), "array {} does not have one value for each row", quote(name));
        attributes.push((index, layout));
    }
    let is_attribute = |name: &str| attributes.iter().any(|(index, _)| members[*index].0 == name);
    let is_named_like_ids = |name: &str| names::is_id(name) || names::is_id(name.trim_end_matches('s'));
    let ids = match options.id_column.as_deref() {
        Some(name) if names::is_none(name) => None,
        Some(name) => Some(named(name)?),
        None => match &having(&|name, layout| {
            let id = is_named_like_ids(name);
            let is_text = |layout: &Layout| matches!(layout.kind, Kind::Unicode | Kind::Bytes) && !is_attribute(name);
            layout.map_or(id, |layout| fits(layout) && (id || is_text(layout)))
        })[..]
        {
            [] => None,
            &[only] => Some(only),
            several => match several.iter().find(|&&index| ["id", "ids"].contains(&&*names::key(&members[index].0))) {
                Some(&index) => Some(index),
                None => return Err(format!("the ids could be {}; pick one with --id-column", listed(several))),
            },
        },
    };
    let ids = ids.map(with_layout).transpose().map_err(|cause| format!("{cause}, or pass --id-column none"))?;
    description.notes.push(format!("array {}: {}", quote(&members[matrix.0].0), matrix.1.describe()));
    if let Some((index, layout)) = &ids {
        require!(fits(layout), "array {} does not have one id for each row", quote(&members[*index].0));
        description.notes.push(format!("ids from array {}", quote(&members[*index].0)));
    }
    // An array that cannot be read, such as one of Python objects, may be of any length.
    let could_be_ids = |layout: &Layout| {
        layout.shape.len() < 3 && layout.bytes() / layout.size as u64 == *matrix.1.shape.first().unwrap_or(&0) as u64
    };
    let mut unused = having(&|name, layout| layout.is_none_or(could_be_ids) && !is_attribute(name));
    unused.retain(|&index| index != matrix.0 && ids.as_ref().is_none_or(|ids| ids.0 != index));
    let is_settled = options.id_column.is_some() || ids.as_ref().is_some_and(|ids| names::is_id(&members[ids.0].0));
    if !unused.is_empty() && !is_settled {
        description.warn(format!(
            "not read: {}; if one holds the ids, name it with --id-column, as a flat array of integers or of astype(str)",
            listed(&unused)
        ));
    }
    let misfits = having(&|name, layout| is_named_like_ids(name) && layout.is_some_and(|layout| !could_be_ids(layout)));
    if let Some(index) = misfits.into_iter().find(|&index| index != matrix.0 && !is_settled) {
        let (name, rows) = (quote(&members[index].0), matrix.1.shape.first().unwrap_or(&0));
        description.warn(format!(
            "array {name} is not used as the ids, because it does not have one for each of the {rows} rows; see --id-column"
        ));
    }
    Ok(Choice { matrix, ids, attributes })
}

pub(crate) fn read_npz(mut input: Input, options: &ReadOptions) -> Result<Embeddings> {
    match input.seekable()? {
        Seekable::File(file) => read_zip(BufReader::new(file), input, options),
        Seekable::Memory(bytes) => read_zip(Cursor::new(bytes), input, options),
    }
}

fn read_zip(reader: impl Read + Seek, input: Input, options: &ReadOptions) -> Result<Embeddings> {
    let (path, mut description) = (&input.path, input.description);
    let damaged = |error| in_file(path, format!("the .npz archive is cut off or damaged: {error}"));
    let mut archive = ZipArchive::new(reader).map_err(damaged)?;
    let (mut members, mut positions) = (Vec::new(), Vec::new());
    for position in 0..archive.len() {
        let mut file = archive.by_index(position).map_err(damaged)?;
        let Some(name) = file.name_raw().strip_suffix(b".npy") else { continue };
        let name = String::from_utf8_lossy(name).into_owned();
        let layout = npy::read_header(&mut file).and_then(|layout| {
            limits::check_expansion(file.compressed_size(), layout.bytes())?;
            Ok(layout)
        });
        members.push((name, layout));
        positions.push(position);
    }
    if members.is_empty() {
        let cause = "this zip archive holds neither .npy arrays nor just one file; save a workbook as CSV, and a PyTorch tensor as safetensors";
        return Err(in_file(path, cause));
    }
    let choice = choose(&members, options, &mut description).map_err(|cause| in_file(path, cause))?;
    let ids = choice.ids.map(|(index, layout)| {
        let mut file = archive.by_index(positions[index]).map_err(damaged)?;
        skip(path, &mut file, layout.offset)?;
        let ids = layout.ids(path, &mut file)?;
        super::expect_end(path, file).map(|()| ids)
    });
    let mut attributes = Attributes::new();
    for (index, layout) in choice.attributes {
        let mut file = archive.by_index(positions[index]).map_err(damaged)?;
        skip(path, &mut file, layout.offset)?;
        attributes = attributes.with(&members[index].0, layout.attribute(path, &mut file)?);
        super::expect_end(path, file)?;
    }
    let (index, layout) = choice.matrix;
    let mut file = archive.by_index(positions[index]).map_err(damaged)?;
    skip(path, &mut file, layout.offset)?;
    let matrix = layout.matrix(path, None, false, &mut file)?;
    super::expect_end(path, file)?;
    Ok(Embeddings { attributes, ..Embeddings::new(matrix, ids.transpose()?, "npz", description) })
}

fn skip(path: &Path, reader: &mut impl Read, bytes: usize) -> Result<()> {
    io::copy(&mut reader.take(bytes as u64), &mut io::sink()).map(drop).map_err(|error| from_io(path, error))
}

#[derive(Deserialize)]
struct Tensor {
    dtype: String,
    shape: Vec<usize>,
    data_offsets: [usize; 2],
}

fn tensor_layout(entry: Value, start: usize) -> Fallible<Layout> {
    let Tensor { dtype, shape, data_offsets: [from, to] } = serde_json::from_value(entry).map_err(|e| e.to_string())?;
    let (kind, size) = match dtype.as_str() {
        "F16" => (Kind::Float, 2),
        "BF16" => (Kind::BrainFloat, 2),
        "F32" => (Kind::Float, 4),
        "F64" => (Kind::Float, 8),
        "I8" => (Kind::Signed, 1),
        "I16" => (Kind::Signed, 2),
        "I32" => (Kind::Signed, 4),
        "I64" => (Kind::Signed, 8),
        "U8" => (Kind::Unsigned, 1),
        "BOOL" => (Kind::Boolean, 1),
        "U16" => (Kind::Unsigned, 2),
        "U32" => (Kind::Unsigned, 4),
        "U64" => (Kind::Unsigned, 8),
        _ => return Err(format!("the type {} is not supported; save it as float16 or float32", quote(&dtype))),
    };
    let layout =
        Layout { kind, size, big_endian: false, column_major: false, shape, offset: start.saturating_add(from) };
    require!(to.checked_sub(from).is_some_and(|bytes| bytes as u64 == layout.bytes()), "its shape and size disagree");
    Ok(layout)
}

/// The `safetensors` crate needs the whole file as one slice. The header is plain JSON, so it is read here.
pub(crate) fn read_safetensors(input: Input, options: &ReadOptions) -> Result<Embeddings> {
    let Input { path, mut stream, file_length, mut description, .. } = input;
    let mut length = [0; 8];
    stream.read_exact(&mut length).map_err(|error| from_io(&path, error))?;
    let length = u64::from_le_bytes(length) as usize;
    if length > limits::LINE_BYTES {
        return Err(in_file(&path, format!("the header passes the limit of {} MiB", limits::LINE_BYTES >> 20)));
    }
    let mut header = vec![0; length];
    stream.read_exact(&mut header).map_err(|error| from_io(&path, error))?;
    let header: Map<String, Value> = serde_json::from_slice(&header)
        .map_err(|error| in_file(&path, format!("the safetensors header is damaged: {error}")))?;
    let mut position = 8 + length;
    let tensors = header.into_iter().filter(|(name, _)| name != "__metadata__");
    let members: Vec<Member> = tensors.map(|(name, entry)| (name, tensor_layout(entry, position))).collect();
    let choice = choose(&members, options, &mut description).map_err(|cause| in_file(&path, cause))?;

    // The stream only moves forward, so the tensors are read in the order in which they lie.
    let (matrix_index, id_index) = (choice.matrix.0, choice.ids.as_ref().map(|ids| ids.0));
    let mut wanted: Vec<_> = [choice.matrix].into_iter().chain(choice.ids).chain(choice.attributes).collect();
    wanted.sort_by_key(|(_, layout)| layout.offset);
    let (mut matrix, mut ids, mut attributes) = (None, None, Attributes::new());
    for (at, (index, layout)) in wanted.iter().enumerate() {
        let gap = layout.offset.checked_sub(position).ok_or_else(|| in_file(&path, "two tensors overlap"))?;
        position = layout.offset.saturating_add(layout.bytes() as usize);
        skip(&path, &mut stream, gap)?;
        let mut data = stream.by_ref().take(layout.bytes());
        if *index == matrix_index {
            matrix = Some(layout.matrix(&path, file_length, options.memory_map, &mut data)?);
        } else if Some(*index) == id_index {
            ids = Some(layout.ids(&path, &mut data)?);
        } else {
            attributes = attributes.with(&members[*index].0, layout.attribute(&path, &mut data)?);
        }
        if at + 1 < wanted.len() {
            // A mapped matrix was not read from the stream.
            skip(&path, &mut data, usize::MAX)?;
        }
    }
    if file_length.is_none() {
        // Reaching the end checks gzip's checksum.
        skip(&path, &mut stream, usize::MAX)?;
    }
    let matrix = matrix.ok_or_else(|| in_file(&path, "there is no matrix"))?;
    Ok(Embeddings { attributes, ..Embeddings::new(matrix, ids, "safetensors", description) })
}
