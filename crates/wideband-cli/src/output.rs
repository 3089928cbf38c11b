//! Results go to standard output; progress and warnings go to standard error.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use std::io::Write;
use std::path::Path;
use wideband::{Error, Progress, Result};

pub(crate) const STDOUT: &str = "standard output";

/// Prints `value` as JSON, or else the text.
pub(crate) fn print(json: bool, value: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
    let text =
        if json { serde_json::to_string(value).map_err(|error| Error::io(STDOUT, error.into()))? } else { text() };
    writeln!(std::io::stdout(), "{}", text.trim_end()).map_err(|error| Error::io(STDOUT, error))
}

/// Writes one line of JSON Lines to the stream called `name`.
pub(crate) fn write_line(out: &mut impl Write, name: impl AsRef<Path>, value: &impl Serialize) -> Result<()> {
    let written = serde_json::to_writer(&mut *out, value).map_err(Into::into).and_then(|()| out.write_all(b"\n"));
    written.map_err(|error| Error::io(name, error))
}

pub(crate) fn warn(messages: impl IntoIterator<Item = impl std::fmt::Display>) {
    messages.into_iter().for_each(|message| wideband_serve::say!("warning: {message}"));
}

/// Fails now if `path` cannot be written later, so that a long run does not end in nothing.
pub(crate) fn check_writable(path: &Path) -> Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    if !folder.is_dir() {
        return Err(Error::Invalid(format!(
            "cannot write {}: there is no folder {}",
            path.display(),
            folder.display()
        )));
    }
    if path.is_dir() {
        return Err(Error::Invalid(format!("cannot write {}: it is a folder", path.display())));
    }
    Ok(())
}

/// Columns padded to line up.
pub(crate) fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max();
    let line = |row: &Vec<String>| {
        let cells = row.iter().enumerate().map(|(column, cell)| format!("{cell:0$}", width(column).unwrap_or(0)));
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// Names and their values, one pair a line.
pub(crate) fn facts(pairs: &[(&str, String)]) -> String {
    table(&pairs.iter().map(|(name, value)| vec![(*name).to_owned(), value.clone()]).collect::<Vec<_>>())
}

/// Three significant digits or more, and never an exponent.
pub fn figure(value: f64) -> String {
    let decimals = if value == 0.0 { 0.0 } else { (2.0 - value.abs().log10().floor()).clamp(0.0, 9.0) };
    format!("{value:.0$}", decimals as usize)
}

pub fn interval(interval: Option<(f64, f64)>) -> String {
    interval.map_or_else(String::new, |(low, high)| format!("{} to {}", figure(low), figure(high)))
}

/// A progress bar, which shows only on a terminal and goes when this is dropped.
pub struct Bar(ProgressBar);

impl Default for Bar {
    fn default() -> Self {
        let style = ProgressStyle::with_template("{msg:9} {wide_bar} {human_pos}/{human_len}, {eta} left");
        Self(
            ProgressBar::no_length()
                .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
                .with_finish(ProgressFinish::AndClear),
        )
    }
}

impl Bar {
    pub fn progress(&self) -> Progress {
        let bar = self.0.clone();
        Progress::new(move |stage, done, total| {
            if bar.message() != stage {
                bar.set_message(stage.to_owned());
                bar.reset();
            }
            bar.set_length(total);
            bar.set_position(done);
        })
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
