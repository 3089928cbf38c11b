//! Splits delimited text into fields.
//!
//! The `csv` crate would swallow the rest of a file after a stray quote, and would cut an unquoted `[0.1, 0.2]` apart.

use crate::error::{Fallible, require};
use crate::limits;
use crate::lines::Line;

/// Stands for `::`, which MovieLens uses as its delimiter.
pub(super) const DOUBLE_COLON: char = '\u{2237}';

/// The trimmed fields of one row, in one allocation.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Fields {
    text: String,
    ends: Vec<usize>,
}

impl Fields {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn get(&self, index: usize) -> Option<&str> {
        let start = if index == 0 { 0 } else { *self.ends.get(index - 1)? };
        Some(self.text[start..*self.ends.get(index)?].trim())
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.len()).filter_map(|index| self.get(index))
    }

    /// The number of fields up to the last that is not empty.
    pub fn filled(&self) -> usize {
        (0..self.len()).rfind(|&index| self.get(index) != Some("")).map_or(0, |last| last + 1)
    }

    pub fn truncate(&mut self, count: usize) {
        self.ends.truncate(count);
    }

    /// Joins the first `count` fields into one.
    pub fn join_first(&self, count: usize) -> Self {
        let mut joined = Self { text: self.iter().take(count).collect::<Vec<_>>().join(" "), ends: Vec::new() };
        joined.ends.push(joined.text.len());
        for field in self.iter().skip(count) {
            joined.text.push_str(field);
            joined.ends.push(joined.text.len());
        }
        joined
    }

    fn end_field(&mut self) -> Fallible<()> {
        // A few columns beside the longest embedding hold its id and description.
        require!(self.len() < limits::DIMENSION + 256, "the row passes the limit of {} columns", limits::DIMENSION);
        self.ends.push(self.text.len());
        Ok(())
    }
}

/// Splits the row that starts with `line`. `more` gives the next line when a quoted field goes on.
pub(crate) fn split(line: &Line, delimiter: char, mut more: impl FnMut() -> Option<Line>) -> Fallible<Fields> {
    if delimiter == ' ' {
        return split_words(&line.text);
    }
    if delimiter == DOUBLE_COLON {
        let mut fields = Fields::default();
        for field in line.text.split("::") {
            fields.text.push_str(field);
            fields.end_field()?;
        }
        return Ok(fields);
    }
    let mut fields = Fields { text: String::with_capacity(line.text.len()), ends: Vec::with_capacity(8) };
    let (mut rest, mut later) = (line.text.as_str(), String::new());
    loop {
        rest = rest.trim_start_matches(' ');
        let mut kept = 0;
        if let Some(quoted) = rest.strip_prefix('"') {
            rest = quoted;
            loop {
                let Some((part, after)) = rest.split_once('"') else {
                    fields.text.extend([rest, "\n"]);
                    require!(fields.text.len() <= limits::LINE_BYTES, "a quote is not closed within the line limit");
                    later.clear();
                    later.push_str(&more().ok_or("a quote is never closed")?.text);
                    rest = &later;
                    continue;
                };
                fields.text.push_str(part);
                rest = after;
                let Some(after) = rest.strip_prefix('"') else { break };
                fields.text.push('"');
                rest = after;
            }
        } else {
            kept = bracketed(rest, delimiter);
        }
        let end = rest[kept..].find(delimiter).map(|end| kept + end);
        fields.text.push_str(&rest[..end.unwrap_or(rest.len())]);
        fields.end_field()?;
        match end {
            Some(end) => rest = &rest[end + 1..],
            None => return Ok(fields),
        }
    }
}

/// The length of a `[...]` that makes up a whole field, or 0.
fn bracketed(text: &str, delimiter: char) -> usize {
    let Some(inner) = text.strip_prefix('[') else { return 0 };
    let Some(end) = inner.find(['[', ']']).filter(|&end| inner[end..].starts_with(']')) else { return 0 };
    let next = inner[end + 1..].chars().find(|&c| c != ' ' || delimiter == ' ');
    if next.is_none_or(|next| next == delimiter) { end + 2 } else { 0 }
}

/// Splits at runs of spaces. A lone quote is an ordinary word, as it is in GloVe's vocabulary.
fn split_words(text: &str) -> Fallible<Fields> {
    let (mut fields, mut rest) = (Fields::default(), text.trim_matches([' ', '\t']));
    while !rest.is_empty() {
        let quoted = rest.strip_prefix('"').and_then(|inner| inner.split_once('"'));
        let (word, after) = match quoted {
            Some((word, after)) if word.len() > 1 && (after.is_empty() || after.starts_with(' ')) => (word, after),
            _ => {
                let kept = bracketed(rest, ' ');
                rest.split_at(rest[kept..].find([' ', '\t']).map_or(rest.len(), |end| kept + end))
            }
        };
        fields.text.push_str(word);
        fields.end_field()?;
        rest = after.trim_start_matches([' ', '\t']);
    }
    Ok(fields)
}
