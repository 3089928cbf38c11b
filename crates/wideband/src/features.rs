use crate::error::{Result, ensure, invalid};
use crate::matrix::check_vector;
use crate::schema::{FeatureKind, SEPARATOR, Schema, Spelling, number_in};
use serde_json::{Map, Value};
use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use xxhash_rust::xxh3::xxh3_64;

/// The most bytes that one context's features may have in all. A name counts once for each value under it.
const MOST_BYTES: usize = 1 << 27;

static ORIGINAL: LazyLock<Arc<Schema>> = LazyLock::new(|| Arc::new(Schema::new(Spelling::Original)));

/// Turns named features, such as `{"country": "DE", "age": 31}`, into a vector by hashing their names.
///
/// Each feature goes to two signed positions, so that two features are rarely indistinguishable. The scheme is
/// the same on every machine and in every release. [`crate::Bandit::features`] gives one that also follows what the
/// bandit remembers of its training.
#[derive(Clone, Debug)]
pub struct Features {
    values: Vec<f32>,
    schema: Arc<Schema>,
    /// Whether the schema's columns give each name its position.
    by_position: bool,
    bytes: usize,
    fault: Option<String>,
}

impl Features {
    /// An empty vector of `dim` numbers.
    pub fn new(dim: usize) -> Self {
        Self::with_schema(dim, ORIGINAL.clone())
    }

    /// One that follows a model's schema.
    #[doc(hidden)]
    pub fn with_schema(dim: usize, schema: Arc<Schema>) -> Self {
        Self { values: vec![0.0; dim], by_position: schema.columns() > 0, schema, bytes: 0, fault: None }
    }

    /// Features that come beside a context, hashed to `dim` numbers.
    pub(crate) fn beside(dim: usize, schema: Arc<Schema>, named: &Map<String, Value>) -> Result<Vec<f32>> {
        let mut features = Self { by_position: false, ..Self::with_schema(dim, schema) };
        features.namespace(&mut String::new(), named);
        features.finish()
    }

    /// Adds a numeric feature.
    pub fn number(&mut self, name: &str, value: f64) -> &mut Self {
        self.bytes += name.len();
        let dim = self.values.len() as u64;
        if dim == 0 || self.bytes > MOST_BYTES {
            return self;
        }
        if self.by_position {
            if let Some(place) = self.schema.position(name).and_then(|position| self.values.get_mut(position)) {
                *place = value as f32;
            }
            return self;
        }
        let hash = xxh3_64(name.as_bytes());
        let (low, high) = (hash & 0xffff_ffff, hash >> 32);
        let signed = |bits: u64| if bits & 1 == 0 { value as f32 } else { -value as f32 };
        let first = (low >> 1) % dim;
        self.values[first as usize] += signed(low);
        if dim > 1 {
            let second = (first + 1 + (high >> 1) % (dim - 1)) % dim;
            self.values[second as usize] += signed(high);
        }
        self
    }

    /// Adds a categorical feature.
    pub fn category(&mut self, name: &str, category: &str) -> &mut Self {
        if self.bytes > MOST_BYTES {
            return self;
        }
        if self.by_position && self.schema.knows(name) {
            self.fault.get_or_insert_with(|| format!("the feature {name:?} must be a number, not {category:.60?}"));
        }
        self.number(&format!("{name}{SEPARATOR}{category}"), 1.0)
    }

    /// Adds every entry of a JSON object. Strings and booleans are categories, nested objects are namespaces,
    /// numbers in a list are positional, strings in a list are a set of categories, and null is skipped.
    /// Letter case matters in categories but not in keys, so that a table's headers and JSON's keys agree.
    ///
    /// For a bandit with a prior it takes only a list that is as long as a context. Give the object to
    /// [`crate::Request::features`] too, for the rest.
    pub fn object(&mut self, object: &Map<String, Value>) -> &mut Self {
        if !self.schema.hashes_beside() {
            self.namespace(&mut String::new(), object);
        } else if let Some((_, vector)) = vector_among(object, self.values.len()) {
            self.values = vector;
        }
        self
    }

    fn namespace(&mut self, name: &mut String, object: &Map<String, Value>) {
        self.schema.clone().leaves(name, object, &mut |name, value| self.value(name, value));
    }

    /// `name` is as it was afterwards.
    fn value(&mut self, name: &mut String, value: &Value) {
        let (length, is_tidy) = (name.len(), self.schema.spelling == Spelling::Tidy);
        let kind = self.schema.kinds.get(name).copied().filter(|_| is_tidy);
        match value {
            Value::Null => {}
            Value::Bool(flag) if self.by_position => _ = self.number(name, f64::from(*flag)),
            Value::Bool(flag) => _ = self.category(name, if *flag { "true" } else { "false" }),
            Value::Number(number) => match (kind, number.as_f64().unwrap_or(f64::NAN)) {
                // A whole float prints as the integer that it was before its column had a gap.
                (Some(FeatureKind::Code), code) => _ = self.category(name, &code.to_string()),
                (_, number) => _ = self.number(name, number),
            },
            Value::String(text) if is_tidy => self.tidy_text(name, text.trim(), kind),
            Value::String(category) => _ = self.category(name, category),
            Value::Array(items) => {
                for (position, item) in items.iter().enumerate() {
                    if matches!(item, Value::Number(_) | Value::Array(_)) {
                        name.push_str(&format!("[{position}]"));
                    }
                    self.value(name, item);
                    name.truncate(length);
                }
            }
            Value::Object(inner) => {
                name.push(SEPARATOR);
                self.namespace(name, inner);
                name.truncate(length);
            }
        }
    }

    /// Text means what it would mean in a cell of the table that was trained on.
    fn tidy_text(&mut self, name: &mut String, text: &str, kind: Option<FeatureKind>) {
        let is_among = |words: &[&str]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
        let is_numeric = kind == Some(FeatureKind::Number);
        if let Some(number) = number_in(text).filter(|_| is_numeric) {
            self.number(name, number);
        } else if is_among(&["true", "false"]) {
            self.value(name, &Value::Bool(is_among(&["true"])));
        } else if !(text.is_empty() || is_numeric && is_among(&["na", "n/a", "<na>", "nan", "null", "none"])) {
            self.category(name, text);
        }
    }

    /// The vector, or an error if a value was not finite or was too large.
    pub fn finish(self) -> Result<Vec<f32>> {
        ensure!(!self.values.is_empty(), "named features need a dimension of at least 1");
        ensure!(
            self.bytes <= MOST_BYTES,
            "the features pass the limit of {} MiB, in which a name counts once for each value under it",
            MOST_BYTES >> 20
        );
        if let Some(fault) = self.fault {
            return Err(invalid!("{fault}"));
        }
        check_vector("", &self.values, self.values.len())
            .map_err(|_| invalid!("a named feature is NaN, infinite or beyond the limit of 1e15"))?;
        Ok(self.values)
    }
}

/// The vector of `dim` numbers among named features, and the keys that it is made of: a list, or keys such as `x0`,
/// `x1` and so on. `None` unless there is just one.
pub(crate) fn vector_among(named: &Map<String, Value>, dim: usize) -> Option<(Vec<&String>, Vec<f32>)> {
    let numbers = |values: &mut dyn Iterator<Item = &Value>| -> Option<Vec<f32>> {
        values.map(|value| Some(value.as_f64()? as f32)).collect()
    };
    let mut found = Vec::new();
    let mut series = BTreeMap::<&str, BTreeMap<usize, &String>>::new();
    for (key, value) in named {
        let stem = key.trim_end_matches(|letter: char| letter.is_ascii_digit());
        if let Some(list) = value.as_array().filter(|list| list.len() == dim) {
            found.extend(numbers(&mut list.iter()).map(|vector| (vec![key], vector)));
        } else if let Ok(number) = key[stem.len()..].parse() {
            series.entry(stem).or_default().insert(number, key);
        }
    }
    for keys in series.into_values().filter(|keys| keys.len() == dim) {
        let vector = numbers(&mut keys.values().map(|&key| &named[key]));
        found.extend(vector.map(|vector| (keys.into_values().collect(), vector)));
    }
    found.pop().filter(|_| found.is_empty())
}
