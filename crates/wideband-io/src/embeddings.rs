//! A whole file of embeddings, with their ids.

use crate::array::{archive, npy, vectors};
use crate::error::{Fallible, Place, at, in_file, require};
use crate::input::{Container, Input};
use crate::table::{Content, IN_MEMORY, Row, Structs, Table, cell, names};
use crate::table::{event_roles::filled, roles::Dense};
use crate::{Data, Description, IdType, ReadOptions, attributes, limits};
use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use wideband::{Action, AttributeValue, Attributes, Catalog, Matrix, Result};

/// The rows of a file of embeddings.
#[derive(Clone, Debug)]
pub struct Embeddings {
    /// One embedding per row.
    pub matrix: Matrix,
    /// One id per row, all integers or all strings, if the file has ids.
    pub ids: Option<Vec<Action>>,
    /// The columns that [`ReadOptions::attribute_columns`] names.
    pub attributes: Attributes,
    /// Whether the file has only ids and attributes. `matrix` then only counts the rows.
    pub has_only_ids: bool,
    /// How the file was understood.
    pub description: Description,
}

impl Embeddings {
    pub(crate) fn new(matrix: Matrix, ids: Option<Vec<Action>>, format: &str, description: Description) -> Self {
        let description = Description { format: format.into(), ..description };
        Self { matrix, ids, attributes: Attributes::new(), has_only_ids: false, description }
    }
}

/// Reads a whole file of embeddings.
pub fn read_embeddings(data: impl Into<Data>, options: &ReadOptions) -> Result<Embeddings> {
    let data = data.into();
    let read = read_input(Input::open(&data, options)?, options)?;
    if read.has_only_ids { Err(in_file(data.name(), "no column holds numbers")) } else { Ok(read) }
}

/// Reads a catalog with its attributes. Its items may have no embeddings.
pub fn read_catalog(data: impl Into<Data>, options: &ReadOptions) -> Result<(Catalog, Description)> {
    let data = data.into();
    let Embeddings { matrix, ids, attributes, has_only_ids, description } =
        read_input(Input::open(&data, options)?, options)?;
    let catalog = match has_only_ids {
        true => Catalog::from_ids(ids.unwrap_or_else(|| (0..matrix.rows() as i64).map(Action::Int).collect())),
        false => Catalog::with_ids(matrix, ids),
    };
    let catalog = catalog.and_then(|catalog| catalog.attributes(&attributes));
    Ok((catalog.map_err(|error| in_file(data.name(), error))?, description))
}

pub(crate) fn read_input(input: Input, options: &ReadOptions) -> Result<Embeddings> {
    match input.container {
        Container::Npy | Container::Word2vec | Container::Vecs if !options.attribute_columns.is_empty() => {
            Err(in_file(&input.path, format!("{} needs a table, or an .npz or safetensors file", attributes::FLAG)))
        }
        Container::Npy => npy::read_npy(input, options.memory_map),
        Container::Npz => archive::read_npz(input, options),
        Container::Safetensors => archive::read_safetensors(input, options),
        Container::Word2vec => vectors::read_word2vec(input),
        Container::Vecs => vectors::read_vecs(input),
        Container::Table(_) | Container::Text => read_table(Table::open(input, options, Structs::Flattened)?, options),
    }
}

/// The role of each column.
struct Plan {
    id: Option<usize>,
    dense: Dense,
    /// Columns that add one dimension for each of their categories.
    categories: Vec<usize>,
    attributes: Vec<usize>,
    /// Whether the numbers are an item's properties, of which some may be unknown, and not a vector.
    may_have_gaps: bool,
}

const FLAG: &str = "--embedding-columns";

fn plan(table: &mut Table, options: &ReadOptions) -> Fallible<Plan> {
    require!(table.sample().next().is_some(), "there are no rows");
    let wants_none = matches!(&options.embedding_columns[..], [only] if names::is_none(only));
    let flagged = table.find_all(FLAG, if wants_none { &[] } else { &options.embedding_columns })?;
    let attributes = table.find_all(attributes::FLAG, &options.attribute_columns)?;
    let mut claimed = [&flagged[..], &attributes].concat();
    claimed.retain(|&column| flagged.contains(&column) || !names::OWN_IDS.contains(&&*table.columns[column].key));
    let mut id = table.id_column(options, &claimed)?;
    let mut columns = flagged.clone();
    if flagged.is_empty() && !wants_none {
        let keep_all = options.id_column.is_some() && !table.has_header;
        columns = table.all().into_iter().filter(|&column| keep_all || !table.is_bookkeeping(column)).collect();
        columns.retain(|column| !attributes.contains(column));
    }
    columns.retain(|&column| Some(column) != id);
    let dense =
        table.dense(&columns, FLAG)?.filter(|dense| flagged.is_empty() || dense.columns().len() == columns.len());
    let is_loose = dense.is_none() && table.has_header;
    let (dense, categories) = match dense {
        Some(dense) => (dense, Vec::new()),
        None => loose_columns(table, columns, !flagged.is_empty(), id.is_none() && options.id_column.is_none())?,
    };
    limits::check_dimension(dense.columns().len())?;
    if dense.columns().is_empty() && categories.is_empty() && !wants_none {
        // One column of text is also what a file with the wrong delimiter looks like.
        let is_named = |column: usize| options.id_column.is_some() || names::is_id(&table.columns[column].name);
        require!(
            id.is_some_and(is_named) && !table.columns.iter().any(|column| names::is_vector(&column.name)),
            "no column holds numbers: there are {}; for items without embeddings, pass {FLAG} none",
            table.list(&table.all())
        );
        table.description().warn("no column holds numbers, so the items have no embeddings");
    }
    let mut used = vec![false; table.columns.len()];
    dense.columns().iter().chain(&categories).chain(&attributes).for_each(|&column| used[column] = true);
    let mut unused: Vec<usize> =
        table.all().into_iter().filter(|&column| !used[column] && Some(column) != id).collect();
    if id.is_none() && options.id_column.is_none() {
        // Row labels serve as ids if nothing else does. So does a leading column of integers that is no feature.
        let integers = |column: usize| table.sample().all(|row| row.cells[column].is_i64()) && table.is_unique(column);
        let leading = usize::from(table.is_index(0));
        id = unused.iter().copied().find(|&column| column == leading && integers(column));
        id = id.or_else(|| unused.iter().copied().find(|&column| table.is_index(column)));
        if let Some(column) = id.filter(|&column| !table.is_index(column)) {
            let warning = format!("ids are taken from {}; see --id-column", table.list(&[column]));
            table.description().warn(warning);
        }
    }
    unused.retain(|&column| Some(column) != id && !table.is_index(column));

    let mut description = std::mem::take(table.description());
    description.say_of_columns(id.map(|column| format!("ids from {}", table.list(&[column]))).unwrap_or_default());
    if !dense.columns().is_empty() {
        description.say_of_columns(format!("numbers from {}", table.list(dense.columns())));
    }
    if !attributes.is_empty() {
        description.say_of_columns(format!("attributes from {}", table.list(&attributes)));
    }
    let remarks = if options.embedding_columns.is_empty() { &mut description.warnings } else { &mut description.notes };
    if !categories.is_empty() {
        remarks.push(format!("one dimension for each category of {}; see {FLAG}", table.list(&categories)));
    }
    if !unused.is_empty() {
        remarks.push(format!("no part of the embedding: {}; see {FLAG}", table.list(&unused)));
    }
    description
        .columns
        .extend((!categories.is_empty()).then(|| format!("categories from {}", table.list(&categories))));
    description.columns.extend((!unused.is_empty()).then(|| format!("unused: {}", table.list(&unused))));
    *table.description() = description;
    let may_have_gaps = is_loose && (id.is_some() || !categories.is_empty());
    Ok(Plan { id, dense, categories, attributes, may_have_gaps })
}

/// Sorts columns that form no vector into numbers and categories.
fn loose_columns(
    table: &mut Table,
    columns: Vec<usize>,
    flagged: bool,
    id_wanted: bool,
) -> Fallible<(Dense, Vec<usize>)> {
    let rows = table.sample().count();
    // With no header, a column of text or gaps amid numbers is a fault, which reading it as numbers reports.
    let numeric = |&column: &usize| match table.columns[column].content {
        Content::Text => !flagged && !table.has_header && column > 0,
        Content::Number => true,
        _ => flagged || !table.has_header,
    };
    let numbers: Vec<usize> = columns.iter().copied().filter(numeric).collect();
    let mut categories = table.having(&columns, Content::Text);
    categories.retain(|&c| !numeric(&c) && (flagged || table.distinct(c) * 4 <= rows * 3));
    if id_wanted && !flagged {
        let edges = [numbers.first(), numbers.last().filter(|_| rows >= 20)];
        if let Some(&column) = edges.into_iter().flatten().find(|&&column| table.looks_like_ids(column, &numbers)) {
            let name = if table.has_header { table.list(&[column]) } else { (column + 1).to_string() };
            let doubt = format!(
                "{} has a different integer in each row, so it could be an id or a feature; pass --id-column {name} \
                 or --id-column none",
                table.list(&[column])
            );
            // A DataFrame of plain numbers is a matrix, as it is to NumPy.
            require!(table.description().format == IN_MEMORY, "{doubt}");
            table.description().warn(format!("{doubt}; it is used as a feature"));
        }
    }
    Ok((Dense::Columns(numbers), categories))
}

/// The rows read so far.
#[derive(Default)]
struct Collected {
    values: Vec<f32>,
    width: Option<usize>,
    /// Each id in its own type and as it was written, since one string makes all of them strings.
    ids: Vec<(Action, Option<String>, Place)>,
    /// For each column of categories, the rows that have each.
    categories: Vec<BTreeMap<String, Vec<usize>>>,
    attributes: Vec<Vec<AttributeValue>>,
    rows: usize,
}

impl Collected {
    fn add(&mut self, table: &Table, plan: &Plan, place: Place, row: &Row) -> Fallible<()> {
        let id = plan.id.map(|column| table.blame(column, row.id(column, None)).map(|id| (column, id))).transpose()?;
        let attribute =
            |&column: &usize| table.blame(column, attributes::from_cell(row, column, table.columns[column].content));
        let attributes = plan.attributes.iter().map(attribute).collect::<Fallible<Vec<_>>>()?;
        let start = self.values.len();
        if plan.may_have_gaps {
            for &column in plan.dense.columns() {
                let number =
                    filled(row, Some(column)).map(|column| table.blame(column, cell::to_f32(&row.cells[column])));
                self.values.push(number.transpose()?.unwrap_or(f32::NAN));
            }
        } else {
            plan.dense.extend(table, row, &mut self.values)?;
        }
        let length = self.values.len() - start;
        let width = *self.width.get_or_insert(length);
        require!(length == width, "the vector has {length} numbers, but the first has {width}");
        if let Some((column, id)) = id {
            let written = id.as_int().and_then(|id| Some(row.text(column)).filter(|text| *text != id.to_string()));
            self.ids.push((id, written.map(String::from), place));
        }
        for (&column, rows) in plan.categories.iter().zip(&mut self.categories) {
            if !row.cells[column].is_null() && !cell::is_non_finite(&row.text(column)) {
                rows.entry(row.category(column)).or_default().push(self.rows);
            }
        }
        self.attributes.iter_mut().zip(attributes).for_each(|(column, value)| column.push(value));
        self.rows += 1;
        Ok(())
    }

    fn check_size(&self, table: &Table, plan: &Plan) -> Fallible<usize> {
        for (&column, rows) in plan.categories.iter().zip(&self.categories) {
            let (name, limit) = (&table.columns[column].label, limits::CATEGORIES);
            require!(rows.len() <= limit, "{name} passes the limit of {limit} categories; leave it out with {FLAG}");
        }
        let width = self.width.unwrap_or(0) + self.categories.iter().map(BTreeMap::len).sum::<usize>();
        limits::check_dimension(width)?;
        require!(self.rows * width <= limits::NUMBERS, "the table passes the limit of {} numbers", limits::NUMBERS);
        Ok(width)
    }

    /// Puts each column's mean in its gaps, which says as little of an item as a number can.
    fn fill_gaps(&mut self, table: &mut Table, columns: &[usize]) {
        for (at, &column) in columns.iter().enumerate() {
            let known = || self.values.iter().skip(at).step_by(columns.len()).filter(|value| !value.is_nan());
            let (count, sum) = (known().count(), known().map(|&value| f64::from(value)).sum::<f64>());
            if count < self.rows {
                let mean = (sum / count.max(1) as f64) as f32;
                let gaps = self.values.iter_mut().skip(at).step_by(columns.len()).filter(|value| value.is_nan());
                gaps.for_each(|gap| *gap = mean);
                let (name, gaps) = (table.list(&[column]), self.rows - count);
                table
                    .description()
                    .warn(format!("{name} is missing in {gaps} of {} rows, which get its mean", self.rows));
            }
        }
    }

    fn matrix(&mut self, width: usize) -> Result<Matrix> {
        let numbers = self.width.unwrap_or(0);
        if width == 0 {
            return Matrix::new(vec![0.0; self.rows], 1);
        }
        if width == numbers {
            self.values.shrink_to_fit();
            return Matrix::new(std::mem::take(&mut self.values), width);
        }
        let mut values = vec![0.0; self.rows * width];
        for (index, row) in values.chunks_exact_mut(width).enumerate() {
            row[..numbers].copy_from_slice(&self.values[index * numbers..][..numbers]);
        }
        for (dimension, rows) in (numbers..).zip(self.categories.iter().flat_map(BTreeMap::values)) {
            rows.iter().for_each(|row| values[row * width + dimension] = 1.0);
        }
        Matrix::new(values, width)
    }

    fn into_ids(self, path: &Path) -> Result<Vec<Action>> {
        let strings = self.ids.iter().any(|(id, ..)| IdType::of(id) == IdType::Text);
        let (mut ids, mut seen) = (Vec::with_capacity(self.rows), HashMap::with_capacity(self.rows));
        for (id, written, place) in self.ids {
            let id = match id {
                Action::Int(id) if strings => Action::Text(written.unwrap_or_else(|| id.to_string())),
                id => id,
            };
            if let Some(first) = seen.insert(id.to_string(), place) {
                return Err(at(path, place, format!("the id {id} is also on {first}; see --id-column")));
            }
            ids.push(id);
        }
        Ok(ids)
    }
}

pub(crate) fn read_table(mut table: Table, options: &ReadOptions) -> Result<Embeddings> {
    let path = table.path.clone();
    let plan = plan(&mut table, options).map_err(|cause| table.error(cause))?;
    let mut collected = Collected {
        categories: vec![BTreeMap::new(); plan.categories.len()],
        attributes: vec![Vec::new(); plan.attributes.len()],
        ..Collected::default()
    };
    let mut width = 0;
    while let Some((place, row)) = table.next()? {
        let length = collected.values.len();
        if let Err(mut cause) = row.and_then(|row| collected.add(&table, &plan, place, &row)) {
            collected.values.truncate(length);
            if options.skip_bad_rows && plan.id.is_none() {
                cause += " (a row is not skipped in a table without ids, as that would renumber the rest)";
            }
            table.description().bad_row(options.skip_bad_rows && plan.id.is_some(), &path, place, &cause)?;
        }
        width = collected.check_size(&table, &plan).map_err(|cause| at(&path, place, cause))?;
    }
    if collected.rows == 0 {
        return Err(table.error("every row is bad"));
    }
    if plan.may_have_gaps {
        collected.fill_gaps(&mut table, plan.dense.columns());
    }
    let as_written = table.find_any(&options.category_columns);
    for (column, values) in plan.attributes.iter().zip(&mut collected.attributes) {
        if !as_written.contains(column) {
            let warning = attributes::interpret(&table.columns[*column].label, values);
            table.description().warnings.extend(warning);
        }
    }
    let matrix = collected.matrix(width).map_err(|error| in_file(&path, error))?;
    let columns = plan.attributes.iter().zip(std::mem::take(&mut collected.attributes));
    let attributes =
        columns.fold(Attributes::new(), |all, (&column, values)| all.with(&table.columns[column].name, values));
    let mut ids = plan.id.map(|_| collected.into_ids(&path)).transpose()?;
    if plan.id.is_some_and(|column| table.is_index(column)) {
        ids = ids.filter(|ids| !(0..).zip(ids).all(|(row, id)| id.as_int() == Some(row)));
    }
    Ok(Embeddings {
        matrix,
        ids,
        attributes,
        has_only_ids: width == 0,
        description: std::mem::take(table.description()),
    })
}
