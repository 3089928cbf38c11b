//! Reading files and tables, and evaluating on logs.

use crate::bandit::Bandit;
use crate::catalog::{Catalog, Matrix};
use crate::convert::{actions_to_python, from_arguments, to_json};
use crate::decision::Decision;
use crate::request::Context;
use crate::tables::data;
use crate::threads::{check_signals, detached};
use pyo3::{prelude::*, types::PyList};
use std::path::PathBuf;
use wideband::evaluate::Evaluation;
use wideband_io::{ContextReader, Description, LogTarget, ReadOptions, evaluate_log, lift_in_decisions, lift_in_log};

pub fn warnings(description: Description) -> Vec<String> {
    let skipped = (description.skipped_rows > 0).then(|| format!("skipped {} bad rows", description.skipped_rows));
    description.warnings.into_iter().chain(skipped).collect()
}

/// The options of a log, whose reading Ctrl-C can end.
pub fn log_options(options: &str) -> PyResult<ReadOptions> {
    Ok(ReadOptions { check_interrupt: Some(check_signals), ..from_arguments(options)? })
}

type Ids<'py> = Option<Vec<Bound<'py, PyAny>>>;

#[pyfunction]
pub fn read_embeddings<'py>(
    py: Python<'py>,
    source: &Bound<PyAny>,
    options: &str,
) -> PyResult<(Matrix, Ids<'py>, Vec<String>)> {
    let (source, options) = (data(source)?, from_arguments(options)?);
    let read = detached(py, || wideband_io::read_embeddings(source, &options))?;
    Ok((Matrix(read.matrix), read.ids.map(|ids| actions_to_python(py, &ids)).transpose()?, warnings(read.description)))
}

#[pyfunction]
pub fn read_catalog(py: Python, source: &Bound<PyAny>, options: &str) -> PyResult<(Catalog, Vec<String>)> {
    let (source, options) = (data(source)?, from_arguments(options)?);
    let (catalog, description) = detached(py, || wideband_io::read_catalog(source, &options))?;
    Ok((Catalog(catalog), warnings(description)))
}

#[pyfunction]
pub fn read_contexts(source: &Bound<PyAny>, options: &str, bandit: &Bandit) -> PyResult<(Vec<Context>, Vec<String>)> {
    let (py, source, options) = (source.py(), data(source)?, from_arguments::<ReadOptions>(options)?);
    let options = bandit.read(py, |bandit| Ok(options.for_bandit(bandit)))?;
    detached(py, || {
        let mut reader = ContextReader::open(source, &options)?;
        let contexts = reader.by_ref().map(|context| context.map(Context)).collect::<wideband::Result<_>>()?;
        Ok((contexts, warnings(std::mem::take(reader.description()))))
    })
}

type Factors<'py> = (Catalog, Vec<Bound<'py, PyAny>>, Matrix, Vec<String>);

/// Returns the items, the users' ids and vectors, and the reader's warnings.
#[pyfunction]
pub fn embed_interactions<'py>(
    source: &Bound<'py, PyAny>,
    dim: usize,
    min_reward: Option<f64>,
    seed: u64,
    options: &str,
) -> PyResult<Factors<'py>> {
    let (py, source, options) = (source.py(), data(source)?, log_options(options)?);
    let table = detached(py, || wideband_io::read_interactions(source, &options, min_reward))?;
    let (items, users) = detached(py, || table.embed(dim, seed))?;
    let catalog = detached(py, || wideband::Catalog::with_ids(items, table.items))?;
    Ok((Catalog(catalog), actions_to_python(py, &table.users)?, Matrix(users), warnings(table.description)))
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
    fn new(py: Python, source: &Bound<PyAny>, options: &str, bandit: Option<&Bandit>) -> PyResult<Self> {
        let mut options: ReadOptions = from_arguments(options)?;
        if let Some(bandit) = bandit {
            options = bandit.read(py, |bandit| Ok(options.for_bandit(bandit)))?;
        }
        wideband_io::LogReader::open(data(source)?, &options).map(Self).map_err(crate::errors::to_python)
    }

    fn read(&mut self) -> PyResult<Option<Decision>> {
        Ok(self.0.next().transpose().map_err(crate::errors::to_python)?.map(Decision))
    }

    fn warnings(&mut self) -> Vec<String> {
        warnings(self.0.description().clone())
    }
}

/// `log` is a path, a table or a list of decisions. Returns the report as JSON, and the reader's warnings.
#[pyfunction]
pub fn evaluate(
    log: &Bound<PyAny>,
    bandit: Option<&Bandit>,
    catalog: Option<&Catalog>,
    linear: bool,
    in_value: bool,
    options: &str,
) -> PyResult<(String, Vec<String>)> {
    let (py, options, catalog) = (log.py(), log_options(options)?, catalog.map(|catalog| &catalog.0));
    let bandit = bandit.map(|bandit| bandit.read(py, |bandit| Ok(bandit.snapshot()))).transpose()?;
    if !log.is_instance_of::<PyList>() {
        let log = data(log)?;
        let target = bandit.as_ref().map_or(LogTarget::Uniform(catalog), LogTarget::Model);
        let (report, visited) = detached(py, || evaluate_log(log, target, linear, in_value, &options))?;
        return Ok((to_json(&report)?, warnings(visited.description)));
    }
    let decisions: Vec<_> =
        log.extract::<Vec<Bound<Decision>>>()?.iter().map(|decision| decision.get().0.clone()).collect();
    let uniform = || catalog.map_or_else(Evaluation::uniform, Evaluation::uniform_over);
    let report = detached(py, || {
        bandit.as_ref().map_or_else(uniform, Evaluation::of).linear(linear).in_value(in_value).run(&decisions)
    })?;
    Ok((to_json(&report)?, Vec::new()))
}

/// Takes and returns what [`evaluate`] does.
#[pyfunction]
pub fn lift(log: &Bound<PyAny>, in_value: bool, options: &str) -> PyResult<(String, Vec<String>)> {
    if !log.is_instance_of::<PyList>() {
        let (py, log, options) = (log.py(), data(log)?, log_options(options)?);
        let (lift, description) = detached(py, || lift_in_log(log, in_value, &options))?;
        return Ok((to_json(&lift)?, warnings(description)));
    }
    let decisions = log.extract::<Vec<Bound<Decision>>>()?;
    let (lift, description) = lift_in_decisions(decisions.iter().map(|decision| &decision.get().0), in_value)
        .map_err(crate::errors::to_python)?;
    Ok((to_json(&lift)?, warnings(description)))
}
