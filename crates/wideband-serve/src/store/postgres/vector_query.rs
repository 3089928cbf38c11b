//! The SQL for a user's table of vectors. Names are quoted, and all that a request brings goes as a parameter.

use super::vectors::VectorTable;
use serde_json::Value;
use tokio_postgres::Row;
use tokio_postgres::types::{FromSql, ToSql, Type};
use wideband::{Action, AttributeValue, Attributes, Candidates, Error, Matrix, Result, Search};

#[derive(Default)]
pub struct Statement {
    pub text: String,
    pub values: Vec<Box<dyn ToSql + Send + Sync>>,
}

impl Statement {
    /// Returns its placeholder.
    fn bind(&mut self, value: impl ToSql + Send + Sync + 'static, kind: &str) -> String {
        self.values.push(Box::new(value));
        format!("${}::{kind}", self.values.len())
    }
}

/// pgvector's binary form: the length, two unused bytes, and the numbers.
struct Embedding(Vec<f32>);

impl FromSql<'_> for Embedding {
    fn from_sql(_: &Type, bytes: &[u8]) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let numbers = bytes.get(4..).ok_or("a vector is cut off")?.as_chunks().0;
        Ok(Self(numbers.iter().copied().map(f32::from_be_bytes).collect()))
    }

    fn accepts(kind: &Type) -> bool {
        kind.name() == "vector"
    }
}

struct Column {
    name: String,
    quoted: String,
    /// Its own type, and the one that it is read as.
    kind: String,
    read_as: &'static str,
}

pub struct Layout {
    table: String,
    id: Column,
    embedding: Column,
    attributes: Vec<Column>,
    /// The distance that its index serves.
    operator: &'static str,
    pub has_index: bool,
    /// About how many rows it has, or 0 for a view.
    rows: f64,
}

fn invalid(message: impl ToString) -> Error {
    Error::Invalid(message.to_string())
}

fn get<'a, T: FromSql<'a>>(row: &'a Row, at: usize) -> Result<T> {
    row.try_get(at).map_err(|error| invalid(format!("a row of the catalog cannot be read: {error}")))
}

impl Layout {
    /// Lists the table's columns, each with the operator classes of its indexes.
    pub fn statement(table: &VectorTable) -> Statement {
        let text = "SELECT a.attname::text, quote_ident(a.attname), a.atttypid::regtype::text, t.typcategory::text,
                        c.oid::regclass::text,
                        (CASE WHEN c.reltuples > 0 THEN c.reltuples ELSE pg_relation_size(c.oid) / 8192 END)::float8,
                        ARRAY(SELECT o.opcname::text FROM pg_index i JOIN pg_opclass o ON o.oid = i.indclass[0]
                              WHERE i.indrelid = c.oid AND i.indkey[0] = a.attnum AND i.indisvalid)
                    FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid JOIN pg_type t ON t.oid = a.atttypid
                    WHERE c.oid = to_regclass($1) AND a.attnum > 0 AND NOT a.attisdropped";
        Statement { text: text.into(), values: vec![Box::new(table.table.clone())] }
    }

    pub fn new(table: &VectorTable, columns: &[Row]) -> Result<Self> {
        let name = &table.table;
        let first = columns.first().ok_or_else(|| invalid(format!("the database has no table {name:?}")))?;
        let find = |wanted: &str| {
            let row = columns.iter().find(|row| get::<&str>(row, 0).is_ok_and(|own| own == wanted));
            row.ok_or_else(|| invalid(format!("the table {name:?} has no column {wanted:?}")))
        };
        let column = |wanted: &String| {
            let row = find(wanted)?;
            let read_as = match get(row, 3)? {
                "N" => "float8",
                "B" => "bool",
                "A" => "text[]",
                _ => "text",
            };
            Ok(Column { name: wanted.clone(), quoted: get(row, 1)?, kind: get(row, 2)?, read_as })
        };
        let (mut id, embedding) = (column(&table.id)?, column(&table.embedding)?);
        id.read_as = if matches!(&*id.kind, "smallint" | "integer" | "bigint") { "int8" } else { "text" };
        if !matches!(&*embedding.kind, "vector" | "halfvec") {
            let Column { name, kind, .. } = embedding;
            return Err(invalid(format!("the column {name:?} has the type {kind}, and not vector or halfvec")));
        }
        let classes: Vec<String> = get(find(&table.embedding)?, 6)?;
        let served = [("_ip_ops", "<#>"), ("_cosine_ops", "<=>"), ("_l2_ops", "<->")]
            .into_iter()
            .find(|(ending, _)| classes.iter().any(|class| class.ends_with(ending)));
        Ok(Self {
            table: get(first, 4)?,
            id,
            embedding,
            attributes: table.attributes.iter().map(column).collect::<Result<_>>()?,
            operator: served.map_or("<#>", |served| served.1),
            has_index: served.is_some(),
            rows: get(first, 5)?,
        })
    }

    /// The first column says whether the search found the row.
    fn select(&self, is_searched: bool, sampling: &str) -> String {
        let read = |column: &Column| format!(", {}::{}", column.quoted, column.read_as);
        let (id, attributes) = (read(&self.id), self.attributes.iter().map(read).collect::<String>());
        let (table, embedding, key) = (&self.table, &self.embedding.quoted, &self.id.quoted);
        format!(
            "SELECT {is_searched}{id}, {embedding}::vector{attributes} FROM {table} {sampling} \
             WHERE {embedding} IS NOT NULL AND {key} IS NOT NULL"
        )
    }

    pub fn sample(&self, count: usize) -> Statement {
        let percent = 100.0 * count as f64 / self.rows;
        let sampling =
            if percent < 100.0 { format!("TABLESAMPLE SYSTEM ({percent}) REPEATABLE (0)") } else { String::new() };
        let order = if self.rows > 0.0 { format!("ORDER BY md5({}::text)", self.id.quoted) } else { String::new() };
        Statement { text: format!("{} {order} LIMIT {count}", self.select(true, &sampling)), values: Vec::new() }
    }

    pub fn any_row(&self) -> Statement {
        Statement { text: self.select(true, "") + " LIMIT 1", values: Vec::new() }
    }

    pub fn dim(rows: &[Row]) -> Result<usize> {
        Ok(get::<Embedding>(rows.first().ok_or_else(|| invalid("the table has no embeddings"))?, 2)?.0.len())
    }

    fn is_among(&self, statement: &mut Statement, ids: &[Action]) -> Result<String> {
        let Column { quoted, kind, read_as, .. } = &self.id;
        let wrong = |id: &Action| invalid(format!("the id {id} is not of the type of the table's ids, {kind}"));
        let list = if *read_as == "int8" {
            let ids = ids.iter().map(|id| id.as_int().ok_or_else(|| wrong(id)));
            statement.bind(ids.collect::<Result<Vec<i64>>>()?, "int8[]")
        } else {
            let ids = ids.iter().map(|id| id.as_text().map(str::to_owned).ok_or_else(|| wrong(id)));
            statement.bind(ids.collect::<Result<Vec<String>>>()?, "text[]") + &format!("::{kind}[]")
        };
        Ok(format!("{quoted} = ANY({list})"))
    }

    /// `condition` is as JSON has it.
    fn meets(statement: &mut Statement, column: &Column, condition: &Value) -> Result<String> {
        let Column { name, quoted, kind, read_as } = column;
        let wrong = || invalid(format!("where has {condition} for the attribute {name:?}, whose type is {kind}"));
        if let Some(inner) = condition.get("not") {
            return Ok(format!("({}) IS NOT TRUE", Self::meets(statement, column, inner)?));
        }
        if condition.is_object() {
            let [min, max] = [("min", f64::NEG_INFINITY), ("max", f64::INFINITY)]
                .map(|(key, open)| statement.bind(condition[key].as_f64().unwrap_or(open), "float8"));
            return if *read_as == "float8" {
                Ok(format!("{quoted}::float8 BETWEEN {min} AND {max}"))
            } else {
                Err(wrong())
            };
        }
        let values = condition.as_array().map_or(std::slice::from_ref(condition), Vec::as_slice).iter();
        let list = match *read_as {
            "float8" => {
                statement.bind(values.map(Value::as_f64).collect::<Option<Vec<_>>>().ok_or_else(wrong)?, "float8[]")
            }
            "bool" => {
                statement.bind(values.map(Value::as_bool).collect::<Option<Vec<_>>>().ok_or_else(wrong)?, "bool[]")
            }
            _ => {
                let texts = values.map(|value| value.as_str().map(str::to_owned));
                statement.bind(texts.collect::<Option<Vec<_>>>().ok_or_else(wrong)?, "text[]")
            }
        };
        Ok(match *read_as {
            "text[]" => format!("{quoted}::text[] && {list}"),
            _ => format!("{quoted}::{read_as} = ANY({list})"),
        })
    }

    /// With `is_exact`, no index of the embeddings is used.
    pub fn search(&self, search: &Search, is_exact: bool) -> Result<Statement> {
        let (mut statement, mut eligible) = (Statement::default(), String::new());
        if let Some(allow) = search.allow {
            eligible += &format!(" AND {}", self.is_among(&mut statement, allow)?);
        }
        if !search.exclude.is_empty() {
            eligible += &format!(" AND NOT {}", self.is_among(&mut statement, search.exclude)?);
        }
        let conditions = serde_json::to_value(search.filter).map_err(invalid)?;
        for (name, condition) in conditions.as_object().into_iter().flatten() {
            let unknown = || invalid(format!("where names {name:?}, which is not among the table's attributes"));
            let column = self.attributes.iter().find(|column| column.name == *name).ok_or_else(unknown)?;
            eligible += &format!(" AND {}", Self::meets(&mut statement, column, condition)?);
        }
        // Only the direction counts, and a cosine needs one. At length 1 it also fits half precision.
        let length = search.query.iter().map(|&value| f64::from(value).powi(2)).sum::<f64>().sqrt();
        let unit = |&value: &f32| if length > 0.0 { (f64::from(value) / length) as f32 } else { 1.0 };
        let query = statement.bind(search.query.iter().map(unit).collect::<Vec<f32>>(), "real[]");
        let (Column { quoted, kind, .. }, operator) = (&self.embedding, self.operator);
        let distance = format!("({quoted} {operator} {query}::{kind}){}", if is_exact { " + 0" } else { "" });
        let also = self.is_among(&mut statement, search.also)?;
        let count = statement.bind(i64::try_from(search.count).unwrap_or(i64::MAX), "int8");
        let (best, listed) = (self.select(true, ""), self.select(false, ""));
        statement.text =
            format!("({best}{eligible} ORDER BY {distance} LIMIT {count}) UNION ALL ({listed}{eligible} AND {also})");
        Ok(statement)
    }

    /// How many of the rows the search found.
    pub fn searched(rows: &[Row]) -> usize {
        rows.iter().filter(|row| get(row, 0).unwrap_or(false)).count()
    }

    /// An index of cosines or distances ranks by products only if all rows have one length.
    pub fn check_lengths(&self, rows: &[Row]) -> Result<()> {
        let square = |row| Ok(get::<Embedding>(row, 2)?.0.iter().map(|value| value * value).sum());
        let squares = rows.iter().map(square).collect::<Result<Vec<f32>>>()?;
        if self.operator == "<#>" || squares.iter().all(|square| (square / squares[0] - 1.0).abs() < 0.05) {
            return Ok(());
        }
        let Column { name, kind, .. } = &self.embedding;
        Err(invalid(format!("the rows of {name:?} differ in length, so it needs an index with {kind}_ip_ops")))
    }

    pub fn candidates(&self, rows: &[Row]) -> Result<Candidates> {
        let id = |row| {
            if self.id.read_as == "int8" { get(row, 1).map(Action::Int) } else { get::<&str>(row, 1).map(Action::from) }
        };
        let found = Candidates::new(rows.iter().map(id).collect::<Result<Vec<_>>>()?);
        if rows.is_empty() {
            return Ok(found);
        }
        let embeddings = rows.iter().map(|row| Ok(get::<Embedding>(row, 2)?.0)).collect::<Result<Vec<_>>>()?;
        let mut columns = Attributes::new();
        for (column, at) in self.attributes.iter().zip(3..) {
            let value = |row| {
                let value = match column.read_as {
                    "float8" => {
                        get::<Option<f64>>(row, at)?.filter(|number| number.is_finite()).map(AttributeValue::Number)
                    }
                    "bool" => get::<Option<bool>>(row, at)?.map(AttributeValue::Flag),
                    "text" => get::<Option<&str>>(row, at)?.map(AttributeValue::from),
                    _ => get::<Option<Vec<Option<&str>>>>(row, at)?
                        .map(|texts| AttributeValue::Texts(texts.into_iter().flatten().map(Into::into).collect())),
                };
                Ok(value.unwrap_or_default())
            };
            columns = columns.with(&column.name, rows.iter().map(value).collect::<Result<Vec<_>>>()?);
        }
        Ok(found.embeddings(Matrix::from_rows(&embeddings)?).columns(columns))
    }
}
