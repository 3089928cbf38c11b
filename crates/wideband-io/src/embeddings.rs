use crate::array::npy;
use crate::{Description, ReadOptions};
use std::{fs::File, io::BufReader, path::Path};
use wideband::{Action, Error, Matrix, Result};

/// The rows of a file of embeddings.
#[derive(Clone, Debug)]
pub struct Embeddings {
    /// One embedding per row.
    pub matrix: Matrix,
    /// One id per row, all integers or all strings, if the file has ids.
    pub ids: Option<Vec<Action>>,
    /// How the file was understood.
    pub description: Description,
}

/// Reads a whole file of embeddings. A plain `f32` array is memory-mapped, not copied.
pub fn read_embeddings(path: impl AsRef<Path>, _options: &ReadOptions) -> Result<Embeddings> {
    let path = path.as_ref();
    let file = File::open(path).map_err(|error| Error::io(path, error))?;
    let length = file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
    let mut reader = BufReader::new(file);
    let layout = npy::read_header(path, &mut reader)?;
    let description = Description { format: "npy".into(), notes: vec![layout.describe()], warnings: Vec::new() };
    Ok(Embeddings { matrix: layout.matrix(path, length, reader)?, ids: None, description })
}
