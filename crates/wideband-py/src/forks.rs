//! A child that is forked while another thread holds a bandit's lock would wait for that lock for ever.
//!
//! So a fork waits for the calls that are under way, and holds up new ones. It cannot wait for long, since a call may
//! itself wait for the thread that forks. If one outlasts it, the child's use of that bandit is an error.

use pyo3::prelude::*;
use std::cell::Cell;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};
use wideband::{Error, Result};

const LONGEST_WAIT: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(1);

/// How many forks lie between the first process and this one.
static GENERATION: AtomicU32 = AtomicU32::new(0);
/// The calls that are under way, and the forks that wait for them.
static CALLS: AtomicU32 = AtomicU32::new(0);
static FORKS: AtomicU32 = AtomicU32::new(0);

thread_local! {
    static OWN_CALLS: Cell<u32> = const { Cell::new(0) };
    /// Other hooks of a fork run on its thread, and may use a bandit.
    static IS_FORKING: Cell<bool> = const { Cell::new(false) };
}

pub fn is_forked() -> bool {
    GENERATION.load(SeqCst) > 0
}

#[pyfunction]
pub fn before_fork(py: Python) {
    IS_FORKING.set(true);
    FORKS.fetch_add(1, SeqCst);
    let (own, start) = (OWN_CALLS.get(), Instant::now());
    py.detach(|| {
        while CALLS.load(SeqCst) > own && start.elapsed() < LONGEST_WAIT {
            std::thread::sleep(PAUSE);
        }
    });
}

#[pyfunction]
pub fn after_fork(is_child: bool) {
    IS_FORKING.set(false);
    if is_child {
        GENERATION.fetch_add(1, SeqCst);
        CALLS.store(OWN_CALLS.get(), SeqCst);
        FORKS.store(0, SeqCst);
    } else {
        FORKS.fetch_sub(1, SeqCst);
    }
}

/// The calls that are inside one bandit: their generation in the upper half, and their number in the lower.
#[derive(Default)]
pub struct Calls(AtomicU64);

pub struct Call<'a>(&'a Calls);

impl Calls {
    /// Must be called without the GIL, which the thread that forks needs.
    pub fn enter(&self) -> Result<Call<'_>> {
        CALLS.fetch_add(1, SeqCst);
        while FORKS.load(SeqCst) > 0 && OWN_CALLS.get() == 0 && !IS_FORKING.get() {
            CALLS.fetch_sub(1, SeqCst);
            std::thread::sleep(PAUSE);
            CALLS.fetch_add(1, SeqCst);
        }
        let generation = u64::from(GENERATION.load(SeqCst));
        let one_more = |calls: u64| match (calls >> 32 == generation, calls as u32) {
            (true, _) => Some(calls + 1),
            (false, 0) => Some(generation << 32 | 1),
            (false, _) => None,
        };
        if self.0.fetch_update(SeqCst, SeqCst, one_more).is_err() {
            CALLS.fetch_sub(1, SeqCst);
            let cause =
                "this process was forked while another thread was using the bandit; load or unpickle a copy here";
            return Err(Error::Callback(cause.into()));
        }
        OWN_CALLS.set(OWN_CALLS.get() + 1);
        Ok(Call(self))
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, SeqCst);
        OWN_CALLS.set(OWN_CALLS.get() - 1);
        CALLS.fetch_sub(1, SeqCst);
    }
}
