use crate::errors::{from_python, to_python};
use crate::forks::is_forked;
use pyo3::prelude::*;

/// Runs Python's signal handlers from inside library code, so that Ctrl-C need not wait for it.
pub fn check_signals() -> wideband::Result<()> {
    Python::attach(|py| py.check_signals()).map_err(from_python)
}

/// Runs library code without the GIL.
pub fn detached<R: Send>(py: Python, work: impl FnOnce() -> wideband::Result<R> + Send) -> PyResult<R> {
    // A forked child has none of its parent's threads, so work handed to them would never be done.
    if is_forked() && rayon::current_thread_index().is_none() {
        // This thread becomes a pool of its own, for as long as it lives.
        std::mem::forget(rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build());
    }
    py.detach(work).map_err(to_python)
}
