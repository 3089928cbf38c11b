//! Actions, contexts and JSON, between Python and Rust.

use crate::errors::to_python;
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyInt, PyList, PyString, PyTuple};
use serde::{Serialize, de::DeserializeOwned};
use std::sync::Arc;
use wideband::{Action, Features, User};

const WHOLE: &str = "a whole number of 0 or more";

pub fn from_json<T: DeserializeOwned>(text: &str) -> PyResult<T> {
    serde_json::from_str(text).map_err(|error| PyValueError::new_err(error.to_string()))
}

/// For keyword arguments that travel as JSON, where a line and column would only confuse.
pub fn from_arguments<T: DeserializeOwned>(text: &str) -> PyResult<T> {
    serde_path_to_error::deserialize(from_json::<serde_json::Value>(text)?)
        .map_err(|error| plain_error(error.to_string().trim_start_matches(".: ").to_owned()))
}

/// One of serde's errors, without Rust's names for things.
pub fn plain_error(mut message: String) -> PyErr {
    for (rust, plain) in [("usize", WHOLE), ("u32", WHOLE), ("u64", WHOLE), ("f32", "a number"), ("f64", "a number")] {
        message = message.replace(&format!("expected {rust}"), &format!("expected {plain}"));
    }
    PyValueError::new_err(
        message.replace("unknown variant", "unknown value").replace("unknown field", "unknown option"),
    )
}

pub fn to_json(value: &impl Serialize) -> PyResult<String> {
    serde_json::to_string(value).map_err(|error| PyValueError::new_err(error.to_string()))
}

pub fn id(value: &Bound<PyAny>) -> PyResult<Action> {
    if !value.is_exact_instance_of::<PyInt>()
        && let Ok(text) = value.cast::<PyString>()
    {
        return Ok(Action::Text(text.to_str()?.to_owned()));
    }
    match value.extract() {
        Ok(id) if !value.is_instance_of::<PyBool>() => Ok(Action::Int(id)),
        _ => Err(PyValueError::new_err(format!("an id must be a string or a 64-bit integer, not {}", value.repr()?))),
    }
}

pub fn user(value: &Bound<PyAny>) -> PyResult<User> {
    match id(value) {
        Ok(Action::Int(id)) => Ok(id.into()),
        Ok(Action::Text(id)) => Ok(id.into()),
        // Hashed ids often need all 64 bits.
        _ if value.extract::<u64>().is_ok() && !value.is_instance_of::<PyBool>() => {
            Ok(value.extract::<u64>()?.to_string().into())
        }
        _ => Err(PyValueError::new_err(format!("a user must be a string or a 64-bit integer, not {}", value.repr()?))),
    }
}

/// From an array of `int64` or a list.
pub fn ids(values: &Bound<PyAny>) -> PyResult<Arc<[Action]>> {
    match values.cast::<PyList>() {
        Ok(list) => {
            let mut failure = None;
            // A range has a known length, so the ids are written straight into their final place.
            let convert = |index| list.get_item(index).and_then(|value| id(&value));
            let mut or_note = |error| {
                failure.get_or_insert(error);
                Action::Int(0)
            };
            let ids = (0..list.len()).map(|index| convert(index).unwrap_or_else(&mut or_note)).collect();
            failure.map_or(Ok(ids), Err)
        }
        Err(_) => {
            Ok(values.extract::<PyReadonlyArray1<i64>>()?.as_slice()?.iter().map(|&id| Action::Int(id)).collect())
        }
    }
}

/// An id, or a tuple: of element numbers, or of coordinates.
pub fn action(value: &Bound<PyAny>) -> PyResult<Action> {
    if !value.is_instance_of::<PyTuple>() {
        return id(value);
    }
    if let Ok(elements) = value.extract() {
        return Ok(Action::Set(elements));
    }
    if value.extract::<Vec<i64>>().is_ok_and(|whole| whole.iter().any(|number| number.unsigned_abs() > 1 << 24)) {
        return Err(PyValueError::new_err(format!("the action {value} would be rounded to float32; use a string")));
    }
    value.extract().map(Action::Point)
}

pub fn action_to_python<'py>(py: Python<'py>, action: &Action) -> PyResult<Bound<'py, PyAny>> {
    match action {
        Action::Int(id) => id.into_bound_py_any(py),
        Action::Text(id) => id.into_bound_py_any(py),
        Action::Set(elements) => Ok(PyTuple::new(py, elements)?.into_any()),
        Action::Point(point) => Ok(PyTuple::new(py, point)?.into_any()),
        other => other.to_string().into_bound_py_any(py),
    }
}

pub fn actions_to_python<'py>(py: Python<'py>, actions: &[Action]) -> PyResult<Vec<Bound<'py, PyAny>>> {
    actions.iter().map(|action| action_to_python(py, action)).collect()
}

pub fn rows_to_python(py: Python<'_>, rows: impl IntoIterator<Item = usize>) -> Bound<'_, PyArray1<i64>> {
    PyArray1::from_iter(py, rows.into_iter().map(|row| row as i64))
}

/// From named features as JSON, with no model's schema.
#[pyfunction]
pub fn hash_features<'py>(py: Python<'py>, named: &str, dim: usize) -> PyResult<Bound<'py, PyArray1<f32>>> {
    let mut features = Features::new(dim);
    features.object(&from_json(named)?);
    Ok(PyArray1::from_vec(py, features.finish().map_err(to_python)?))
}
