use std::fs::{File, TryLockError};
use std::path::Path;
use wideband::{Bandit, Error, Result};

/// Held from loading a model until saving it, so that two commands do not undo each other's work.
pub struct WriteLock {
    _file: File,
}

impl WriteLock {
    pub fn take(folder: &Path) -> Result<Self> {
        if !folder.join("manifest.json").exists() {
            // Loading says best what is wrong, and leaves no lock file behind.
            Bandit::load(folder)?;
        }
        let file = File::create(folder.join(".write.lock")).map_err(|error| Error::io(folder, error))?;
        match file.try_lock() {
            Ok(()) => Ok(Self { _file: file }),
            Err(TryLockError::Error(error)) => Err(Error::io(folder, error)),
            Err(TryLockError::WouldBlock) => {
                Err(Error::io(folder, std::io::Error::other("the model is in use by a server or another command")))
            }
        }
    }
}
