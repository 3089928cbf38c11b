use crate::bandit::prior;
use crate::catalog::{Catalog, Matrix};
use crate::convert::{from_arguments, to_json};
use crate::errors::to_python;
use crate::threads::detached;
use pyo3::prelude::*;
use serde::Deserialize;
use wideband::Settings;
use wideband::simulate::{Simulation, bootstrap_interval, candidates};

/// One seed's simulation.
#[derive(Deserialize)]
struct Run {
    settings: Settings,
    rounds: Option<usize>,
    supervised_rounds: usize,
    k: usize,
    explore_slots: usize,
    skyline: bool,
    hellinger: Option<usize>,
}

#[pyclass(frozen, module = "wideband._native")]
pub struct Task(wideband::simulate::Task);

#[pymethods]
impl Task {
    #[new]
    fn new(catalog: Option<&Catalog>, contexts: &Matrix, labels: Vec<Vec<u32>>) -> PyResult<Self> {
        wideband::simulate::Task::new(catalog.map(|catalog| catalog.0.clone()), contexts.0.clone(), labels)
            .map(Self)
            .map_err(to_python)
    }

    fn run(&self, py: Python, run: &str, start: Option<&Bound<PyAny>>) -> PyResult<String> {
        let run: Run = from_arguments(run)?;
        let mut simulation = Simulation::new(run.settings)
            .rounds(run.rounds.unwrap_or(usize::MAX))
            .supervised_rounds(run.supervised_rounds)
            .k(run.k)
            .explore_slots(run.explore_slots)
            .supervised(run.skyline);
        if let Some(start) = start {
            simulation = simulation.prior(prior(start));
        }
        if let Some(dim) = run.hellinger {
            simulation = simulation.hellinger(dim);
        }
        to_json(&detached(py, || simulation.run(&self.0))?)
    }

    fn candidates(&self, settings: &str, trials: usize) -> PyResult<String> {
        to_json(&candidates(&from_arguments(settings)?, &self.0, trials).map_err(to_python)?)
    }
}

/// The mean and its interval, to the bit as the command reports them.
#[pyfunction]
pub fn summarise(rewards: Vec<f64>) -> (f64, Option<(f64, f64)>) {
    (rewards.iter().sum::<f64>() / rewards.len() as f64, bootstrap_interval(&rewards))
}
