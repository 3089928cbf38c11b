//! The attributes of a catalog's rows, and the rows that meet a condition on them.
//!
//! Conditions recur, so each column keeps the rows of its latest ones. A change of value patches those sets.

use crate::attributes::Kind;
use crate::error::{Result, ensure, invalid};
use crate::filter::{Condition, Test};
use crate::paged::Paged;
use crate::search::{copies::action_hash, row_set::RowSet, table::Table};
use crate::{AttributeValue, Attributes, Filter};
use foldhash::HashSet;
use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, PoisonError};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const MOST_COLUMNS: usize = 256;
/// The conditions that a column remembers.
const CACHED: usize = 128;
/// What those conditions may take together, apart from their sets of rows.
const CACHED_BYTES: usize = 4 << 20;

type Cache = VecDeque<(Arc<Test>, Arc<RowSet>)>;

#[derive(Clone, Default)]
struct Column {
    /// `None` until it has had a value.
    kind: Option<Kind>,
    values: Paged<AttributeValue, 512>,
    /// How many rows have a value.
    filled: usize,
    /// The sum of a hash of each id with its value.
    fingerprint: u64,
    /// The latest first. Clones share it until one of them changes.
    cache: Arc<Mutex<Cache>>,
}

fn value_hash(table: &Table, row: u32, value: &AttributeValue) -> u64 {
    let of_texts = || value.texts().iter().fold(0, |hash, text| xxh3_64_with_seed(text.as_bytes(), hash));
    value.kind().map_or(0, |_| action_hash(&table.id(row), value.bits().unwrap_or_else(of_texts)))
}

impl Column {
    fn value(&self, row: u32) -> &AttributeValue {
        self.values.get(row as usize).unwrap_or(&AttributeValue::Missing)
    }

    fn set(&mut self, table: &Table, changes: impl Iterator<Item = (u32, AttributeValue)>) {
        let mut cache = self.cache.lock().unwrap_or_else(PoisonError::into_inner).clone();
        for (row, value) in changes {
            let (old, new) = (value_hash(table, row, self.value(row)), value_hash(table, row, &value));
            self.fingerprint = self.fingerprint.wrapping_sub(old).wrapping_add(new);
            self.filled =
                self.filled + usize::from(value.kind().is_some()) - usize::from(self.value(row).kind().is_some());
            self.kind = self.kind.or(value.kind());
            for (test, rows) in &mut cache {
                match (test.passes(&value), rows.contains(row)) {
                    (true, false) => _ = Arc::make_mut(rows).insert(row),
                    (false, true) => Arc::make_mut(rows).remove(row),
                    _ => {}
                }
            }
            self.values.set(row as usize, value);
        }
        self.cache = Arc::new(Mutex::new(cache));
    }

    fn rows(&self, name: &str, condition: &Condition, count: usize) -> Result<Arc<RowSet>> {
        let lock = || self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        condition.check(name, self.kind)?;
        let mut cache = lock();
        if let Some(entry) =
            cache.iter().position(|entry| entry.0.condition == *condition).and_then(|at| cache.remove(at))
        {
            cache.push_front(entry);
            return Ok(cache[0].1.clone());
        }
        drop(cache);
        let (test, mut words) = (condition.test(), vec![0u64; count.div_ceil(64)]);
        for (row, value) in self.values.iter().filter(|(row, _)| *row < count) {
            words[row / 64] |= u64::from(test.passes(value)) << (row % 64);
        }
        let (rows, mut cache) = (Arc::new(RowSet::from_words(words)), lock());
        if test.bytes <= CACHED_BYTES {
            cache.truncate(CACHED - 1);
            cache.push_front((Arc::new(test), rows.clone()));
            let mut bytes = 0;
            cache.retain(|entry| {
                bytes += entry.0.bytes;
                bytes <= CACHED_BYTES
            });
        }
        Ok(rows)
    }
}

/// Dead rows have no values.
#[derive(Clone, Default)]
pub(crate) struct AttributeTable {
    columns: BTreeMap<Arc<str>, Column>,
}

impl AttributeTable {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.columns.keys().map(|name| &**name)
    }

    pub fn is_empty(&self) -> bool {
        self.columns.is_empty()
    }

    /// One attribute's value in each row.
    pub fn column<'a>(&'a self, name: &str) -> Option<impl Fn(u32) -> &'a AttributeValue + use<'a>> {
        self.columns.get(name).map(|column| |row| column.value(row))
    }

    pub fn kind(&self, name: &str) -> Option<Kind> {
        self.columns.get(name)?.kind
    }

    /// It changes with any of the attribute's values.
    pub fn fingerprint(&self, name: &str) -> u64 {
        xxh3_64(name.as_bytes()) ^ self.columns.get(name).map_or(0, |column| column.fingerprint)
    }

    /// Every attribute's value in a row.
    pub fn of(&self, row: u32) -> impl Iterator<Item = (&str, &AttributeValue)> {
        self.columns.iter().map(move |(name, column)| (&**name, column.value(row)))
    }

    /// Each column's name, kind and first `rows` values.
    pub fn columns(&self, rows: usize) -> impl Iterator<Item = (&str, Option<Kind>, Vec<AttributeValue>)> {
        let values = move |column: &Column| (0..rows as u32).map(|row| column.value(row).clone()).collect();
        self.columns.iter().map(move |(name, column)| (&**name, column.kind, values(column)))
    }

    /// Adds a column that [`Self::columns`] gave.
    pub fn restore(&mut self, table: &Table, name: &str, kind: Option<Kind>, values: &[AttributeValue]) {
        let (mut column, mut known) = (Column { kind, ..Column::default() }, HashSet::default());
        column.set(table, (0..).zip(values.iter().map(|value| interned(value, &mut known))));
        self.columns.insert(name.into(), column);
    }

    /// Checks that `attributes` are fit to be set for `count` rows.
    pub fn check(&self, attributes: &Attributes, count: usize) -> Result<()> {
        let others =
            self.columns.iter().filter(|(name, column)| column.filled > 0 && !attributes.0.contains_key(&***name));
        ensure!(
            others.count() + attributes.0.len() <= MOST_COLUMNS,
            "a catalog can have at most {MOST_COLUMNS} attributes"
        );
        for (name, values) in &attributes.0 {
            ensure!(values.len() == count, "the attribute {name:?} has {} values for {count} items", values.len());
            let mut expected = self.columns.get(name.as_str()).and_then(|column| column.kind);
            for (at, value) in values.iter().enumerate() {
                let Some(kind) = value.kind() else { continue };
                let expected = *expected.get_or_insert(kind);
                ensure!(kind == expected, "the attribute {name:?} holds {expected}, but its value {at} is {value}");
                if let AttributeValue::Number(number) = value {
                    ensure!(number.is_finite(), "the attribute {name:?} has {number} as its value {at}");
                }
            }
        }
        Ok(())
    }

    /// The attributes must have passed [`Self::check`].
    pub fn set(&mut self, table: &Table, rows: &[u32], attributes: &Attributes) {
        for (name, values) in &attributes.0 {
            let mut known = HashSet::default();
            let values = values.iter().map(|value| interned(value, &mut known));
            self.columns.entry(name.as_str().into()).or_default().set(table, rows.iter().copied().zip(values));
        }
        // A name that no item has stays known to `where` until its place is needed.
        if self.columns.len() > MOST_COLUMNS {
            self.columns.retain(|name, column| column.filled > 0 || attributes.0.contains_key(&**name));
        }
    }

    /// Takes the values of each first row, which has died, to the second if there is one.
    pub fn hand_over(&mut self, table: &Table, moves: &[(u32, Option<u32>)]) {
        for column in self.columns.values_mut().filter(|_| !moves.is_empty()) {
            let moved: Vec<_> =
                moves.iter().filter_map(|&(old, new)| Some((new?, column.value(old).clone()))).collect();
            column.set(table, moves.iter().map(|&(old, _)| (old, AttributeValue::Missing)).chain(moved));
        }
    }

    /// Keeps these rows alone, and numbers them from 0.
    pub fn compact(&mut self, kept: &[u32]) {
        for column in self.columns.values_mut() {
            column.values = kept.iter().map(|&row| column.value(row).clone()).enumerate().collect();
            column.cache = Arc::default();
        }
    }

    /// Takes out of `rows` those that fail the filter. Returns a fingerprint of the attributes that it names.
    pub fn narrow(&self, filter: &Filter, table: &Table, rows: &mut RowSet) -> Result<u64> {
        let mut fingerprint = 0u64;
        for (name, condition) in &filter.0 {
            let column = self.columns.get(name.as_str()).ok_or_else(|| match self.columns.is_empty() {
                true => invalid!("where names the attribute {name:?}, but the catalog has no attributes"),
                false => {
                    let known = self.names().collect::<Vec<_>>().join(", ");
                    invalid!("where names the unknown attribute {name:?}; the catalog has {known}")
                }
            })?;
            // Only rows that have a value are in a column's sets, so `not` is the rest of them.
            match condition {
                Condition::Not { not } => rows.subtract(&*column.rows(name, not, table.rows())?),
                condition => rows.intersect(&*column.rows(name, condition, table.rows())?),
            }
            fingerprint = fingerprint.wrapping_add(self.fingerprint(name));
        }
        Ok(fingerprint)
    }
}

/// Equal strings share their memory.
fn interned(value: &AttributeValue, known: &mut HashSet<Arc<str>>) -> AttributeValue {
    let mut intern = |text: &Arc<str>| {
        known.get(text).cloned().unwrap_or_else(|| {
            known.insert(text.clone());
            text.clone()
        })
    };
    match value {
        AttributeValue::Text(text) => AttributeValue::Text(intern(text)),
        AttributeValue::Texts(texts) => AttributeValue::Texts(texts.iter().map(intern).collect()),
        value => value.clone(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Action, Bandit, Catalog, Matrix};

    #[test]
    fn long_conditions_do_not_pile_up() {
        let column = Column::default();
        let kept: Vec<_> = (0..128)
            .map(|number| {
                let text: Arc<str> = format!("{number}{}", "x".repeat(1 << 20)).into();
                column.rows("brand", &Condition::AnyOf(vec![AttributeValue::Text(text.clone())]), 8).unwrap();
                Arc::downgrade(&text)
            })
            .collect();
        let alive: Vec<_> = (0..128).filter(|&number| kept[number].strong_count() > 0).collect();
        assert_eq!(alive, [125, 126, 127]);
    }

    #[test]
    fn the_limit_counts_only_names_that_an_item_has() {
        let mut bandit = Bandit::new(Catalog::new(Matrix::from_rows(&[[1.0], [2.0]]).unwrap()).unwrap(), 1).unwrap();
        let mut set = |name: usize, value: AttributeValue| {
            bandit.set_attributes(&[Action::Int(0)], &Attributes::new().with(&name.to_string(), vec![value]))
        };
        (0..MOST_COLUMNS).for_each(|name| set(name, true.into()).unwrap());
        assert!(set(MOST_COLUMNS, true.into()).unwrap_err().to_string().contains("at most 256"));
        for name in MOST_COLUMNS..3 * MOST_COLUMNS {
            set(name - 1, AttributeValue::Missing).unwrap();
            set(name, true.into()).unwrap();
        }
        assert_eq!(bandit.attribute_names().len(), MOST_COLUMNS);
    }
}
