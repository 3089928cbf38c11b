//! Labelled data sets.

use crate::encoder::Encoder;
use crate::error::{at, in_file, some_of};
use crate::input::{Container, Input};
use crate::lines::Lines;
use crate::{ContextReader, ReadOptions, embeddings, limits, read_embeddings, sparse};
use std::path::{Path, PathBuf};
use wideband::{Error, Matrix, Result};

/// A labelled data set.
#[derive(Clone, Debug)]
pub struct TaskFiles {
    /// The actions' embeddings. `None` if the task has none, so that the caller must supply them.
    pub actions: Option<Matrix>,
    /// One context per round.
    pub contexts: Matrix,
    /// For each round, the rows of the actions that earn reward 1, in ascending order.
    pub labels: Vec<Vec<u32>>,
    /// Choices in reading that the user may not expect.
    pub warnings: Vec<String>,
}

/// Reads a task folder, or a file in the Extreme Classification format.
///
/// Labels go by row number, so a bad row is never skipped.
pub fn read_task(path: impl AsRef<Path>, options: &ReadOptions) -> Result<TaskFiles> {
    let (path, options) = (path.as_ref(), &ReadOptions { skip_bad_rows: false, ..options.clone() });
    if !path.is_dir() {
        let mut lines = open_text(path, options)?;
        if !sparse::is_sparse(&mut lines)? {
            return Err(in_file(path, "a task is a folder, or a file in the Extreme Classification sparse format"));
        }
        return sparse::read_task(lines, options);
    }
    let required = |stem: &str, usual: &str| {
        member(path, stem)?.ok_or_else(|| in_file(path, format!("the task folder has no {stem}.{usual}")))
    };
    let (contexts_path, labels_path) = (required("contexts", "npy")?, required("labels", "txt")?);
    let mut warnings = Vec::new();
    let mut pass_on = |path: &Path, found: Vec<String>| {
        warnings.extend(found.iter().map(|warning| format!("{}: {warning}", path.display())));
    };
    let mut actions = None;
    if let Some(path) = member(path, "actions")? {
        let read = read_embeddings(&path, options)?;
        pass_on(&path, read.description.warnings);
        actions = Some(read.matrix);
    }
    let (contexts, found) = read_contexts(&contexts_path, options)?;
    pass_on(&contexts_path, found);
    let mut labels = read_label_lines(open_text(&labels_path, options)?, actions.as_ref().map(Matrix::rows))?;
    while labels.len() > contexts.rows() && labels.pop_if(|last| last.is_empty()).is_some() {}
    if labels.len() != contexts.rows() {
        let (lines, rows) = (labels.len(), contexts.rows());
        return Err(in_file(
            &labels_path,
            format!("there are {lines} lines, but {} has {rows} rows", contexts_path.display()),
        ));
    }
    Ok(TaskFiles { actions, contexts, labels, warnings })
}

/// Reads each round's labels, in ascending order, from a task folder, its `labels.txt` or an Extreme Classification file.
pub fn read_labels(path: impl AsRef<Path>) -> Result<Vec<Vec<u32>>> {
    let path = path.as_ref();
    let inside = if path.is_dir() { member(path, "labels")? } else { None };
    let mut lines = open_text(inside.as_deref().unwrap_or(path), &ReadOptions::default())?;
    if sparse::is_sparse(&mut lines)? { sparse::read_labels(lines) } else { read_label_lines(lines, None) }
}

/// The file in a task folder that has this name before its extensions. The usual form wins over others.
fn member(folder: &Path, stem: &str) -> Result<Option<PathBuf>> {
    const FORMATS: &str = "npy npz safetensors parquet feather arrow csv tsv jsonl ndjson txt vec fvecs";
    let usual = folder.join(format!("{stem}.{}", if stem == "labels" { "txt" } else { "npy" }));
    if usual.exists() {
        return Ok(Some(usual));
    }
    let mut names = Vec::new();
    for entry in folder.read_dir().map_err(|error| Error::io(folder, error))? {
        let name = entry.map_err(|error| Error::io(folder, error))?.file_name().to_string_lossy().into_owned();
        let lower = name.to_lowercase();
        if lower
            .trim_end_matches(".gz")
            .split_once('.')
            .is_some_and(|(s, format)| s == stem && FORMATS.split(' ').any(|known| known == format))
        {
            names.push(name);
        }
    }
    names.sort();
    if names.len() > 1 {
        return Err(in_file(folder, format!("the {stem} could be in {}; keep one", some_of(names))));
    }
    Ok(names.pop().map(|name| folder.join(name)))
}

fn open_text(path: &Path, options: &ReadOptions) -> Result<Lines> {
    let input = Input::open(&path.into(), options)?;
    if !matches!(input.container, Container::Text) {
        return Err(in_file(path, "this is an array or a table, but a task folder or labels as text are expected"));
    }
    Lines::new(input, options)
}

fn read_contexts(path: &Path, options: &ReadOptions) -> Result<(Matrix, Vec<String>)> {
    let input = Input::open(&path.into(), options)?;
    if !matches!(input.container, Container::Text | Container::Table(_)) {
        let read = embeddings::read_input(input, options)?;
        Encoder::new(options).check(read.matrix.row(0).to_vec()).map_err(|cause| in_file(path, cause))?;
        return Ok((read.matrix, read.description.warnings));
    }
    let (mut reader, mut values, mut dim) = (ContextReader::open(path, options)?, Vec::new(), 0);
    for context in reader.by_ref() {
        let context = context?.values().to_vec();
        dim = context.len();
        values.extend(context);
        if values.len() > limits::NUMBERS {
            return Err(in_file(path, format!("the contexts pass the limit of {} numbers", limits::NUMBERS)));
        }
    }
    let matrix = Matrix::new(values, dim).map_err(|error| in_file(path, error))?;
    Ok((matrix, std::mem::take(&mut reader.description().warnings)))
}

/// A blank line is a round in which no action is right.
fn read_label_lines(mut lines: Lines, actions: Option<usize>) -> Result<Vec<Vec<u32>>> {
    let mut labels = Vec::new();
    while let Some(line) = lines.next()? {
        labels.push(sparse::parse_labels(&line.text, actions).map_err(|cause| at(&lines.path, line.place(), cause))?);
    }
    Ok(labels)
}
