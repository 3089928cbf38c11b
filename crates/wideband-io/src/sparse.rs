//! The sparse text format of the Extreme Classification Repository: `3,17 5:0.25 80:1.5` on each line, below an
//! optional line with the numbers of rows, features and labels.

use crate::error::{Fallible, at, in_file, quote, require};
use crate::lines::Lines;
use crate::{ReadOptions, TaskFiles, limits};
use wideband::{Features, Matrix, Result};

/// The length of a context when no option sets one.
const DEFAULT_DIM: usize = 512;

pub(crate) fn is_sparse(lines: &mut Lines) -> Result<bool> {
    Ok(lines.peek(100)?.iter().any(|line| line.text.contains(':')))
}

#[derive(Clone, Copy)]
struct Sizes {
    rows: usize,
    features: usize,
    labels: usize,
}

fn read_sizes(lines: &mut Lines) -> Result<Option<Sizes>> {
    let words = lines.peek_filled()?.unwrap_or_default().split_whitespace().take(4);
    let Ok(&[rows, features, labels]) = words.map(str::parse).collect::<Result<Vec<_>, _>>().as_deref() else {
        return Ok(None);
    };
    lines.next_filled()?;
    Ok(Some(Sizes { rows, features, labels }))
}

/// Labels are separated by commas or spaces. They come back in ascending order, each once.
pub(crate) fn parse_labels(text: &str, count: Option<usize>) -> Fallible<Vec<u32>> {
    let mut labels = Vec::new();
    for word in text.split([',', ' ', '\t']).filter(|word| !word.is_empty()) {
        let label: u32 = word.parse().map_err(|_| format!("{} is not a label, which is a row number", quote(word)))?;
        let count = count.unwrap_or(u32::MAX as usize);
        require!((label as usize) < count, "label {label} is out of range for {count} actions, which count from 0");
        labels.push(label);
    }
    labels.sort_unstable();
    labels.dedup();
    Ok(labels)
}

/// Returns each row's labels, and passes the text of its features to `features`.
fn read_rows(
    lines: &mut Lines,
    sizes: Option<Sizes>,
    mut features: impl FnMut(&str) -> Fallible<()>,
) -> Result<Vec<Vec<u32>>> {
    let (mut rows, mut blank) = (Vec::new(), 0);
    while let Some(line) = lines.next()? {
        if line.is_blank() {
            blank += 1;
            continue;
        }
        let text = &line.text;
        let start = text.find(':').map_or(text.len(), |colon| text[..colon].rfind([' ', '\t']).unwrap_or(0));
        let labels = parse_labels(&text[..start], sizes.map(|sizes| sizes.labels));
        rows.push(
            labels
                .and_then(|labels| features(&text[start..]).map(|()| labels))
                .map_err(|c| at(&lines.path, line.place(), c))?,
        );
    }
    // A row with neither labels nor features is a blank line, which teaches nothing.
    match sizes.filter(|sizes| !(rows.len()..=rows.len() + blank).contains(&sizes.rows)) {
        Some(sizes) => {
            let cause =
                format!("the first line announces {} rows, but there are {}; is it cut off?", sizes.rows, rows.len());
            Err(in_file(&lines.path, cause))
        }
        None if rows.is_empty() => Err(in_file(&lines.path, "there are no rows")),
        None => Ok(rows),
    }
}

pub(crate) fn read_labels(mut lines: Lines) -> Result<Vec<Vec<u32>>> {
    let sizes = read_sizes(&mut lines)?;
    read_rows(&mut lines, sizes, |_| Ok(()))
}

pub(crate) fn read_task(mut lines: Lines, options: &ReadOptions) -> Result<TaskFiles> {
    let sizes = read_sizes(&mut lines)?;
    let most = options.context_dim.unwrap_or(DEFAULT_DIM);
    let known = sizes.map(|sizes| sizes.features);
    let kept = known.filter(|features| (1..=most).contains(features));
    let (dim, mut values) = (kept.unwrap_or(most), Vec::new());
    let too_many = format!("the contexts pass the limit of {} numbers; lower --context-dim", limits::NUMBERS);
    if sizes.is_some_and(|sizes| sizes.rows.saturating_mul(dim) > limits::NUMBERS) {
        return Err(in_file(&lines.path, too_many));
    }
    let labels = read_rows(&mut lines, sizes, |text| {
        let start = values.len();
        require!(start + dim <= limits::NUMBERS, "{too_many}");
        values.resize(start + dim, 0.0);
        let mut hashed = Features::new(dim);
        for word in text.split_whitespace() {
            let pair = word
                .split_once(':')
                .and_then(|(name, v)| Some((name, name.parse::<usize>().ok()?, v.parse::<f64>().ok()?)));
            let (name, index, value) =
                pair.ok_or_else(|| format!("{} is not a feature of the form index:value", quote(word)))?;
            require!(value.abs() <= 1e15, "feature {index} is NaN, infinite or beyond the limit of 1e15");
            let count = known.unwrap_or(usize::MAX);
            require!(index < count, "feature {index} is out of range for {count} features, which count from 0");
            match kept {
                Some(_) => values[start + index] += value as f32,
                None => _ = hashed.number(name, value),
            }
        }
        if kept.is_none() {
            values[start..].copy_from_slice(&hashed.finish().map_err(|error| error.to_string())?);
        }
        Ok(())
    })?;
    let mut warnings = lines.description.warnings;
    if kept.is_none() && options.context_dim.is_none() {
        warnings.push(format!("the sparse features are hashed to {dim} numbers; see --context-dim"));
    }
    let contexts = Matrix::new(values, dim).map_err(|error| in_file(&lines.path, error))?;
    Ok(TaskFiles { actions: None, contexts, labels, warnings })
}
