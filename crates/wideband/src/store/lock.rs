//! Keeps two programs from undoing each other's work on one model folder.

use crate::{Bandit, Error, Result};
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

/// Held from loading a model until saving it. Meanwhile [`Bandit::save`] refuses that folder.
pub struct WriteLock {
    file: File,
    folder: PathBuf,
}

impl WriteLock {
    /// Fails if another holds the lock, or is saving.
    pub fn take(folder: &Path) -> Result<Self> {
        if !folder.join(super::folder::MANIFEST).exists() {
            // Loading says best what is wrong, and leaves no lock file behind.
            Bandit::load(folder)?;
        }
        Self::acquire(folder, File::try_lock)
    }

    /// For a single save. Several may hold it, and then take turns.
    pub(super) fn share(folder: &Path) -> Result<Self> {
        Self::acquire(folder, File::try_lock_shared)
    }

    fn acquire(folder: &Path, lock: fn(&File) -> Result<(), TryLockError>) -> Result<Self> {
        let file = File::create(folder.join(".write.lock")).map_err(|error| Error::io(folder, error))?;
        match lock(&file) {
            Ok(()) => Ok(Self { file, folder: folder.to_owned() }),
            Err(TryLockError::Error(error)) => Err(Error::io(folder, error)),
            Err(TryLockError::WouldBlock) => {
                Err(Error::io(folder, std::io::Error::other("the model is in use by a server or another command")))
            }
        }
    }

    /// Saves to the locked folder.
    pub fn save(&self, bandit: &Bandit) -> Result<()> {
        super::folder::save(&self.folder, &bandit.drafts()?)
    }
}

impl Drop for WriteLock {
    fn drop(&mut self) {
        // Closing is not enough if a child that was forked meanwhile shares the file.
        _ = self.file.unlock();
    }
}
