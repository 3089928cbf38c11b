//! Models in the database. A part that is there already, such as an unchanged catalog, is not sent again.

use super::session::Session;
use crate::store::{KeptModel, no_such_model};
use serde::Deserialize;
use std::io::{self, BufWriter, Write};
use wideband::{Bandit, Error, Loader, Result};

/// The number of the saved model.
pub const SAVED: i64 = 0;
const CHUNK_BYTES: usize = 1 << 20;

struct Chunks<'a> {
    session: &'a Session,
    part: &'a str,
    written: i32,
}

impl Write for Chunks<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = &bytes[..bytes.len().min(CHUNK_BYTES)];
        let stored =
            self.session.execute("INSERT INTO chunks VALUES ($1, $2, $3)", &[&self.part, &self.written, &chunk]);
        self.written += 1;
        stored.map(|_| chunk.len()).map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn format_version(write_manifest: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) -> Result<u32> {
    #[derive(Deserialize)]
    struct Manifest {
        format_version: u32,
    }
    let mut bytes = Vec::new();
    // Padding follows the JSON.
    let read = write_manifest(&mut bytes)
        .and_then(|()| Ok(Manifest::deserialize(&mut serde_json::Deserializer::from_slice(&bytes))?));
    read.map(|manifest| manifest.format_version).map_err(|error| Error::io("the model's manifest", error))
}

impl Session {
    /// Stores a model under the number that `number` gives once all is sent. With `None` it stores nothing.
    pub fn put_model(
        &self,
        bandit: &Bandit,
        note: &str,
        number: impl FnOnce() -> Result<Option<i64>>,
    ) -> Result<Option<i64>> {
        let parts = bandit.parts()?;
        // A part's header has the format's version and its name does not, so an older release's part must not be reused.
        let version = format_version(|out| parts[0].write(out))?;
        let names: Vec<String> = parts.iter().map(|part| format!("v{version}-{}", part.name)).collect();
        self.long_transaction(|| {
            for (part, name) in parts.iter().zip(&names) {
                if !self.value::<bool>("SELECT EXISTS (SELECT FROM chunks WHERE part = $1)", &[name])? {
                    let mut out =
                        BufWriter::with_capacity(CHUNK_BYTES, Chunks { session: self, part: name, written: 0 });
                    let written = part.write(&mut out).and_then(|()| out.flush());
                    written.map_err(|error| error.downcast().unwrap_or_else(|error| Error::io(&part.name, error)))?;
                }
            }
            // `number` may lock the row of `progress`, which a replica that hangs here must not keep for long.
            self.script("SET LOCAL idle_in_transaction_session_timeout TO DEFAULT")?;
            let Some(number) = number()? else { return Ok(None) };
            let upsert = "INSERT INTO models VALUES ($1, now_ms(), $2, $3)
                          ON CONFLICT (number) DO UPDATE SET time_ms = excluded.time_ms, parts = excluded.parts";
            self.execute(upsert, &[&number, &note, &names]).map(|_| Some(number))
        })
    }

    pub fn drop_unused_parts(&self) -> Result<()> {
        let delete = "DELETE FROM chunks WHERE part <> ALL(ARRAY(SELECT unnest(parts) FROM models))";
        self.long_transaction(|| self.execute(delete, &[]).map(drop))
    }

    pub fn load_model(&self, number: i64) -> Result<Bandit> {
        self.freeze()?;
        let mut found = self.column::<Vec<String>>("SELECT parts FROM models WHERE number = $1", &[&number])?;
        let mut bytes = Vec::new();
        for part in found.pop().ok_or_else(|| no_such_model(number))? {
            let query = "SELECT bytes FROM chunks WHERE part = $1 AND place = $2";
            for place in 0i32.. {
                let Some(chunk) = self.column::<Vec<u8>>(query, &[&part, &place])?.pop() else { break };
                bytes.extend(chunk);
            }
        }
        Loader::new().load_bytes(&bytes)
    }

    pub fn kept_models(&self) -> Result<Vec<KeptModel>> {
        self.rows("SELECT number, time_ms, note FROM models WHERE number > 0 ORDER BY number", &[], |row| {
            Ok(KeptModel { number: row.try_get(0)?, time_ms: row.try_get(1)?, note: row.try_get(2)? })
        })
    }
}
