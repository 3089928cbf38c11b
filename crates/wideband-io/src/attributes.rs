//! A catalog's attributes, from the cells of a table or from arrays.

use crate::error::{Fallible, require};
use crate::table::{Content, Row, cell};
use serde_json::Value;
use std::collections::{HashMap, HashSet};
use wideband::AttributeValue;

pub(crate) const FLAG: &str = "--attribute-columns";

/// A cell as the kind of value that most of its column holds.
pub(crate) fn from_cell(row: &Row, column: usize, content: Content) -> Fallible<AttributeValue> {
    let value = &row.cells[column];
    let is_blank = value.is_null() || value.as_str().is_some_and(|text| text.trim().is_empty() || text == "NaN");
    Ok(match (content, value) {
        _ if is_blank => AttributeValue::Missing,
        (_, Value::Array(items)) => {
            let texts = items.iter().filter(|item| !item.is_null()).map(Value::as_str).collect::<Option<Vec<_>>>();
            texts.ok_or("a list must hold strings")?.into()
        }
        // PostgreSQL's empty array.
        (_, Value::Object(object)) if object.is_empty() => Vec::<&str>::new().into(),
        (_, Value::Object(_)) => return Err("an attribute cannot be an object".into()),
        (Content::Text, _) => row.category(column).as_str().into(),
        (_, Value::Bool(flag)) => (*flag).into(),
        (Content::Number, _) if cell::is_missing_or_nan(value) => AttributeValue::Missing,
        (Content::Number, _) | (_, Value::Number(_)) => exact(value)?,
        _ => row.category(column).as_str().into(),
    })
}

fn exact(value: &Value) -> Fallible<AttributeValue> {
    let hint = "to read the column as text, name it in --category-columns";
    let is_exact = value.as_i64().is_none_or(|whole| whole.unsigned_abs() <= 1 << 53);
    require!(is_exact, "{value} would be rounded; {hint}");
    cell::to_f64(value).map(Into::into).map_err(|cause| format!("{cause}; {hint}"))
}

/// Reads a whole column of text as the booleans or lists that it spells, if it does. Returns a warning if that is a guess.
pub(crate) fn interpret(label: &str, values: &mut [AttributeValue]) -> Option<String> {
    let texts: HashSet<String> = values.iter().filter_map(text_of).map(String::from).collect();
    let mut convert = |read: &dyn Fn(&str) -> Option<AttributeValue>| {
        for value in values.iter_mut() {
            if let Some(read) = text_of(value).and_then(read) {
                *value = read;
            }
        }
    };
    if texts.iter().all(|text| text == "t" || text == "f") {
        convert(&|text| Some((text == "t").into()));
        return None;
    }
    if texts.iter().all(|text| postgres_array(text).is_some()) {
        convert(&|text| postgres_array(text).map(Into::into));
        return None;
    }
    let advice = "to keep each cell whole, name the column in --category-columns";
    let mark = ['|', ';', ','].into_iter().find(|&mark| has_recurring_parts(&texts, mark))?;
    // "Paris, France" and "Lyon, France" are no lists. A part that is also a whole cell shows that these are.
    let stands_alone = |text: &String| text.contains(mark) && parts(text, mark).any(|part| texts.contains(part));
    if mark == ',' && !texts.iter().any(stands_alone) {
        return Some(format!("{label} is not read as lists; if it is, write a|b for a, b; {advice}"));
    }
    convert(&|text| Some(parts(text, mark).collect::<Vec<_>>().into()));
    Some(format!("{label} is read as lists that are separated by \"{mark}\"; {advice}"))
}

fn text_of(value: &AttributeValue) -> Option<&str> {
    if let AttributeValue::Text(text) = value { Some(text) } else { None }
}

fn parts(text: &str, mark: char) -> impl Iterator<Item = &str> {
    text.split(mark).map(str::trim).filter(|part| !part.is_empty())
}

/// Whether at least half of the cells with this mark have a part that another cell has too, as tags do and prose does not.
fn has_recurring_parts(texts: &HashSet<String>, mark: char) -> bool {
    let mut counts: HashMap<&str, usize> = HashMap::new();
    texts.iter().flat_map(|text| parts(text, mark)).for_each(|part| *counts.entry(part).or_default() += 1);
    let marked = || texts.iter().filter(|text| text.contains(mark));
    let recurring = marked().filter(|text| parts(text, mark).any(|part| counts[part] > 1)).count();
    2 * recurring >= marked().count().max(1)
}

/// An array as PostgreSQL prints it, such as `{home,"desk lamp",NULL}`.
fn postgres_array(text: &str) -> Option<Vec<String>> {
    let (mut rest, mut items) = (text.strip_prefix('{')?.strip_suffix('}')?.chars(), Vec::new());
    let (mut item, mut is_quoted, mut in_quotes) = (String::new(), false, false);
    loop {
        match rest.next() {
            Some('"') => (is_quoted, in_quotes) = (true, !in_quotes),
            Some('\\') => item.push(rest.next()?),
            Some('{' | '}') if !in_quotes => return None,
            Some(other) if in_quotes || other != ',' => item.push(other),
            end => {
                let item = std::mem::take(&mut item);
                if std::mem::take(&mut is_quoted) {
                    items.push(item);
                } else if !["", "NULL"].contains(&item.trim()) {
                    items.push(item.trim().to_owned());
                }
                if end.is_none() {
                    return (!in_quotes).then_some(items);
                }
            }
        }
    }
}
