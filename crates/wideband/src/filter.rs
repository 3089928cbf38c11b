//! Conditions on the items' attributes.

use crate::AttributeValue;
use crate::attributes::Kind;
use crate::error::{ensure, invalid};
use foldhash::HashSet;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use std::collections::BTreeMap;
use std::sync::Arc;

/// Conditions that must all hold for an item to be eligible: `where` in Python and JSON.
///
/// As JSON: `{"category": ["shoes", "boots"], "price": {"min": 10, "max": 50}, "in_stock": true,
/// "brand": {"not": ["acme"]}}`.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(transparent)]
#[must_use]
pub struct Filter(pub(crate) BTreeMap<String, Condition>);

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub(crate) enum Condition {
    Is(AttributeValue),
    AnyOf(Vec<AttributeValue>),
    Between {
        #[serde(skip_serializing_if = "Option::is_none")]
        min: Option<f64>,
        #[serde(skip_serializing_if = "Option::is_none")]
        max: Option<f64>,
    },
    /// An item without a value meets it.
    Not {
        not: Box<Condition>,
    },
}

/// A condition, ready to try on many values.
pub(crate) struct Test {
    pub condition: Condition,
    texts: HashSet<Arc<str>>,
    /// The sorted bits of the numbers and flags.
    numbers: Vec<u64>,
    /// About the memory that it takes.
    pub bytes: usize,
}

impl Test {
    #[inline]
    pub fn passes(&self, value: &AttributeValue) -> bool {
        let (condition, is_negated) = self.condition.affirmed();
        is_negated
            ^ match (condition, value) {
                (Condition::Between { min, max }, &AttributeValue::Number(number)) => {
                    min.is_none_or(|min| number >= min) & max.is_none_or(|max| number <= max)
                }
                (_, AttributeValue::Text(_) | AttributeValue::Texts(_)) => {
                    value.texts().iter().any(|text| self.texts.contains(text))
                }
                _ => value.bits().is_some_and(|bits| self.numbers.binary_search(&bits).is_ok()),
            }
    }
}

impl Filter {
    /// The same with each name as the catalog spells it, if some differ from those only in letter case.
    pub(crate) fn spelled_as(&self, known: &[&str]) -> Option<Self> {
        let respelled = |name: &String| {
            let mut alike = known.iter().filter(|known| known.to_lowercase() == name.to_lowercase());
            alike
                .next()
                .filter(|only| alike.next().is_none() && !self.0.contains_key(**only))
                .map(|only| (*only).to_owned())
        };
        let entry = |(name, condition): (&String, &Condition)| {
            (respelled(name).unwrap_or_else(|| name.clone()), condition.clone())
        };
        let is_misspelled = self.0.keys().any(|name| !known.contains(&name.as_str()));
        is_misspelled.then(|| Self(self.0.iter().map(entry).collect())).filter(|new| new.0.len() == self.0.len())
    }

    /// No conditions.
    pub fn new() -> Self {
        Self::default()
    }

    fn with(mut self, name: &str, condition: Condition) -> Self {
        self.0.insert(name.to_owned(), condition);
        self
    }

    /// The attribute must have this value.
    pub fn is(self, name: &str, value: impl Into<AttributeValue>) -> Self {
        match value.into() {
            AttributeValue::Texts(texts) => self.any_of(name, texts.iter().cloned().map(AttributeValue::Text)),
            value => self.with(name, Condition::Is(value)),
        }
    }

    /// The attribute must have one of these values.
    pub fn any_of(self, name: &str, values: impl IntoIterator<Item = impl Into<AttributeValue>>) -> Self {
        self.with(name, Condition::AnyOf(values.into_iter().map(Into::into).collect()))
    }

    /// The attribute must have none of these values. An item that lacks it is eligible.
    pub fn not(self, name: &str, values: impl IntoIterator<Item = impl Into<AttributeValue>>) -> Self {
        self.with(name, Condition::Not { not: Condition::AnyOf(values.into_iter().map(Into::into).collect()).into() })
    }

    /// The attribute must lie between these bounds, both included. `None` is no bound.
    pub fn between(self, name: &str, min: impl Into<Option<f64>>, max: impl Into<Option<f64>>) -> Self {
        let min = min.into().filter(|&min| min != f64::NEG_INFINITY);
        self.with(name, Condition::Between { min, max: max.into().filter(|&max| max != f64::INFINITY) })
    }
}

impl Condition {
    /// The condition without its `not`, and whether it had one.
    #[inline]
    fn affirmed(&self) -> (&Self, bool) {
        if let Self::Not { not } = self { (not, true) } else { (self, false) }
    }

    fn named_values(&self) -> &[AttributeValue] {
        match self.affirmed().0 {
            Self::Is(value) => std::slice::from_ref(value),
            Self::AnyOf(values) => values,
            _ => &[],
        }
    }

    pub fn test(&self) -> Test {
        /// About what a value takes, apart from its text.
        const VALUE_BYTES: usize = 96;
        let values = self.named_values();
        let mut numbers: Vec<u64> = values.iter().filter_map(AttributeValue::bits).collect();
        numbers.sort_unstable();
        let texts: HashSet<Arc<str>> = values.iter().flat_map(AttributeValue::texts).cloned().collect();
        let bytes = VALUE_BYTES * values.len()
            + values.iter().flat_map(AttributeValue::texts).map(|text| text.len()).sum::<usize>();
        Test { condition: self.clone(), texts, numbers, bytes }
    }

    /// Checks that it makes sense for an attribute of this kind.
    pub fn check(&self, name: &str, kind: Option<Kind>) -> crate::Result<()> {
        let Some(kind) = kind else { return Ok(()) };
        if let Self::Between { min, max } = *self.affirmed().0 {
            ensure!(kind == Kind::Number, "where has bounds on {name:?}, but that attribute holds {kind}");
            let (min, max) = (min.unwrap_or(f64::NEG_INFINITY), max.unwrap_or(f64::INFINITY));
            ensure!(min <= max, "where has a min of {min} and a max of {max} on {name:?}, so no item is eligible");
        }
        match self.named_values().iter().find(|value| value.kind() != Some(kind)) {
            Some(value) => Err(invalid!("where compares {name:?} with {value}, but that attribute holds {kind}")),
            None => Ok(()),
        }
    }

    fn parse(value: &Value) -> Result<Self, String> {
        let single = |value: &Value| match value {
            Value::Bool(flag) => Ok(AttributeValue::Flag(*flag)),
            Value::Number(number) => Ok(number.as_f64().unwrap_or(f64::NAN).into()),
            Value::String(text) => Ok(text.as_str().into()),
            _ => Err("its values must be strings, numbers or booleans".to_owned()),
        };
        match value {
            Value::Array(values) => values.iter().map(single).collect::<Result<_, _>>().map(Self::AnyOf),
            Value::Object(inner)
                if inner.len() == 1
                    && let Some(negated) = inner.get("not") =>
            {
                match Self::parse(negated)? {
                    Self::Not { .. } => Err("a \"not\" cannot hold another".to_owned()),
                    negated => Ok(Self::Not { not: negated.into() }),
                }
            }
            Value::Object(bounds) => {
                if let Some(key) = bounds.keys().find(|key| !["min", "max"].contains(&key.as_str())) {
                    return Err(format!("{key:?} is no bound; use \"min\" and \"max\", or \"not\" alone"));
                }
                let bound = |key: &str| match bounds.get(key).unwrap_or(&Value::Null) {
                    Value::Null => Ok(None),
                    value => value.as_f64().map(Some).ok_or_else(|| format!("its {key} must be a number")),
                };
                Ok(Self::Between { min: bound("min")?, max: bound("max")? })
            }
            value => single(value).map(Self::Is),
        }
    }
}

impl<'de> Deserialize<'de> for Filter {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let condition = |(name, value): (String, Value)| match Condition::parse(&value) {
            Ok(condition) => Ok((name, condition)),
            Err(cause) => Err(D::Error::custom(format!("where has a bad condition on {name:?}: {cause}"))),
        };
        BTreeMap::deserialize(deserializer)?.into_iter().map(condition).collect::<Result<_, _>>().map(Self)
    }
}
