//! How handlers reach the store.

use super::error::ApiError;
use super::lanes::Lane;
use crate::model::Refusal;
use crate::shared::Shared;
use crate::store::{Change, Outcome, Store, Write};
use axum::http::StatusCode;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;

/// The changes that may wait for the learner, so that a slow one leaves room for decisions.
static CHANGES: Semaphore = Semaphore::const_new(256);
const LONGEST_CHANGE: Duration = Duration::from_secs(600);
const LONGEST_CATCH_UP: Duration = Duration::from_secs(2);

pub fn check_store(shared: &Shared) -> Result<(), ApiError> {
    match shared.store_is_away.load(SeqCst) {
        true => Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, None, "the database does not answer")),
        false => Ok(()),
    }
}

/// Returns once it is committed. An outcome that is a refusal becomes the error.
pub async fn write(shared: &Shared, write: Write) -> Result<Outcome, ApiError> {
    check_store(shared)?;
    let (reply, replied) = tokio::sync::oneshot::channel();
    shared.writes.try_send((write, reply))?;
    match replied.await.map_err(|_| ApiError::stopping())?.map_err(|error| ApiError::storage(&error))? {
        Outcome::NoDecision => Err(ApiError::no_decision()),
        Outcome::Closed => {
            Err(ApiError::new(StatusCode::CONFLICT, Some("id"), "the decision's reward window has closed"))
        }
        Outcome::Full => Err(ApiError::full()),
        Outcome::Refused { field, message } => Err(ApiError::bad(field, message)),
        outcome => Ok(outcome),
    }
}

pub async fn read<T: Send + 'static>(
    shared: &Arc<Shared>,
    lane: Lane,
    work: impl FnOnce(&dyn Store) -> wideband::Result<T> + Send + 'static,
) -> Result<T, ApiError> {
    let shared = shared.clone();
    check_store(&shared)?;
    lane.run(move || {
        check_store(&shared).and_then(|()| work(&*shared.store).map_err(|error| ApiError::storage(&error)))
    })
    .await
}

/// `stored` is a moment at which the store had the change. Until the learner has looked since, the model may have come
/// as far only by commits that the database has lost.
async fn is_applied_within(shared: &Shared, change: i64, stored: Instant, time: Duration) -> bool {
    let (mut verified, mut position) = (shared.verified.subscribe(), shared.position.subscribe());
    let applied = async {
        if shared.store.is_shared() {
            _ = shared.change_stored.try_send(());
            _ = verified.wait_for(|verified| *verified >= stored).await;
        }
        _ = position.wait_for(|position| position.changes >= change).await;
    };
    tokio::time::timeout(time, applied).await.is_ok()
}

/// Returns once the change is stored and this server's decisions see it. `field` is to blame if the model refuses it.
pub async fn change(shared: &Shared, change: Change, field: &str) -> Result<(), ApiError> {
    counted_change(shared, change, field).await.map(drop)
}

/// [`change`], which says how many of its rows were passed over.
pub async fn counted_change(shared: &Shared, change: Change, field: &str) -> Result<usize, ApiError> {
    let _permit = CHANGES.try_acquire().map_err(|_| ApiError::overloaded())?;
    let Outcome::Changed(number) = write(shared, Write::Change(change)).await? else {
        unreachable!("a store answers a change with its number");
    };
    let start = Instant::now();
    while !is_applied_within(shared, number, start, Duration::from_secs(1)).await {
        if check_store(shared).is_err() || start.elapsed() > LONGEST_CHANGE {
            let message = "the change is stored, but this server has not applied it yet";
            return Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, None, message));
        }
    }
    shared.take_outcome(number).map_err(|refusal| match refusal {
        Refusal::NoAction(id) => ApiError::no_action(&id),
        Refusal::Invalid(message) => ApiError::bad(field, message),
    })
}

/// Waits a little for the changes that other replicas have acknowledged. Says whether there were any after `seen`.
pub async fn catch_up(shared: &Arc<Shared>, seen: i64) -> bool {
    if !shared.store.is_shared() {
        return false;
    }
    let Ok(progress) = read(shared, Lane::Lookup, |store| store.progress()).await else { return false };
    let is_current = progress.changes <= seen && progress.commit.number >= shared.position.borrow().commit.number;
    !is_current && is_applied_within(shared, progress.changes, Instant::now(), LONGEST_CATCH_UP).await
}

/// Tries again if a request was refused by a model that lacked another replica's change, such as a new action.
pub async fn on_current_model<T, F: Future<Output = Result<T, ApiError>>>(
    shared: &Arc<Shared>,
    attempt: impl Fn() -> F,
) -> Result<T, ApiError> {
    let seen = shared.position.borrow().changes;
    match attempt().await {
        Err(error) if error.is_of_request() && catch_up(shared, seen).await => attempt().await,
        result => result,
    }
}
