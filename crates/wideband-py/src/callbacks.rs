//! The user's own model and action space, behind the adapters of `python/wideband/_callbacks.py`.

use crate::convert::{action, action_to_python};
use crate::errors::from_python;
use numpy::{PyArray1, PyArrayMethods};
use pyo3::prelude::*;
use wideband::{Action, ActionSpace, Model, Result};

fn call<R>(
    object: &Py<PyAny>,
    work: impl for<'py> FnOnce(Python<'py>, &Bound<'py, PyAny>) -> PyResult<R>,
) -> Result<R> {
    Python::attach(|py| work(py, object.bind(py))).map_err(from_python)
}

fn vector(value: Bound<PyAny>) -> PyResult<Vec<f32>> {
    Ok(value.cast::<PyArray1<f32>>()?.to_vec()?)
}

pub struct OwnModel(pub Py<PyAny>);

impl Model for OwnModel {
    fn predict(&self, context: &[f32]) -> Result<Vec<f32>> {
        call(&self.0, |py, model| vector(model.call_method1("predict", (PyArray1::from_slice(py, context),))?))
    }

    fn learn(&mut self, context: &[f32], embedding: &[f32], reward: f64) -> Result<()> {
        call(&self.0, |py, model| {
            model
                .call_method1("learn", (PyArray1::from_slice(py, context), PyArray1::from_slice(py, embedding), reward))
                .map(drop)
        })
    }
}

pub struct OwnSpace {
    space: Py<PyAny>,
    dim: usize,
    uses_context: bool,
}

impl OwnSpace {
    pub fn new(space: &Bound<PyAny>) -> PyResult<Self> {
        let (dim, uses_context) = (space.getattr("dim")?.extract()?, space.getattr("uses_context")?.extract()?);
        Ok(Self { space: space.clone().unbind(), dim, uses_context })
    }
}

impl ActionSpace for OwnSpace {
    fn dim(&self) -> usize {
        self.dim
    }

    fn argmax(&self, theta: &[f64], context: &[f32]) -> Result<Action> {
        call(&self.space, |py, space| {
            action(&space.call_method1("argmax", (PyArray1::from_slice(py, theta), PyArray1::from_slice(py, context)))?)
        })
    }

    fn embedding(&self, action: &Action, context: &[f32]) -> Result<Vec<f32>> {
        call(&self.space, |py, space| {
            vector(space.call_method1("embedding", (action_to_python(py, action)?, PyArray1::from_slice(py, context)))?)
        })
    }

    fn uses_context(&self) -> bool {
        self.uses_context
    }

    fn top_k(&self, theta: &[f64], k: usize, context: &[f32]) -> Result<Vec<Action>> {
        call(&self.space, |py, space| {
            let best =
                space.call_method1("top_k", (PyArray1::from_slice(py, theta), k, PyArray1::from_slice(py, context)))?;
            best.try_iter()?.map(|found| action(&found?)).collect()
        })
    }
}
