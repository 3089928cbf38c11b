//! A request, as the Python layer passes it.

use crate::attributes;
use crate::catalog::Matrix;
use crate::convert::{self, from_json, plain_error};
use numpy::{PyArray1, PyArrayMethods};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString};
use serde_json::Value;
use wideband::{Candidates, Request};

/// A request as a table's row or a file's line gives it.
#[pyclass(frozen, module = "wideband._native")]
pub struct Context(pub wideband_io::Context);

/// The context, and the request's other keys.
#[derive(FromPyObject)]
pub struct Asked<'py>(Bound<'py, PyAny>, Bound<'py, PyDict>);

/// From an array of `float32`, `None`, named features as JSON, or what a reader made.
pub fn context(given: &Bound<PyAny>) -> PyResult<wideband_io::Context> {
    let mut read = wideband_io::Context::default();
    if let Ok(array) = given.cast::<PyArray1<f32>>() {
        read.request.context.vector = Some(array.to_vec()?.into());
    } else if let Ok(context) = given.cast::<Context>() {
        read = context.get().0.clone();
    } else if !given.is_none() {
        read.request.context.named = Some(from_json(given.cast::<PyString>()?.to_str()?)?);
    }
    Ok(read)
}

impl Asked<'_> {
    pub fn read(&self) -> PyResult<wideband_io::Context> {
        let mut read = context(&self.0)?;
        for (key, value) in &self.1 {
            set(&mut read.request, key.cast::<PyString>()?.to_str()?, &value)?;
        }
        Ok(read)
    }
}

type Scores<'py> = Option<Bound<'py, PyArray1<f64>>>;

/// From the ids, the scores, the embeddings and the further columns.
pub fn candidates(given: &Bound<PyAny>) -> PyResult<Candidates> {
    let (ids, scores, embeddings, columns): (Bound<PyAny>, Scores, Option<Bound<Matrix>>, _) = given.extract()?;
    let candidates = Candidates::new(convert::ids(&ids)?).columns(attributes::from_columns(columns)?);
    let candidates = scores.map(|scores| scores.to_vec()).transpose()?.into_iter().fold(candidates, Candidates::scores);
    Ok(embeddings.map(|matrix| matrix.get().0.clone()).into_iter().fold(candidates, Candidates::embeddings))
}

/// The keys that are common or large come as they are, and all others as JSON.
fn set(request: &mut Request, key: &str, value: &Bound<PyAny>) -> PyResult<()> {
    match key {
        "k" => request.k = value.extract()?,
        "explore_slots" => request.explore_slots = Some(value.extract()?).filter(|&slots| slots != 1),
        "user" => request.user = Some(convert::user(value)?),
        "allow" => request.allow = Some(convert::ids(value)?),
        "exclude" => request.exclude = Some(convert::ids(value)?),
        "history" => request.history = Some(convert::ids(value)?),
        "candidates" => {
            let matrix = value.cast::<Matrix>().ok().map(|matrix| matrix.get().0.clone());
            request.candidates_with_ids = matrix.is_none().then(|| candidates(value).map(Into::into)).transpose()?;
            request.candidates = matrix;
        }
        _ => {
            let json: Value = from_json(value.cast::<PyString>()?.to_str()?)?;
            let prefix = if key == "where" { String::new() } else { format!("{key}: ") };
            request.read_key(key, json).map_err(|error| plain_error(format!("{prefix}{error}")))?;
        }
    }
    Ok(())
}
