//! Which of a table's columns make up its contexts, and how.

use super::roles::Dense;
use super::{Content, Hint, Row, Table, cell, names, time};
use crate::encoder::{Encoded, Encoder};
use crate::error::{Fallible, require};
use crate::{ReadOptions, limits};
use serde_json::{Map, Value};
use wideband::schema::{Schema, number_in};

const FLAG: &str = "--context-columns";

enum Plan {
    None,
    /// One cell with a vector or an object.
    Cell(usize),
    Dense(Dense),
    /// Named features. With `open`, JSON keys that appear later are features too.
    Named {
        columns: Vec<(usize, String)>,
        open: bool,
    },
}

/// The columns of a table that make up its contexts.
pub(crate) struct ContextColumns {
    plan: Plan,
    pub encoder: Encoder,
}

fn feature_name(table: &Table, column: usize) -> String {
    let name = table.columns[column].name.to_lowercase();
    name.strip_prefix("context.").unwrap_or(&name).to_owned()
}

/// The columns to use when no flag names them. What the model was trained with, or without, comes first.
fn usual_columns(table: &mut Table, free: &[usize], encoder: &Encoder) -> Vec<usize> {
    let schema = &encoder.schema;
    let is_declared = |column: usize| {
        let key = &table.columns[column].key;
        key == "context" || key.starts_with("context.") || key.starts_with("user_feature_")
    };
    let has_declared = free.iter().any(|&column| is_declared(column));
    let (mut features, mut unexpected) = (Vec::new(), Vec::new());
    for &column in free {
        let name = feature_name(table, column);
        let is_bookkeeping = match is_declared(column) {
            true => table.columns[column].hint == Hint::Time,
            false => table.is_bookkeeping(column),
        };
        let is_whole = |other: &usize| table.columns[*other].key == "context";
        if schema.knows(&name) && !free.iter().any(is_whole) {
            features.push(column);
        } else if schema.ignores(&name) && name != "context" || has_declared && !is_declared(column) {
            continue;
        } else if !is_bookkeeping {
            features.push(column);
        } else if !table.is_index(column) {
            unexpected.push(column);
        }
    }
    if !unexpected.is_empty() {
        let warning = format!("ids and times are no part of the context: {}; see {FLAG}", table.list(&unexpected));
        table.description().warn(warning);
    }
    features
}

/// CSV cannot tell 31 from "31", so no format does: digits are numbers unless something marks them as codes.
fn settle_digits(table: &mut Table, columns: &[usize], schema: &Schema) {
    let is_digits = |value: &Value| value.is_number() || value.as_str().is_some_and(|text| number_in(text).is_some());
    for &column in columns {
        let name = feature_name(table, column);
        let is_code = schema.is_code(&name) || table.values(column).any(cell::is_code);
        match table.columns[column].content {
            Content::Number if is_code => table.columns[column].content = Content::Text,
            Content::Text
                if !is_code && table.columns[column].hint != Hint::Category && table.mostly(column, is_digits) =>
            {
                table.columns[column].content = Content::Number;
                let warning =
                    format!("the text in {} is read as numbers; see --category-columns", table.list(&[column]));
                table.description().warnings.extend((!schema.knows(&name)).then_some(warning));
            }
            _ => {}
        }
    }
}

fn named(table: &Table, columns: &[usize], open: bool) -> Plan {
    let (mut named, mut seen) = (Vec::new(), std::collections::HashSet::new());
    for &column in columns {
        let name = feature_name(table, column);
        named.push((column, if seen.insert(name.clone()) { name } else { format!("{name} ({})", column + 1) }));
    }
    Plan::Named { columns: named, open }
}

fn vector_length(table: &Table, dense: &Dense) -> Option<usize> {
    match dense {
        Dense::Cell(column) => table.sample().find_map(|row| row.cells[*column].as_array().map(Vec::len)),
        Dense::Columns(columns) => Some(columns.len()),
    }
}

/// Notes the names of a vector's numbers, so that a request can give them by name.
fn remember(table: &Table, dense: &Dense, encoder: &mut Encoder) {
    let Some(length) = vector_length(table, dense).filter(|&length| Some(length) == encoder.model_dim) else { return };
    let keys: Vec<String> = match dense {
        _ if !table.has_header => return,
        Dense::Cell(column) if table.columns[*column].key == "context" => return,
        Dense::Cell(column) => (0..length).map(|at| format!("{}[{at}]", feature_name(table, *column))).collect(),
        Dense::Columns(columns) => columns.iter().map(|&column| feature_name(table, column)).collect(),
    };
    encoder.schema_mut().set_columns(&keys);
}

/// The vector among the columns, if the context is nothing else.
fn only_vector(table: &mut Table, columns: &[usize], options: &ReadOptions) -> Fallible<Option<Dense>> {
    let Some(dense) = table.dense(columns, FLAG)? else { return Ok(None) };
    let others: Vec<usize> = columns.iter().copied().filter(|column| !dense.columns().contains(column)).collect();
    let whole = matches!(dense, Dense::Cell(column) if names::is_vector(&table.columns[column].name));
    let stands_alone =
        options.context_columns.is_empty() && (whole || vector_length(table, &dense) == options.context_dim);
    if !others.is_empty() && stands_alone {
        let warning = format!("no part of the context: {}; see {FLAG}", table.list(&others));
        table.description().warn(warning);
    }
    Ok((others.is_empty() || stands_alone).then_some(dense))
}

fn check_for_ids(table: &mut Table, columns: &[usize], options: &ReadOptions) -> Fallible<()> {
    let suspect = table.having(columns, Content::Number).into_iter().find(|&c| table.looks_like_ids(c, columns));
    if let Some(column) = suspect.filter(|_| options.context_columns.is_empty() && options.id_column.is_none()) {
        let doubt = format!("{} has a different integer in each row, like an id", table.list(&[column]));
        // Where the columns are just as many as the model expects, they are unlikely to include an id.
        require!(
            table.has_header || options.context_dim == Some(columns.len()),
            "{doubt}; name it with --id-column, or pass --id-column none"
        );
        table.description().warn(format!("{doubt}, but is used as a feature; see {FLAG}"));
    }
    Ok(())
}

fn plan(table: &mut Table, free: &[usize], options: &ReadOptions, encoder: &mut Encoder) -> Fallible<Plan> {
    let open = options.context_columns.is_empty();
    let columns = match &options.context_columns[..] {
        [] => usual_columns(table, free, encoder),
        [only] if names::is_none(only) => Vec::new(),
        patterns => table.find_all(FLAG, patterns)?,
    };
    columns.iter().for_each(|&column| encoder.schema_mut().set_ignored(&feature_name(table, column), false));
    if !encoder.is_original() {
        settle_digits(table, &columns, &encoder.schema);
    }
    let known = columns.iter().filter(|&&column| encoder.schema.knows(&feature_name(table, column))).count();
    match columns[..] {
        [] => return Ok(Plan::None),
        [only]
            if table.columns[only].key == "context"
                && matches!(table.columns[only].content, Content::Vector | Content::Object) =>
        {
            return Ok(Plan::Cell(only));
        }
        _ if known > 0 && encoder.schema.columns() == 0 => return Ok(named(table, &columns, open)),
        _ => {}
    }
    if let Some(dense) = only_vector(table, &columns, options)? {
        remember(table, &dense, encoder);
        return Ok(Plan::Dense(dense));
    }
    if known > 0 {
        if known < encoder.schema.columns() {
            let warning = format!(
                "the model was trained on {} columns, and those that are not here count as 0",
                encoder.schema.columns()
            );
            table.description().warn(warning);
        }
        return Ok(named(table, &columns, open));
    }
    check_for_ids(table, &columns, options)?;
    let is_numeric = |&column: &usize| matches!(table.columns[column].content, Content::Number | Content::Empty);
    if table.has_header && !(columns.iter().all(is_numeric) && options.context_dim == Some(columns.len())) {
        return Ok(named(table, &columns, open));
    }
    limits::check_dimension(columns.len())?;
    let (had_names, dense) = (encoder.schema.has_names(), Dense::Columns(columns));
    remember(table, &dense, encoder);
    if !had_names && encoder.schema.has_names() {
        return Ok(named(table, dense.columns(), false));
    }
    if table.has_header {
        let columns = table.list(dense.columns());
        table.description().warn(format!("{columns} are not the model's features, and are taken as a vector"));
    }
    Ok(Plan::Dense(dense))
}

impl ContextColumns {
    /// `free` are the columns that have no other role.
    pub fn choose(table: &mut Table, free: &[usize], options: &ReadOptions) -> Fallible<Self> {
        let mut encoder = Encoder::new(options);
        let chosen = Self { plan: plan(table, free, options, &mut encoder)?, encoder };
        let columns = table.list(&chosen.used());
        table.description().say_of_columns(match &chosen.plan {
            Plan::None => "no context".to_owned(),
            Plan::Cell(_) => format!("context from {columns}"),
            Plan::Named { .. } if chosen.encoder.schema.columns() == 0 => format!("context hashed from {columns}"),
            _ => format!("context from {columns}, as it is"),
        });
        Ok(chosen)
    }

    pub fn used(&self) -> Vec<usize> {
        match &self.plan {
            Plan::None => Vec::new(),
            Plan::Cell(column) => vec![*column],
            Plan::Dense(dense) => dense.columns().to_vec(),
            Plan::Named { columns, .. } => columns.iter().map(|(column, _)| *column).collect(),
        }
    }

    /// Notes the other columns, so that a request that has them too gets the context that was trained.
    pub fn ignore_the_rest(&mut self, table: &Table) {
        let used = self.used();
        if table.has_header && !used.iter().any(|&column| table.columns[column].key.starts_with("context")) {
            let used: std::collections::HashSet<String> = used.iter().map(|&c| feature_name(table, c)).collect();
            for name in table.all().into_iter().map(|column| feature_name(table, column)) {
                self.encoder.schema_mut().set_ignored(&name, !used.contains(&name));
            }
        }
    }

    pub fn read(&mut self, table: &Table, row: &mut Row) -> Fallible<Encoded> {
        match &self.plan {
            Plan::None => self.encoder.vector(vec![0.0; self.encoder.dim()]),
            Plan::Cell(column) => self.encoder.context(row.cells[*column].take()),
            Plan::Dense(dense) => {
                let mut context = Vec::new();
                dense.extend(table, row, &mut context)?;
                self.encoder.vector(context)
            }
            Plan::Named { columns, open } => {
                let (mut features, is_original) = (Map::new(), self.encoder.is_original());
                for (column, name) in columns {
                    let value =
                        table.blame(*column, feature(table.columns[*column].content, row, *column, is_original))?;
                    features.extend((!value.is_null()).then(|| (name.clone(), value)));
                }
                for (name, value) in row.extra.drain(..).filter(|_| *open) {
                    if !(names::is_id(&name) || names::is_time(&name) || !is_original && time::is_time(&value)) {
                        features.insert(name.to_lowercase(), value);
                    }
                }
                self.encoder.named(features.into())
            }
        }
    }
}

fn feature(content: Content, row: &Row, column: usize, is_original: bool) -> Fallible<Value> {
    Ok(match (content, &row.cells[column]) {
        (Content::Number, value) if cell::is_missing_or_nan(value) => Value::Null,
        (Content::Number, Value::String(text)) if !is_original && let Some(number) = number_in(text) => number.into(),
        (Content::Number, value @ Value::String(_)) => {
            let hint = |cause| format!("{cause}; if the column holds categories, name it in --category-columns");
            cell::to_f64(value).map_err(hint)?.into()
        }
        (Content::Text, Value::Number(_)) if is_original => row.text(column).into(),
        (Content::Text, Value::Number(_) | Value::String(_)) if !is_original => row.category(column).into(),
        (Content::Vector, value @ Value::Array(items)) if !items.is_empty() => {
            cell::extend_vector(value, &mut Vec::new())?;
            value.clone()
        }
        (_, value) => value.clone(),
    })
}
