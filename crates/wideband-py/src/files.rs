//! Reading files, and evaluating on logs.

use crate::bandit::Bandit;
use crate::catalog::{Catalog, Matrix};
use crate::convert::{actions_to_python, from_arguments, to_json};
use crate::decision::Decision;
use crate::threads::detached;
use pyo3::prelude::*;
use std::path::PathBuf;
use wideband::evaluate::Evaluation;
use wideband_io::{Description, LogTarget, ReadOptions, evaluate_log};

pub fn warnings(description: Description) -> Vec<String> {
    let skipped = (description.skipped_rows > 0).then(|| format!("skipped {} bad rows", description.skipped_rows));
    description.warnings.into_iter().chain(skipped).collect()
}

type Ids<'py> = Option<Vec<Bound<'py, PyAny>>>;

#[pyfunction]
pub fn read_embeddings<'py>(
    py: Python<'py>,
    path: PathBuf,
    options: &str,
) -> PyResult<(Matrix, Ids<'py>, Vec<String>)> {
    let options = from_arguments(options)?;
    let read = detached(py, || wideband_io::read_embeddings(path, &options))?;
    Ok((Matrix(read.matrix), read.ids.map(|ids| actions_to_python(py, &ids)).transpose()?, warnings(read.description)))
}

type TaskParts = (Option<Matrix>, Matrix, Vec<Vec<u32>>, Vec<String>);

#[pyfunction]
pub fn read_task(py: Python, path: PathBuf, options: &str) -> PyResult<TaskParts> {
    let options = from_arguments(options)?;
    let files = detached(py, || wideband_io::read_task(path, &options))?;
    Ok((files.actions.map(Matrix), Matrix(files.contexts), files.labels, files.warnings))
}

#[pyclass(unsendable, module = "wideband._native")]
pub struct LogReader(wideband_io::LogReader);

#[pymethods]
impl LogReader {
    #[new]
    fn new(py: Python, path: PathBuf, options: &str, bandit: Option<&Bandit>) -> PyResult<Self> {
        let mut options: ReadOptions = from_arguments(options)?;
        if let Some(bandit) = bandit {
            options = bandit.read(py, |bandit| Ok(options.for_bandit(bandit)))?;
        }
        wideband_io::LogReader::open(path, &options).map(Self).map_err(crate::errors::to_python)
    }

    fn read(&mut self) -> PyResult<Option<Decision>> {
        Ok(self.0.next().transpose().map_err(crate::errors::to_python)?.map(Decision))
    }

    fn warnings(&mut self) -> Vec<String> {
        warnings(self.0.description().clone())
    }
}

/// `log` is a path or a list of decisions. Returns the report as JSON, and the reader's warnings.
#[pyfunction]
pub fn evaluate(
    log: &Bound<PyAny>,
    bandit: Option<&Bandit>,
    catalog: Option<&Catalog>,
    options: &str,
) -> PyResult<(String, Vec<String>)> {
    let (py, options, catalog) = (log.py(), from_arguments(options)?, catalog.map(|catalog| &catalog.0));
    let bandit = bandit.map(|bandit| bandit.read(py, |bandit| Ok(bandit.snapshot()))).transpose()?;
    if let Ok(path) = log.extract::<PathBuf>() {
        let target = bandit.as_ref().map_or(LogTarget::Uniform(catalog), LogTarget::Model);
        let (report, visited) = detached(py, || evaluate_log(path, target, &options))?;
        return Ok((to_json(&report)?, warnings(visited.description)));
    }
    let decisions: Vec<_> =
        log.extract::<Vec<Bound<Decision>>>()?.iter().map(|decision| decision.get().0.clone()).collect();
    let uniform = || catalog.map_or_else(Evaluation::uniform, Evaluation::uniform_over);
    let report = detached(py, || bandit.as_ref().map_or_else(uniform, Evaluation::of).run(&decisions))?;
    Ok((to_json(&report)?, Vec::new()))
}
