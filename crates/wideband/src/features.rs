use crate::error::{Result, ensure, invalid};
use crate::matrix::check_vector;
use serde_json::{Map, Value};
use xxhash_rust::xxh3::xxh3_64;

/// Separates a name from a category, and a namespace from a name.
const SEPARATOR: char = '\u{1f}';

/// Turns named features, such as `{"country": "DE", "age": 31}`, into a vector by hashing their names.
///
/// Each feature goes to two signed positions, so that two features are rarely indistinguishable. The scheme is
/// the same on every machine and in every release.
#[derive(Clone, Debug)]
pub struct Features {
    values: Vec<f32>,
}

impl Features {
    /// An empty vector of `dim` numbers.
    pub fn new(dim: usize) -> Self {
        Self { values: vec![0.0; dim] }
    }

    /// Adds a numeric feature.
    pub fn number(&mut self, name: &str, value: f64) -> &mut Self {
        let (hash, dim) = (xxh3_64(name.as_bytes()), self.values.len() as u64);
        if dim == 0 {
            return self;
        }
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
        self.number(&format!("{name}{SEPARATOR}{category}"), 1.0)
    }

    /// Adds every entry of a JSON object. Strings and booleans are categories, nested objects are namespaces,
    /// numbers in a list are positional, strings in a list are a set of categories, and null is skipped.
    /// Letter case matters in categories but not in keys, so that a table's headers and JSON's keys agree.
    pub fn object(&mut self, object: &Map<String, Value>) -> &mut Self {
        for (name, value) in object {
            self.entry(name, value);
        }
        self
    }

    /// Adds one entry, as [`Features::object`] does.
    #[doc(hidden)]
    pub fn entry(&mut self, name: &str, value: &Value) -> &mut Self {
        self.value(&name.to_lowercase(), value);
        self
    }

    fn value(&mut self, name: &str, value: &Value) {
        match value {
            Value::Null => {}
            Value::Bool(flag) => _ = self.category(name, if *flag { "true" } else { "false" }),
            Value::Number(number) => _ = self.number(name, number.as_f64().unwrap_or(f64::NAN)),
            Value::String(category) => _ = self.category(name, category),
            Value::Array(items) => {
                for (position, item) in items.iter().enumerate() {
                    match item {
                        Value::Number(_) | Value::Array(_) => self.value(&format!("{name}[{position}]"), item),
                        _ => self.value(name, item),
                    }
                }
            }
            Value::Object(inner) => {
                for (key, item) in inner {
                    self.value(&format!("{name}{SEPARATOR}{}", key.to_lowercase()), item);
                }
            }
        }
    }

    /// The vector, or an error if a value was not finite or was too large.
    pub fn finish(self) -> Result<Vec<f32>> {
        ensure!(!self.values.is_empty(), "named features need a dimension of at least 1");
        check_vector("", &self.values, self.values.len())
            .map_err(|_| invalid!("a named feature is NaN, infinite or beyond the limit of 1e15"))?;
        Ok(self.values)
    }
}
