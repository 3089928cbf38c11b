//! The values that never change: matrices, catalogs and the built-in spaces.

use crate::attributes::{self, Columns};
use crate::convert::{self, action_to_python, actions_to_python, from_arguments, rows_to_python};
use crate::errors::to_python;
use crate::threads::detached;
use numpy::{PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray2};
use pyo3::exceptions::PyMemoryError;
use pyo3::prelude::*;
use wideband::{ActionSpace, Policy};

type Rows<'py> = Bound<'py, PyArray1<i64>>;
type Values<'py> = Bound<'py, PyArray1<f64>>;

pub fn matrix_to_python<'py>(py: Python<'py>, matrix: &wideband::Matrix) -> PyResult<Bound<'py, PyArray2<f32>>> {
    PyArray1::from_slice(py, matrix.as_slice()).reshape([matrix.rows(), matrix.columns()])
}

#[pyclass(frozen, module = "wideband._native")]
pub struct Matrix(pub wideband::Matrix);

#[pymethods]
impl Matrix {
    /// Takes the rows a block at a time, so that converting a large array needs no second copy of it.
    #[new]
    fn new(py: Python, rows: usize, columns: usize, blocks: &Bound<PyAny>) -> PyResult<Self> {
        let mut values = Vec::new();
        values
            .try_reserve_exact(rows.saturating_mul(columns))
            .map_err(|error| PyMemoryError::new_err(error.to_string()))?;
        for block in blocks.try_iter()? {
            values.extend_from_slice(block?.extract::<PyReadonlyArray2<f32>>()?.as_slice()?);
        }
        detached(py, || wideband::Matrix::new(values, columns)).map(Self)
    }

    #[getter]
    fn shape(&self) -> (usize, usize) {
        (self.0.rows(), self.0.columns())
    }

    fn to_numpy<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyArray2<f32>>> {
        matrix_to_python(py, &self.0)
    }
}

#[pyclass(frozen, module = "wideband._native")]
pub struct Catalog(pub wideband::Catalog);

#[pymethods]
impl Catalog {
    #[new]
    fn new(py: Python, embeddings: &Matrix, ids: Option<&Bound<PyAny>>) -> PyResult<Self> {
        let ids = ids.map(convert::ids).transpose()?.map(|ids| ids.to_vec());
        detached(py, || wideband::Catalog::with_ids(embeddings.0.clone(), ids)).map(Self)
    }

    #[staticmethod]
    fn from_ids(ids: &Bound<PyAny>) -> PyResult<Self> {
        wideband::Catalog::from_ids(convert::ids(ids)?.iter().cloned()).map(Self).map_err(to_python)
    }

    #[getter]
    fn has_embeddings(&self) -> bool {
        self.0.has_embeddings()
    }

    fn with_attributes(&self, py: Python, columns: Columns) -> PyResult<Self> {
        let attributes = attributes::from_columns(columns)?;
        detached(py, || self.0.clone().attributes(&attributes)).map(Self)
    }

    /// As JSON.
    fn attributes(&self) -> PyResult<String> {
        convert::to_json(&self.0.to_attributes())
    }

    fn approximate(&self, share: f64) -> PyResult<Self> {
        self.0.clone().approximate(share).map(Self).map_err(to_python)
    }

    fn approximate_with_recall(&self, recall: f64) -> PyResult<Self> {
        self.0.clone().approximate_with_recall(recall).map(Self).map_err(to_python)
    }

    fn embeddings(&self) -> Matrix {
        Matrix(self.0.embeddings().clone())
    }

    fn ids<'py>(&self, py: Python<'py>) -> PyResult<Option<Vec<Bound<'py, PyAny>>>> {
        self.0.ids().map(|ids| actions_to_python(py, ids)).transpose()
    }

    /// `gs` holds `count` vectors. The results come flat.
    fn top_k<'py>(&self, gs: &Bound<'py, PyArray1<f32>>, count: usize, k: usize) -> PyResult<(Rows<'py>, Values<'py>)> {
        let (py, values) = (gs.py(), gs.to_vec()?);
        let gs: Vec<&[f32]> =
            (0..count).map(|index| &values[index * (values.len() / count)..][..values.len() / count]).collect();
        let (rows, scores): (Vec<_>, Vec<_>) = detached(py, || self.0.top_k_batch(&gs, k))?.into_iter().unzip();
        Ok((rows_to_python(py, rows.concat()), PyArray1::from_vec(py, scores.concat())))
    }

    fn spanner<'py>(&self, py: Python<'py>, c: f64) -> PyResult<Rows<'py>> {
        Ok(rows_to_python(py, detached(py, || self.0.spanner(c))?.rows))
    }

    fn distribution<'py>(
        &self,
        policy: &str,
        g: &Bound<'py, PyArray1<f32>>,
        seed: u64,
    ) -> PyResult<(Rows<'py>, Values<'py>, Rows<'py>)> {
        let (py, policy, g) = (g.py(), from_arguments::<Policy>(policy)?, g.to_vec()?);
        let found = detached(py, || policy.distribution(&self.0, &g, seed))?;
        Ok((
            rows_to_python(py, found.support),
            PyArray1::from_vec(py, found.support_probabilities),
            rows_to_python(py, found.spanner),
        ))
    }
}

#[pyclass(frozen, module = "wideband._native")]
pub struct Space(pub wideband::Space);

#[pymethods]
impl Space {
    #[new]
    fn new(shape: &str) -> PyResult<Self> {
        from_arguments(shape).map(Self)
    }

    #[getter]
    fn dim(&self) -> usize {
        self.0.dim()
    }

    fn argmax<'py>(&self, py: Python<'py>, theta: Vec<f64>) -> PyResult<Bound<'py, PyAny>> {
        action_to_python(py, &detached(py, || self.0.argmax(&theta, &[]))?)
    }

    fn embedding<'py>(&self, action: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyArray1<f32>>> {
        Ok(PyArray1::from_vec(action.py(), self.0.embedding(&convert::action(action)?, &[]).map_err(to_python)?))
    }
}

#[pyfunction]
pub fn embed_svd(py: Python, vectors: &Matrix, dim: usize) -> PyResult<(Matrix, Matrix)> {
    detached(py, || wideband::embed::svd(&vectors.0, dim))
        .map(|found| (Matrix(found.embeddings), Matrix(found.directions)))
}

#[pyfunction]
pub fn embed_hellinger(py: Python, labels: Vec<Vec<u32>>, dim: usize, seed: u64) -> PyResult<Catalog> {
    detached(py, || wideband::embed::hellinger(&labels, dim, seed)).map(Catalog)
}

/// The instruction set that scans use: `avx512`, `avx2`, `neon` or `portable`.
#[pyfunction]
pub fn kernel() -> &'static str {
    wideband::kernel()
}
