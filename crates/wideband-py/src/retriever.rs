//! Catalogs that stay in a database: pgvector, and the user's own behind the adapter of `python/wideband/_retrievers.py`.

use crate::convert::{action_to_python, from_json};
use crate::errors::{from_python, to_python};
use crate::request::candidates;
use crate::threads::detached;
use numpy::PyArray1;
use pyo3::prelude::*;
use wideband::{Action, Candidates, Result, Retriever, Search};

#[pyclass(frozen, module = "wideband._native")]
pub struct PgVector(wideband_serve::PgVector);

#[pymethods]
impl PgVector {
    #[new]
    fn new(table: &str) -> PyResult<Self> {
        wideband_serve::PgVector::new(from_json(table)?).map(Self).map_err(to_python)
    }

    #[getter]
    fn dim(&self, py: Python) -> PyResult<usize> {
        detached(py, || self.0.dim())
    }
}

pub enum AnyRetriever {
    PgVector(wideband_serve::PgVector),
    Own(Py<PyAny>),
}

impl AnyRetriever {
    /// `None` for what is no retriever.
    pub fn new(given: &Bound<PyAny>) -> PyResult<Option<Self>> {
        Ok(match given.cast::<PgVector>() {
            Ok(built_in) => Some(Self::PgVector(built_in.get().0.clone())),
            Err(_) => given.hasattr("sample")?.then(|| Self::Own(given.clone().unbind())),
        })
    }
}

fn answer(call: impl for<'py> FnOnce(Python<'py>) -> PyResult<Bound<'py, PyAny>>) -> Result<Candidates> {
    let read = |found: Bound<PyAny>| if found.is_none() { Ok(Candidates::default()) } else { candidates(&found) };
    Python::attach(|py| read(call(py)?)).map_err(from_python)
}

impl Retriever for AnyRetriever {
    fn search(&self, search: &Search) -> Result<Candidates> {
        match self {
            Self::PgVector(built_in) => built_in.search(search),
            Self::Own(own) => answer(|py| {
                let ids = |ids: &[Action]| ids.iter().map(|id| action_to_python(py, id)).collect::<PyResult<Vec<_>>>();
                let lists = (ids(search.also)?, search.allow.map(ids).transpose()?, ids(search.exclude)?);
                let conditions = serde_json::json!(search.filter).to_string();
                own.bind(py)
                    .call_method1("search", (PyArray1::from_slice(py, search.query), search.count, lists, conditions))
            }),
        }
    }

    fn sample(&self, count: usize) -> Result<Candidates> {
        match self {
            Self::PgVector(built_in) => built_in.sample(count),
            Self::Own(own) => answer(|py| own.bind(py).call_method1("sample", (count,))),
        }
    }

    fn location(&self) -> Option<String> {
        if let Self::PgVector(built_in) = self { built_in.location() } else { None }
    }
}
