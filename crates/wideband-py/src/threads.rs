use crate::errors::to_python;
use pyo3::prelude::*;
use std::sync::atomic::{AtomicBool, Ordering};

static FORKED: AtomicBool = AtomicBool::new(false);

/// A forked child has none of its parent's threads, so work handed to them would never be done.
#[pyfunction]
pub fn after_fork() {
    FORKED.store(true, Ordering::Relaxed);
}

/// Runs library code without the GIL.
pub fn detached<R: Send>(py: Python, work: impl FnOnce() -> wideband::Result<R> + Send) -> PyResult<R> {
    if FORKED.load(Ordering::Relaxed) && rayon::current_thread_index().is_none() {
        // This thread becomes a pool of its own, for as long as it lives.
        std::mem::forget(rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build());
    }
    py.detach(work).map_err(to_python)
}
