//! Keeps the store and its write-ahead log within their limit, and short of a full disk.
//!
//! A store that had filled its disk could not save the model, and so could never delete anything. So requests are
//! refused while there is still room for a save, and the store's own upkeep may go a little further than they.

use super::connection::{BUSY_TIMEOUT, Connection};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use wideband::{Error, Result};

const FEWEST_LOG_BYTES: u64 = 64 << 10;
const MOST_LOG_BYTES: u64 = 256 << 20;
/// New decisions may fill this share of the store. The rest is for their rewards.
const GROWTH_SHARE: f64 = 15.0 / 16.0;
const SHORT_SHARE: f64 = 7.0 / 8.0;
const MEASURE_EVERY: Duration = Duration::from_millis(200);
/// How long a commit waits for readers to leave the log, and how often it does so while one stays.
const WAIT_FOR_READERS: Duration = Duration::from_millis(50);
const TRY_AGAIN: Duration = Duration::from_secs(1);

pub struct Room {
    path: PathBuf,
    limit: u64,
    page_bytes: u64,
    /// What the store and its log may take together.
    capacity: u64,
    /// The length at which the log must start over.
    log_bytes: u64,
    measure_at: Instant,
    restart_log_at: Instant,
}

pub fn log_of(store: &Path) -> PathBuf {
    store.with_extension("sqlite-wal")
}

fn length(path: &Path) -> u64 {
    path.metadata().map_or(0, |file| file.len())
}

/// The free and the total bytes of the disk.
#[cfg(unix)]
fn disk_space(path: &Path) -> Option<(u64, u64)> {
    let disk = rustix::fs::statvfs(path).ok().filter(|disk| disk.f_blocks > 0)?;
    Some((disk.f_bavail.saturating_mul(disk.f_frsize), disk.f_blocks.saturating_mul(disk.f_frsize)))
}

#[cfg(not(unix))]
fn disk_space(_: &Path) -> Option<(u64, u64)> {
    None
}

impl Room {
    pub fn new(sql: &Connection, path: &Path, limit: Option<u64>) -> Result<Self> {
        let (page_bytes, now) = (sql.value::<u32>("PRAGMA page_size", [])?.into(), Instant::now());
        let limit = limit.unwrap_or(u64::MAX);
        Ok(Self {
            path: path.to_owned(),
            limit,
            page_bytes,
            capacity: 0,
            log_bytes: 0,
            measure_at: now,
            restart_log_at: now,
        })
    }

    /// The log's usual part of the capacity.
    fn log_share(&self) -> u64 {
        (self.capacity / 8).min(MOST_LOG_BYTES)
    }

    fn model_bytes(&self) -> u64 {
        let files = self.path.parent().and_then(|folder| folder.read_dir().ok()).into_iter().flatten().flatten();
        let paths = files.map(|file| file.path()).filter(|path| path.extension().is_some_and(|ending| ending == "wb"));
        paths.map(|path| length(&path)).sum()
    }

    fn measure(&mut self, sql: &Connection) -> Result<()> {
        let on_disk = disk_space(&self.path).map_or(u64::MAX, |(free, total)| {
            let reserve = 2 * self.model_bytes() + (total / 16).min(256 << 20);
            (free + length(&self.path) + length(&log_of(&self.path))).saturating_sub(reserve)
        });
        (self.capacity, self.measure_at) = (on_disk.min(self.limit), Instant::now() + MEASURE_EVERY);
        // The store may be beyond its share, if something else has filled the disk.
        let left = self.capacity.saturating_sub(length(&self.path));
        self.log_bytes = self.log_share().min(left / 3 * 2).max(FEWEST_LOG_BYTES);
        // Another thread copies the log into the database all along. The writer only finishes that job now and then,
        // which lets the log start over.
        sql.set("wal_autocheckpoint", (self.log_bytes / 2 / self.page_bytes).max(1) as i64)?;
        sql.set("journal_size_limit", self.log_bytes as i64)?;
        self.limit_growth(sql, true)
    }

    fn store_bytes(&self) -> u64 {
        self.capacity - self.log_share() * 3 / 2
    }

    /// The share of the pages that it has, or may add, which are in use.
    fn used_share(&self, sql: &Connection) -> Result<f64> {
        let pages = u64::from(sql.value::<u32>("PRAGMA page_count", [])?);
        let free = u64::from(sql.value::<u32>("PRAGMA freelist_count", [])?);
        Ok(pages.saturating_sub(free) as f64 / pages.max(self.store_bytes() / self.page_bytes) as f64)
    }

    pub fn is_short(&self, sql: &Connection) -> Result<bool> {
        Ok(self.capacity > 0 && self.used_share(sql)? > SHORT_SHARE)
    }

    /// Fails if only the room for the rewards of stored decisions is left.
    pub fn check_growth(&self, sql: &Connection) -> Result<()> {
        if self.used_share(sql)? > GROWTH_SHARE {
            return Err(Error::io(&self.path, ErrorKind::StorageFull.into()));
        }
        Ok(())
    }

    /// Free pages can be used whatever the limit.
    pub fn limit_growth(&self, sql: &Connection, limited: bool) -> Result<()> {
        let bytes = if limited { self.store_bytes() } else { u64::MAX };
        sql.set("max_page_count", (bytes / self.page_bytes).clamp(1, u64::from(u32::MAX) - 1) as i64)
    }

    /// Lets the log start over if it has grown too long, and returns its length.
    pub fn shorten_log(&mut self, sql: &Connection) -> Result<u64> {
        if Instant::now() >= self.measure_at {
            self.measure(sql)?;
        }
        let (path, most) = (log_of(&self.path), self.log_bytes);
        let log = length(&path);
        if log <= most || Instant::now() < self.restart_log_at {
            return Ok(log);
        }
        sql.wait_at_most(WAIT_FOR_READERS)?;
        let is_busy = sql.value::<bool>("PRAGMA wal_checkpoint(TRUNCATE)", []);
        sql.wait_at_most(BUSY_TIMEOUT)?;
        if is_busy.unwrap_or(true) {
            self.restart_log_at = Instant::now() + TRY_AGAIN;
        }
        Ok(length(&path))
    }

    /// Fails if a reader keeps the log from starting over, and that has used up the room.
    pub fn check(&mut self, sql: &Connection) -> Result<()> {
        let log = self.shorten_log(sql)?;
        let stored = || sql.value::<u32>("PRAGMA page_count", []).map(|pages| u64::from(pages) * self.page_bytes);
        if log > self.log_bytes && log + stored()? + self.log_bytes / 4 > self.capacity {
            let cause = "the write-ahead log is full, because a reader keeps it from starting over";
            return Err(Error::io(&self.path, std::io::Error::new(ErrorKind::StorageFull, cause)));
        }
        Ok(())
    }
}
