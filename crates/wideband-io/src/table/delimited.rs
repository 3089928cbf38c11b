//! CSV, TSV, and word2vec or GloVe text.

use super::cell::{self, Decimal};
use super::dialect::{self, Dialect};
use super::split::{DOUBLE_COLON, Fields, split};
use super::{Header, Row, SAMPLE_ROWS, Source, names};
use crate::error::{Fallible, Placed, in_file, require};
use crate::lines::Lines;
use crate::{Description, ReadOptions};
use wideband::Result;

pub(super) struct Delimited {
    lines: Lines,
    dialect: Dialect,
    rows: u64,
}

impl Delimited {
    pub fn open(mut lines: Lines, options: &ReadOptions) -> Result<(Self, Header)> {
        for _ in 1..options.header_line.unwrap_or(0) {
            if lines.next()?.is_none() {
                return Err(in_file(&lines.path, "the file ends before the line that --header-line names"));
            }
        }
        let sample = lines.peek(SAMPLE_ROWS)?.to_vec();
        let dialect = dialect::detect(&sample, options, &mut lines.description).map_err(|c| in_file(&lines.path, c))?;
        for _ in sample.iter().take_while(|line| line.number < dialect.start) {
            lines.next()?;
        }
        let (format, separator) = match dialect.delimiter {
            ' ' if dialect.announced_rows.is_some() => ("word2vec", "spaces".to_owned()),
            ' ' => ("text", "spaces".to_owned()),
            '\t' => ("tsv", "tabs".to_owned()),
            DOUBLE_COLON => ("csv", "\"::\"".to_owned()),
            other => ("csv", format!("\"{other}\"")),
        };
        let description = &mut lines.description;
        description.format = format.into();
        let commas = if dialect.decimal == Decimal::Comma { ", with decimal commas" } else { "" };
        description.notes.push(format!("cells separated by {separator}{commas}"));
        let header = match &dialect.header {
            Some(fields) => {
                description.notes.push(format!("header on line {}", dialect.start));
                // numpy.savetxt writes its header as a comment.
                let written = || fields.iter().take(dialect.width).map(|name| name.trim_start_matches("# "));
                let untyped: Option<Vec<&str>> = written().map(names::without_type).collect();
                Header::Named(untyped.unwrap_or_else(|| written().collect()).into_iter().map(String::from).collect())
            }
            None if dialect.announced_rows.is_some() => Header::WordAndNumbers(dialect.width),
            None => Header::Unnamed(dialect.width),
        };
        Ok((Self { lines, dialect, rows: 0 }, header))
    }

    /// Also true where files were joined end to end.
    fn is_header(&self, fields: &Fields) -> bool {
        self.dialect.header.as_ref().is_some_and(|header| header.iter().eq(fields.iter()))
    }

    fn row(&self, mut fields: Fields) -> Fallible<Row> {
        let Dialect { delimiter, decimal, width, .. } = self.dialect;
        // Some of GloVe's words have spaces in them.
        let surplus = fields.len().saturating_sub(width);
        if delimiter == ' ' && surplus > 0 && fields.iter().skip(1).take(surplus).all(|t| t.parse::<f64>().is_err()) {
            fields = fields.join_first(surplus + 1);
        }
        let hint = if delimiter == ',' && surplus > 0 { "; a cell with a comma in it needs quotes" } else { "" };
        require!(
            fields.len() >= width && fields.filled() <= width,
            "the row has {} cells, but the table has {width} columns{hint}",
            fields.len()
        );
        let cells = fields.iter().take(width).map(|text| cell::parse(text, decimal)).collect();
        Ok(Row { cells, texts: Some(fields), extra: Vec::new() })
    }
}

impl Source for Delimited {
    fn next(&mut self) -> Result<Option<Placed<Row>>> {
        while let Some(line) = self.lines.next_filled()? {
            let mut failure = None;
            let more = || self.lines.next().map_err(|error| failure = Some(error)).ok().flatten();
            let fields = split(&line, self.dialect.delimiter, more);
            // After a stray quote there is no telling where rows start, so this is never skipped.
            let fields =
                fields.map_err(|c| failure.unwrap_or_else(|| crate::error::at(&self.lines.path, line.place(), c)))?;
            if fields.filled() > 0 && !self.is_header(&fields) {
                self.rows += 1;
                if self.dialect.header.is_some() && fields.get(0).is_some_and(|cell| cell.eq_ignore_ascii_case("total"))
                {
                    let warning = format!("line {} is read as data; remove it if it holds totals", line.number);
                    self.lines.description.warn(warning);
                }
                return Ok(Some((line.place(), self.row(fields))));
            }
        }
        match self.dialect.announced_rows.filter(|&rows| rows != self.rows) {
            Some(rows) => {
                let cause =
                    format!("the first line announces {rows} rows, but there are {}; is it cut off?", self.rows);
                Err(in_file(&self.lines.path, cause))
            }
            None => Ok(None),
        }
    }

    fn description(&mut self) -> &mut Description {
        &mut self.lines.description
    }
}
