use crate::catalog::matrix_to_python;
use crate::convert::{action, action_to_python, actions_to_python, to_json};
use crate::errors::{TooNewError, to_python};
use numpy::{PyArray1, PyArray2};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use wideband::User;

/// One draw from a policy, with all that is needed to learn from it later.
///
/// Keep it, pickle it or store its `to_json()` until the reward arrives.
#[pyclass(frozen, eq, module = "wideband")]
#[derive(PartialEq)]
pub struct Decision(pub wideband::Decision);

#[pymethods]
impl Decision {
    /// Names the decision.
    #[getter]
    fn id(&self) -> &str {
        &self.0.id
    }

    /// Whom it was for, if the request said.
    #[getter]
    fn user<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        let convert = |user: &User| match user {
            User::Int(id) => id.into_bound_py_any(py),
            user => user.to_string().into_bound_py_any(py),
        };
        self.0.user.as_ref().map(convert).transpose()
    }

    /// How many ids in `allow` and `exclude` were passed over because the catalog did not have them.
    #[getter]
    fn unknown_ids(&self) -> usize {
        self.0.unknown_ids
    }

    /// The action to show; of a slate, the first.
    #[getter]
    fn action<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        self.0.actions.first().map(|action| action_to_python(py, action)).transpose()
    }

    /// The probability that `action` had of being shown.
    #[getter]
    fn probability(&self) -> Option<f64> {
        self.0.probabilities.first().copied()
    }

    /// The actions to show, in order.
    #[getter]
    fn actions<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyAny>>> {
        actions_to_python(py, &self.0.actions)
    }

    /// The probability that each of `actions` had of being shown.
    #[getter]
    fn probabilities(&self) -> &[f64] {
        &self.0.probabilities
    }

    /// Every action that could have been shown.
    #[getter]
    fn support<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyAny>>> {
        actions_to_python(py, &self.0.support)
    }

    /// The probability that each of `support` had of being shown.
    #[getter]
    fn support_probabilities(&self) -> &[f64] {
        &self.0.support_probabilities
    }

    /// The context as a vector.
    #[getter]
    fn context<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<f32>> {
        PyArray1::from_slice(py, &self.0.context)
    }

    /// The request's named features: those beside its context, or those that it was made of.
    #[getter]
    fn features<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        py.import("json")?.call_method1("loads", (to_json(&self.0.features)?,))
    }

    /// Where on the site it was shown, if the request said.
    #[getter]
    fn placement(&self) -> Option<&str> {
        self.0.placement.as_deref()
    }

    /// The reward that the model predicted for each of `actions` in its slot.
    #[getter]
    fn predictions(&self) -> &[f64] {
        &self.0.predictions
    }

    /// The slots that explored: their actions are not in the slate that the model ranks first.
    #[getter]
    fn explored(&self) -> Vec<usize> {
        self.0.explored.clone()
    }

    /// The embeddings of `actions` as they were, unless the request brought its own matrix.
    #[getter]
    fn embeddings<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyArray2<f32>>>> {
        self.0.embeddings.as_ref().map(|matrix| matrix_to_python(py, matrix)).transpose()
    }

    /// The reward of each of `actions`, or None while it is unknown.
    #[getter]
    fn rewards(&self) -> &[Option<f64>] {
        &self.0.rewards
    }

    /// A copy that records the reward, or one reward per action, for writing to a log or for `evaluate`.
    fn with_rewards(&self, rewards: &Bound<PyAny>) -> PyResult<Self> {
        let rewards: Vec<Option<f64>> = match rewards.try_iter() {
            Ok(each) => each.map(|reward| reward?.extract()).collect::<PyResult<_>>()?,
            Err(_) => vec![rewards.extract()?],
        };
        let (shown, given) = (self.0.displayed().len(), rewards.len());
        if given != shown {
            return Err(PyValueError::new_err(format!(
                "the decision shows {shown} actions and needs a reward for each, but got {given}"
            )));
        }
        if let Some(reward) = rewards.iter().flatten().find(|reward| !reward.is_finite()) {
            return Err(PyValueError::new_err(format!("the reward is {reward}, but it must be a finite number")));
        }
        let mut decision = self.0.clone();
        decision.rewards = rewards;
        Ok(Self(decision))
    }

    /// A copy that records what the page really showed, in order. Its rewards are unknown, and go with these ids.
    fn with_shown(&self, ids: &Bound<PyAny>) -> PyResult<Self> {
        let mut decision = self.0.clone();
        let ids = ids.try_iter()?.map(|id| action(&id?)).collect::<PyResult<_>>()?;
        decision.set_shown(ids).map_err(to_python)?;
        Ok(Self(decision))
    }

    /// The decision record: one line of JSON.
    fn to_json(&self) -> PyResult<String> {
        to_json(&self.0)
    }

    /// Reads a decision record.
    #[staticmethod]
    fn from_json(record: &str) -> PyResult<Self> {
        wideband_io::parse_record(record).map(Self).map_err(|cause| match cause.starts_with("the record is too new") {
            true => TooNewError::new_err(cause),
            false => PyValueError::new_err(cause),
        })
    }

    /// The decision record as a dictionary.
    fn to_dict<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        py.import("json")?.call_method1("loads", (self.to_json()?,))
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<(Bound<'py, PyAny>, (String,))> {
        Ok((py.get_type::<Self>().getattr("from_json")?, (self.to_json()?,)))
    }

    fn __repr__(&self, py: Python) -> PyResult<String> {
        let (id, support) = (&self.0.id, self.0.support.len());
        let shown = match (self.action(py)?, &self.0.probabilities[..]) {
            (Some(action), [probability]) => format!("action={action:?}, probability={probability:.4}"),
            (_, probabilities) => format!("actions={:?}, probabilities={probabilities:.4?}", self.actions(py)?),
        };
        Ok(format!("Decision(id={id:?}, {shown}, support of {support})"))
    }
}
