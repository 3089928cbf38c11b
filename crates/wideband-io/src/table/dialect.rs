//! Works out a text table's delimiter, decimal mark and header from its first lines.

use super::cell::{self, Decimal};
use super::names;
use super::split::{DOUBLE_COLON, Fields, split};
use crate::error::{Fallible, quote, require};
use crate::lines::Line;
use crate::{Description, ReadOptions, limits};
use serde_json::Value;
use std::collections::BTreeMap;

pub(super) struct Dialect {
    pub delimiter: char,
    pub decimal: Decimal,
    pub header: Option<Fields>,
    /// The line on which the header, or else the first row, starts.
    pub start: u64,
    pub width: usize,
    /// The number of rows that a word2vec file announces.
    pub announced_rows: Option<u64>,
}

struct Record {
    line: u64,
    fields: Fields,
}

/// The rows that are not empty, up to the first that cannot be split.
fn records(lines: &[Line], delimiter: char) -> Fallible<Vec<Record>> {
    let (mut records, mut lines) = (Vec::new(), lines.iter());
    while let Some(line) = lines.next() {
        match split(line, delimiter, || lines.next().cloned()) {
            Ok(fields) if fields.filled() == 0 => {}
            Ok(fields) => records.push(Record { line: line.number, fields }),
            Err(cause) if records.is_empty() => return Err(format!("line {}: {cause}", line.number)),
            Err(_) => break,
        }
    }
    Ok(records)
}

/// The most common number of fields, and how many rows have it. Comments do not count.
fn usual_width(records: &[Record]) -> (usize, usize) {
    let mut counts = BTreeMap::new();
    for record in records {
        *counts.entry(record.fields.len()).or_insert(0) += usize::from(!is_comment(&record.fields));
    }
    counts.into_iter().max_by_key(|&(_, count)| count).unwrap_or((0, 0))
}

fn is_comment(fields: &Fields) -> bool {
    fields.get(0).is_some_and(|first| first == "#" || first.starts_with("# "))
}

fn is_numeric(text: &str) -> bool {
    cell::is_non_finite(text)
        || matches!(cell::parse(text, Decimal::Comma), Value::Number(_) | Value::Array(_))
        || cell::is_grouped(text, '.')
}

fn pick_delimiter(lines: &[Line]) -> Fallible<char> {
    // Addresses and the names of types have `::` too, but not after a first cell that is one plain word in every line.
    let starts_with_cell = |line: &Line| {
        let first = line.text.split_once("::").map(|(first, _)| first.trim());
        first.is_some_and(|first| !first.is_empty() && first.chars().all(|c| c.is_alphanumeric() || "_-".contains(c)))
    };
    let (mut best, mut failure) = ((',', 0), None);
    if lines.iter().filter(|line| !line.is_blank()).all(starts_with_cell)
        && records(lines, DOUBLE_COLON).is_ok_and(|records| usual_width(&records).0 > 2)
    {
        return Ok(DOUBLE_COLON);
    }
    // On a tie the earlier wins, because commas and spaces also occur inside cells.
    for delimiter in ['\t', ';', '|', ',', ' '] {
        let records = records(lines, delimiter).map_err(|cause| failure = Some(cause)).unwrap_or_default();
        let (width, count) = usual_width(&records);
        let quoted = |line: &Line| line.text.len() > 1 && line.text.starts_with('"') && line.text.ends_with('"');
        if delimiter == ',' && width == 1 && best.1 == 0 && lines.iter().any(quoted) {
            // One column of quoted cells, whose spaces separate nothing.
            return Ok(delimiter);
        }
        // A header of several names with no space in it settles the matter, whatever numbers the dates below it have.
        let is_word = |line: &Line| !line.text.contains(' ');
        if delimiter == ','
            && width > 2
            && count == records.len()
            && best.1 == 0
            && lines.iter().find(|line| !line.is_blank()).is_some_and(is_word)
        {
            return Ok(delimiter);
        }
        // A wrong delimiter leaves no cell that is a number. Spaces are common in text, so they need a clear lead.
        let numeric = records.iter().any(|record| record.fields.iter().any(is_numeric));
        let rows = if delimiter == ' ' { count * 2 / 3 + 1 } else { count + 1 };
        let score = if width < 2 || delimiter == ' ' && !numeric { 0 } else { rows * (1 + usize::from(numeric)) };
        if score > best.1 {
            best = (delimiter, score);
        }
    }
    match failure {
        Some(cause) if best.1 == 0 => Err(cause),
        _ => Ok(best.0),
    }
}

fn pick_decimal(rows: &[Record]) -> Fallible<Decimal> {
    let (mut points, mut commas, mut doubtful) = (0, 0, None);
    for record in rows {
        for text in record.fields.iter() {
            if cell::is_grouped(text, ',') {
                doubtful = doubtful.or(Some((record.line, text)));
            } else if !cell::is_grouped(text, '.') && cell::number(text, Decimal::Unknown).is_some() {
                match text.rfind(['.', ',']).map(|mark| text.as_bytes()[mark]) {
                    Some(b'.') => points += 1,
                    Some(_) => commas += 1,
                    None => {}
                }
            }
        }
    }
    match (points, commas, doubtful) {
        (0, 0, None) => Ok(Decimal::Unknown),
        (0, 0, Some((line, text))) => Err(format!(
            "line {line}: the comma in {} could be a decimal or a thousands mark; pass --decimal , or --decimal .",
            quote(text)
        )),
        _ => Ok(if commas >= points { Decimal::Comma } else { Decimal::Point }),
    }
}

/// Whether the first record names the columns.
fn starts_with_header(records: &[Record], description: &mut Description) -> Fallible<bool> {
    let Record { line, fields } = &records[0];
    let numeric: Vec<_> = fields.iter().enumerate().filter(|(_, text)| is_numeric(text)).collect();
    let counts_from = |start: usize| (start..).zip(&numeric).all(|(count, (_, text))| *text == count.to_string());
    let labelled = fields.get(0) == Some("") || fields.iter().any(|text| names::is_id(text) || names::is_index(text));
    let names_id = fields.get(0).is_some_and(|first| names::OWN_IDS.contains(&&*names::key(first)));
    // A name can be a whole number, such as a year, where most of the others are words above numbers.
    let heads_numbers = |&(column, text): &(usize, &str)| {
        let is_number = |record: &Record| record.fields.get(column).is_some_and(is_numeric);
        !is_numeric(text) && !cell::is_missing(&text.into()) && records.len() > 1 && records[1..].iter().all(is_number)
    };
    let are_whole = numeric.iter().all(|(_, text)| text.parse::<u64>().is_ok());
    if numeric.is_empty()
        || are_whole && fields.iter().enumerate().filter(heads_numbers).count() >= numeric.len().clamp(1, 2)
        || names_id && are_whole
        || labelled && (counts_from(0) || counts_from(1))
    {
        return Ok(true);
    }
    if numeric.len() < 2 || !(counts_from(0) || counts_from(1) && numeric[0].0 > 0) {
        return Ok(false);
    }
    // pandas names columns 0, 1, 2 and so on (people start at 1), and writes every float with a point.
    let is_float = |record: &Record, column| record.fields.get(column).is_none_or(|t| t.parse::<i64>().is_err());
    if records[1..].iter().all(|record| numeric.iter().all(|&(column, _)| is_float(record, column)))
        && records.len() > 1
    {
        description.warn(format!(
            "line {line} counts the columns, so it is read as a header; if it is data, pass --header-line 0"
        ));
        return Ok(true);
    }
    require!(
        numeric.len() < 3 || !counts_from(0),
        "line {line} (0, 1, 2, ...) could be a header or data; pass --header-line {line} or --header-line 0"
    );
    Ok(false)
}

/// How many records come before the table proper.
fn count_titles(records: &[Record], width: usize) -> usize {
    let filled = records.iter().filter(|r| r.fields.len() == width).map(|r| r.fields.filled()).max().unwrap_or(0);
    let is_title = |index: usize| {
        let (fields, next) = (&records[index].fields, &records[index + 1].fields);
        let words = !fields.iter().any(is_numeric);
        let narrow = fields.filled() * 2 <= filled || fields.len() != width && fields.filled() < filled;
        let above_header = next.filled() >= filled && !next.iter().any(is_numeric);
        let data = fields.iter().all(|text| text.is_empty() || is_numeric(text));
        let numbers_follow = || records[index + 1..].iter().any(|record| record.fields.iter().any(is_numeric));
        let misfit = fields.len() != width || width == 1 && words && numbers_follow();
        !data && (narrow || misfit && above_header || is_comment(fields) && (misfit || above_header))
    };
    (0..records.len() - 1).take_while(|&index| is_title(index)).count()
}

/// A word2vec file starts with its numbers of rows and of dimensions.
fn word2vec(lines: &[Line]) -> Option<Dialect> {
    let mut filled = lines.iter().filter(|line| !line.is_blank());
    let (first, second) = (filled.next()?, filled.next()?);
    let (rows, dim) = first.text.trim().split_once(' ')?;
    let (rows, dim) = (rows.parse().ok()?, dim.trim().parse::<usize>().ok()?);
    let words = second.text.split_ascii_whitespace().count();
    ((2..=limits::DIMENSION).contains(&dim) && words > 2).then_some(Dialect {
        delimiter: ' ',
        decimal: Decimal::Point,
        header: None,
        start: second.number,
        width: dim + 1,
        announced_rows: Some(rows),
    })
}

pub(super) fn detect(lines: &[Line], options: &ReadOptions, description: &mut Description) -> Fallible<Dialect> {
    if let Some(dialect) = word2vec(lines).filter(|_| options.delimiter.is_none() && options.header_line.is_none()) {
        return Ok(dialect);
    }
    let delimiter = options.delimiter.map_or_else(|| pick_delimiter(lines), Ok)?;
    let records = records(lines, delimiter)?;
    require!(!records.is_empty(), "there are no rows");
    let opens_json = |record: &&Record| {
        let first = record.fields.get(0).unwrap_or_default();
        ["[", "{"].contains(&first) && record.fields.filled() == 1 || first.starts_with("[{\"")
    };
    if let Some(Record { line, .. }) =
        records.iter().take(5).skip(1).find(opens_json).filter(|_| options.delimiter.is_none())
    {
        return Err(format!("line {line} is JSON, but what is above it is not; JSON has no title or comments"));
    }
    let (usual, _) = usual_width(&records);
    let (titles, records) =
        records.split_at(if options.header_line.is_some() { 0 } else { count_titles(&records, usual) });
    let has_header =
        options.header_line.map_or_else(|| starts_with_header(records, description), |line| Ok(line > 0))?;
    let Record { line: start, fields: first } = &records[0];
    require!(
        titles.is_empty() || !first.get(0).is_some_and(|cell| cell.starts_with("{\"")),
        "line {start} is JSON, but what is above it is not; JSON Lines have no title or comments"
    );
    if let Some(Record { line, fields }) = titles.iter().find(|title| !is_comment(&title.fields)) {
        // With no header below it, a line of several cells may be a header or a row that lacks some.
        let prose = fields.filled() == 1 || delimiter == ' ' && !fields.iter().skip(1).all(is_numeric);
        require!(
            has_header || prose,
            "line {line} has {} cells, but line {start} has {}; if neither is at fault, pass --header-line or --delimiter",
            fields.filled(),
            first.len()
        );
        let title = quote(fields.get(0).unwrap_or_default());
        description.warn(format!("what is above line {start} ({title}) is skipped as a title; see --header-line"));
    }
    let rows = &records[usize::from(has_header)..];
    let decimal = match options.decimal {
        Some(',') => Decimal::Comma,
        Some(_) => Decimal::Point,
        None => pick_decimal(rows)?,
    };
    // A delimiter at the end of every line makes no column.
    let filled = records.iter().map(|record| record.fields.filled()).max().unwrap_or(0);
    let width = if has_header { first.len() } else { usual }.min(filled);
    Ok(Dialect {
        delimiter,
        decimal,
        header: has_header.then(|| first.clone()),
        start: *start,
        width,
        announced_rows: None,
    })
}
