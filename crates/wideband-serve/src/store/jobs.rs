//! The interface of a store, with a trait for each of its jobs.

use super::{Commit, Flags, Skipped};
use super::{Entry, KeptModel, Outcome, Position, Progress, Rule, Stored, Tally, UserTotal, Write};
use std::time::Duration;
use wideband::{Bandit, Result};

/// What requests store, and the decisions among it.
pub trait Decisions {
    /// How many reward windows are open.
    fn pending(&self) -> Result<i64>;

    /// When the oldest open decision was made.
    fn oldest_open_ms(&self) -> Result<Option<i64>>;

    /// Commits a batch as one, and gives each write its outcome. `rule` and `draws` are the server's now.
    fn write(&self, batch: &[Write], rule: Rule, draws: u64) -> Result<Vec<Outcome>>;

    fn find(&self, id: &str) -> Result<Option<Stored>>;

    /// A user's latest decisions that have a reward in time, and are open or above `learned`.
    fn rewarded(&self, user: i64, learned: i64) -> Result<Vec<Stored>>;

    /// The first `limit` closed decisions with numbers above `after` and up to `through`.
    fn closed(&self, after: i64, through: i64, limit: u32) -> Result<Vec<Stored>>;

    /// The first `limit` open decisions after the one with this [`Stored::number`].
    fn open(&self, after: i64, limit: u32) -> Result<Vec<Stored>>;
}

/// What a model follows, besides the closed decisions.
pub trait Journal {
    fn progress(&self) -> Result<Progress>;

    fn changes(&self, after: i64, limit: u32) -> Result<Vec<Entry>>;

    /// Whether it still has this commit. A restore or a failover can lose one.
    fn has_commit(&self, commit: Commit) -> Result<bool>;

    /// The first `limit` late rewards that count from a change above `after` and up to `through`: that change, and the
    /// decision's id. They outlast the journal, and go with their decisions.
    fn revisions(&self, after: i64, through: i64, limit: u32) -> Result<Vec<(i64, String)>>;

    fn skipped(&self) -> Result<Vec<Skipped>>;

    /// The keys of the erased users.
    fn erased(&self) -> Result<Vec<i64>>;
}

/// What the leader does for all.
pub trait Upkeep {
    /// Leads unless another does, and says whether. The leader closes the windows that are due, and releases decisions
    /// a little beyond its own `position`.
    fn lead(&self, window: Duration, rule: Rule, position: Position) -> Result<bool>;

    /// Gives decisions from the future, which would hold up closing or pruning, the time of the next one that is not.
    /// Says how many there were.
    fn correct_times(&self) -> Result<u64>;

    /// Those of the server that leads, or led last.
    fn flags(&self) -> Result<Option<Flags>>;

    fn set_flags(&self, flags: &Flags) -> Result<()>;

    /// Lets another lead at once.
    fn resign(&self) -> Result<()>;

    /// Deletes some of what is old, tallied and in the `saved` model. Says whether there may be more.
    fn prune(&self, retention: Duration, saved: Position) -> Result<bool>;

    /// Makes every commit so far survive a power cut, and says whether there were any since the last time.
    fn flush(&self) -> Result<bool>;
}

/// The sums behind the lift and the status page.
pub trait Figures {
    /// The last decision that the summary counts, and the summary.
    fn summary(&self) -> Result<(i64, String)>;

    fn user_totals(&self, users: &[i64]) -> Result<Vec<UserTotal>>;

    /// The totals of the first `limit` users with keys from `first` on, in order.
    fn user_totals_from(&self, first: i64, limit: u32) -> Result<Vec<UserTotal>>;

    /// Does nothing, and returns false, unless the tally starts where the last one ended.
    fn add_tally(&self, tally: &Tally) -> Result<bool>;
}

/// The saved model and the kept ones.
pub trait Models {
    /// The saved model, or a kept one.
    fn load_model(&self, kept: Option<i64>) -> Result<Bandit>;

    /// Does nothing, and returns false, for a server that does not lead, is behind the saved model, or has followed
    /// commits that were lost.
    fn save_model(&self, bandit: &Bandit) -> Result<bool>;

    /// Keeps a model under the next number.
    fn keep_model(&self, bandit: &Bandit, note: &str) -> Result<i64>;

    /// Oldest first.
    fn kept_models(&self) -> Result<Vec<KeptModel>>;

    fn drop_model(&self, number: i64) -> Result<()>;
}

/// Any thread may call any method. One that fails has changed nothing, unless a connection broke during its commit.
pub trait Store: Decisions + Journal + Upkeep + Figures + Models + Send + Sync {
    /// Whether other servers may be using it.
    fn is_shared(&self) -> bool;

    /// Whether a server is running on it.
    fn is_served(&self) -> Result<bool>;

    /// The saved model, and a view of the store that never changes and has all that the model has yet to learn.
    fn snapshot(&self) -> Result<(Bandit, Box<dyn Store>)>;
}
