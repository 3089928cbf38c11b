//! Labelled data sets.

use crate::error::{from_io, in_file};
use crate::{ReadOptions, read_embeddings};
use std::path::Path;
use wideband::{Matrix, Result};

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

/// Reads a task folder.
pub fn read_task(path: impl AsRef<Path>, options: &ReadOptions) -> Result<TaskFiles> {
    let path = path.as_ref();
    let contexts = read_embeddings(path.join("contexts.npy"), options)?.matrix;
    let actions = path.join("actions.npy");
    let actions = actions.exists().then(|| read_embeddings(actions, options)).transpose()?.map(|read| read.matrix);
    let labels_path = path.join("labels.txt");
    let labels = read_labels(&labels_path)?;
    if labels.len() != contexts.rows() {
        let cause = format!("there are {} lines, but {} contexts", labels.len(), contexts.rows());
        return Err(in_file(&labels_path, cause));
    }
    let count = actions.as_ref().map_or(usize::MAX, Matrix::rows);
    for (line, row) in (1..).zip(&labels) {
        if let Some(label) = row.last().filter(|&&label| label as usize >= count) {
            return Err(in_file(
                &labels_path,
                format!("line {line}: label {label} is out of range for {count} actions"),
            ));
        }
    }
    Ok(TaskFiles { actions, contexts, labels, warnings: Vec::new() })
}

/// Reads each round's labels, in ascending order.
pub fn read_labels(path: impl AsRef<Path>) -> Result<Vec<Vec<u32>>> {
    let path = path.as_ref();
    let text = std::fs::read_to_string(path).map_err(|error| from_io(path, error))?;
    let parse = |(line, text): (usize, &str)| {
        let label = |word: &str| word.parse().map_err(|_| in_file(path, format!("line {line}: {word:?} is no label")));
        let mut labels = text.split_whitespace().map(label).collect::<Result<Vec<u32>>>()?;
        labels.sort_unstable();
        labels.dedup();
        Ok(labels)
    };
    (1..).zip(text.lines()).map(parse).collect()
}
