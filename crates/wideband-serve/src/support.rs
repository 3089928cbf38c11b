//! Clocks, locks, random numbers, and what concerns the whole process.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn now_ms() -> i64 {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).map_or(0, milliseconds)
}

pub fn milliseconds(duration: Duration) -> i64 {
    duration.as_millis().min(1 << 60) as i64
}

pub fn random_number() -> u64 {
    RandomState::new().hash_one(Instant::now())
}

/// Windows refuses this while a file in the folder is open, so debug builds check that on Linux too.
pub fn rename_folder(from: &Path, to: &Path) -> std::io::Result<()> {
    if cfg!(all(debug_assertions, target_os = "linux")) {
        let (folder, descriptors) = (from.canonicalize()?, Path::new("/proc/self/fd").read_dir());
        let mut open = descriptors.into_iter().flatten().flatten().filter_map(|entry| entry.path().read_link().ok());
        if let Some(file) = open.find(|file| file.starts_with(&folder)) {
            return Err(std::io::Error::other(format!("{} is still open", file.display())));
        }
    }
    std::fs::rename(from, to)
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Threads for long jobs. They give way to those that answer requests, where the system has a way to say so.
pub fn background_pool(threads: usize) -> wideband::Result<rayon::ThreadPool> {
    let give_way = |_| {
        // On Linux this concerns the calling thread alone.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::nice(10);
    };
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).start_handler(give_way).build();
    pool.map_err(|error| wideband::Error::Callback(error.into()))
}

/// glibc reserves 64 MiB of address space for each thread that allocates. Under `ulimit -v`, that leaves none to use.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "the allocator's settings have no safe interface")]
pub fn spare_address_space() {
    if rustix::process::getrlimit(rustix::process::Resource::As).current.is_some() {
        // SAFETY: it takes two integers, and only limits how many arenas are made from now on.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 2) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn spare_address_space() {}

/// Whether the process was started as `nohup` does it.
#[cfg(unix)]
#[expect(unsafe_code, reason = "a signal's action has no safe interface")]
pub fn ignores_hangup() -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only writes the present one there.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGHUP, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}
