//! A writer commits whatever has queued up in one transaction, and only then replies.

use crate::shared::{Queued, Shared, Stage};
use crate::store::{Outcome, Write};
use crate::support::lock;
use std::io::ErrorKind;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::Receiver;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use wideband::{Error, Result};

const MOST_IN_BATCH: usize = 512;
const TICK: Duration = Duration::from_millis(20);

pub fn run(shared: &Shared, queue: &Mutex<Receiver<Queued>>) -> Result<()> {
    loop {
        let stopping = shared.reached(Stage::StopWriting);
        let (batch, replies): (Vec<Write>, Vec<_>) = {
            let queue = lock(queue);
            queue.recv_timeout(TICK).into_iter().chain(queue.try_iter()).take(MOST_IN_BATCH).unzip()
        };
        if batch.is_empty() {
            if stopping {
                return Ok(());
            }
            continue;
        }
        let outcomes = match shared.store_is_away.load(SeqCst) {
            true => Err(Error::io("the database", ErrorKind::NotConnected.into())),
            false => shared.store.write(&batch, shared.config.rule(), shared.bandit().decisions()),
        };
        if outcomes.as_ref().is_ok_and(|outcomes| outcomes.contains(&Outcome::Full)) {
            shared.note_failure(&Error::io("the store", ErrorKind::StorageFull.into()));
        }
        // A client may have gone.
        match outcomes.inspect_err(|error| shared.note_failure(error)).map_err(Arc::new) {
            Ok(outcomes) => replies.into_iter().zip(outcomes).for_each(|(reply, outcome)| _ = reply.send(Ok(outcome))),
            Err(error) => replies.into_iter().for_each(|reply| _ = reply.send(Err(error.clone()))),
        }
        if batch.iter().any(|write| matches!(write, Write::Change(_))) {
            _ = shared.change_stored.try_send(());
        }
    }
}
