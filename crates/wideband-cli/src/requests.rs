//! Answers a file or a pipe of requests, one line of JSON each. `decide` and `rank` share it.

use crate::failure::in_file;
use crate::output::{STDOUT, warn, write_line};
use crate::reading::warn_about;
use serde::Serialize;
use std::io::{BufWriter, Write};
use std::path::Path;
use wideband::{Bandit, Error, Request, Result};
use wideband_io::{Context, ContextReader, ReadOptions};

const BATCH: usize = 64;

/// `answer` gives one result for each request of a batch, or none.
pub fn answer_all<T: Serialize>(
    bandit: &Bandit,
    path: &Path,
    options: ReadOptions,
    answer: impl Fn(Vec<Context>) -> Result<Vec<T>>,
) -> Result<()> {
    let options = options.for_bandit(bandit);
    let (mut reader, is_file) = (ContextReader::open(path, &options)?, path.is_file() || path.is_dir());
    if is_file && !reader.is_checked() && !options.skip_bad_rows {
        // A bad row is found before any request is answered.
        ContextReader::open(path, &options)?.try_for_each(|context| context.map(drop))?;
    }
    let mut out = BufWriter::new(std::io::stdout().lock());
    let mut flush = |batch: &mut Vec<Context>| {
        answer(std::mem::take(batch))?.iter().try_for_each(|result| write_line(&mut out, STDOUT, result))?;
        out.flush().map_err(|error| Error::io(STDOUT, error))
    };
    let mut batch = Vec::with_capacity(BATCH);
    while let Some(context) = reader.next().transpose()? {
        warn(bandit.check_request(&context.request));
        // A request that may be refused goes alone, so that the error can name its line.
        let mut plain = Request::default();
        (plain.context, plain.user) = (context.request.context.clone(), context.request.user.clone());
        let is_plain = context.request == plain;
        if !is_plain || batch.len() == BATCH {
            flush(&mut batch).map_err(in_file(path))?;
        }
        batch.push(context);
        // A program at the other end of a pipe may wait for each answer.
        if !is_plain || !(is_file || reader.is_checked()) {
            match flush(&mut batch) {
                Err(Error::Invalid(cause)) => reader.reject(cause)?,
                outcome => outcome?,
            }
        }
    }
    flush(&mut batch).map_err(in_file(path))?;
    warn_about(reader.description());
    let (ids, names) = (bandit.unknown_ids(), bandit.unknown_features());
    warn(
        (ids > 0)
            .then(|| format!("ids in allow, exclude or history that are not in the catalog were passed over: {ids}")),
    );
    warn((names > 1).then(|| format!("features that training never saw: {names} in all")));
    Ok(())
}
