//! The writer's statements. They run inside its transactions.

use super::rewards::Reward;
use super::{Progress, Store};
use rusqlite::{Params, params};
use wideband::{Action, Matrix, Result};

impl Store {
    fn execute(&self, statement: &str, values: impl Params) -> Result<usize> {
        self.with(|sql| sql.prepare_cached(statement)?.execute(values))
    }

    /// Returns false, and stores nothing, if the id is taken.
    pub fn add_decision(&self, number: i64, id: &str, time_ms: i64, record: &[u8]) -> Result<bool> {
        let new = self.execute(
            "INSERT INTO decisions VALUES (?, ?, ?) ON CONFLICT (id) DO NOTHING",
            params![number, id, time_ms],
        )? == 1;
        if new {
            self.execute("INSERT INTO records VALUES (?, ?)", params![number, record])?;
        }
        Ok(new)
    }

    pub fn add_reward(&self, decision: i64, reward: &Reward) -> Result<()> {
        let Reward { slot, value, id, late, time_ms } = reward;
        self.execute(
            "INSERT INTO rewards VALUES (?, ?, ?, ?, ?, ?)",
            params![decision, *slot as i64, value, id, late, time_ms],
        )
        .map(drop)
    }

    pub fn add_change(&self, number: i64, id: &Action, embedding: Option<&Matrix>) -> Result<()> {
        let bytes = embedding.map(|embedding| bytemuck::cast_slice::<_, u8>(embedding.as_slice()));
        self.execute("INSERT INTO changes VALUES (?, ?, ?)", params![number, serde_json::json!(id).to_string(), bytes])
            .map(drop)
    }

    pub fn set_progress(&self, progress: Progress) -> Result<()> {
        let Progress { stored, closed, changes, draws, .. } = progress;
        self.execute(
            "UPDATE progress SET stored = ?, closed = ?, changes = ?, draws = ?",
            [stored, closed, changes, draws],
        )
        .map(drop)
    }

    /// Deletes the decisions and the catalog changes up to these numbers.
    pub fn forget(&self, decisions: i64, changes: i64) -> Result<()> {
        self.execute("DELETE FROM decisions WHERE number <= ?", [decisions])?;
        self.execute("DELETE FROM records WHERE number <= ?", [decisions])?;
        self.execute("DELETE FROM rewards WHERE decision <= ?", [decisions])?;
        self.execute("DELETE FROM changes WHERE number <= ?", [changes]).map(drop)
    }
}
