//! What a model remembers of how its contexts were made, so that serving makes them as training did.

use serde_json::{Map, Value};
use std::collections::{BTreeMap, BTreeSet};

/// Separates a name from a category, and a namespace from a name.
pub(crate) const SEPARATOR: char = '\u{1f}';
/// How many hashed names are remembered. With more, a new name is no sign of a mistake.
const MOST_NAMES: usize = 4096;
/// Longer names are not remembered.
const LONGEST_NAME: usize = 256;

/// A name's kind is settled once it leads the other by this many values.
const SETTLED: u8 = 32;

/// How names and categories are spelled before they are hashed. A saved model keeps its own.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Spelling {
    /// That of model format 1: names in lower case, and values as they are.
    Original,
    /// As a table's cells are read: without the spaces around them, and with `a.b` as `b` in the namespace `a`.
    #[default]
    Tidy,
    /// As Vowpal Wabbit has them: nothing is changed.
    Exact,
}

impl Spelling {
    pub(crate) fn push_key(self, name: &mut String, key: &str) {
        match self {
            Self::Original => name.push_str(&key.to_lowercase()),
            Self::Tidy => name.extend(key.trim().to_lowercase().chars().map(|c| if c == '.' { SEPARATOR } else { c })),
            Self::Exact => name.push_str(key),
        }
    }

    fn name(self, key: &str) -> String {
        let mut name = String::new();
        self.push_key(&mut name, key);
        name
    }
}

/// What training has shown a name to hold. Numbers and codes vote, and the lead decides for both.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FeatureKind {
    /// `"31"` is then the number 31.
    Number,
    /// Digits in a string, such as a postcode. `10115` is then the category `"10115"`.
    Code,
    /// Neither so far.
    Other,
}

/// The number that a text is, unless leading zeros or its size mark it as a code.
pub fn number_in(text: &str) -> Option<f64> {
    let text = text.trim();
    let digits = text.strip_prefix(['-', '+']).unwrap_or(text);
    let is_padded = digits.len() > 1 && digits.starts_with('0') && digits.bytes().all(|byte| byte.is_ascii_digit());
    text.parse().ok().filter(|number: &f64| number.abs() <= 1e15 && !is_padded)
}

/// The names of a model's features, and what becomes of each.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Schema {
    pub(crate) spelling: Spelling,
    pub(crate) kinds: BTreeMap<String, FeatureKind>,
    /// By how many values each kind leads, unless it is settled.
    pub(crate) leads: BTreeMap<String, u8>,
    /// Each name's position, if a context is these numbers as they are. Empty if names are hashed.
    pub(crate) positions: BTreeMap<String, usize>,
    /// The columns of training logs that were no part of the context.
    pub(crate) ignored: BTreeSet<String>,
    /// Whether a prior reads the context, so that names are hashed beside it and never into it.
    pub(crate) guards_prior: bool,
    /// The length that contexts had before the last new embedding model, if those can still be converted.
    pub(crate) earlier_dim: Option<usize>,
}

impl Schema {
    /// One that knows no names.
    pub const fn new(spelling: Spelling) -> Self {
        Self {
            spelling,
            kinds: BTreeMap::new(),
            leads: BTreeMap::new(),
            positions: BTreeMap::new(),
            ignored: BTreeSet::new(),
            guards_prior: false,
            earlier_dim: None,
        }
    }

    /// Whether the model converts contexts of this length, which its earlier embedding model had.
    pub fn converts(&self, length: usize) -> bool {
        self.earlier_dim == Some(length)
    }

    /// How it spells names.
    pub fn spelling(&self) -> Spelling {
        self.spelling
    }

    /// Whether named features are hashed beside the context. A vector among them is then the context.
    pub fn hashes_beside(&self) -> bool {
        self.guards_prior && self.positions.is_empty()
    }

    /// Whether it has been trained on any name.
    pub fn has_names(&self) -> bool {
        !self.kinds.is_empty()
    }

    /// How many names have a position of their own: none, or as many as a context has numbers.
    pub fn columns(&self) -> usize {
        self.positions.len()
    }

    /// Those names in order, unless there are none or too many to repeat in every record.
    pub fn column_names(&self) -> Option<Vec<String>> {
        let mut names = vec![String::new(); Some(self.columns()).filter(|count| (1..=64).contains(count))?];
        self.positions.iter().for_each(|(name, &position)| names[position] = readable(name));
        Some(names)
    }

    /// Where this name's number goes, if it is not hashed.
    pub fn position(&self, key: &str) -> Option<usize> {
        self.positions.get(&self.spelling.name(key)).copied()
    }

    /// Whether this name was trained on.
    pub fn knows(&self, key: &str) -> bool {
        self.kinds.contains_key(&self.spelling.name(key))
    }

    /// Whether this name's digits were categories in training.
    pub fn is_code(&self, key: &str) -> bool {
        self.kinds.get(&self.spelling.name(key)) == Some(&FeatureKind::Code)
    }

    /// Whether this name was left out in training.
    pub fn ignores(&self, key: &str) -> bool {
        self.ignored.contains(&self.spelling.name(key))
    }

    /// The names that it was trained on, and those that it leaves out, for people to read.
    pub fn names(&self) -> (Vec<String>, Vec<String>) {
        let readable = |name: &String| readable(name);
        (self.kinds.keys().map(readable).collect(), self.ignored.iter().map(readable).collect())
    }

    /// Notes that a context is the numbers with these names, in this order. `v[0]` is the first of the list `v`.
    /// It has no effect once there are names, or if two of these are spelled alike.
    pub fn set_columns(&mut self, keys: &[String]) {
        let positions: BTreeMap<String, usize> = keys.iter().map(|key| self.spelling.name(key)).zip(0..).collect();
        if self.has_names() || self.spelling == Spelling::Exact || positions.len() < keys.len() {
            return;
        }
        for name in positions.keys() {
            let list = name.strip_suffix(']').and_then(|name| Some(name.rsplit_once('[')?.0));
            self.kinds.insert(list.unwrap_or(name).to_owned(), FeatureKind::Number);
            self.ignored.remove(list.unwrap_or(name));
        }
        self.positions = positions;
    }

    /// Notes whether a column is left out of the context. One that was trained on never is.
    pub fn set_ignored(&mut self, key: &str, ignored: bool) {
        let name = self.spelling.name(key);
        if !ignored {
            self.ignored.remove(&name);
        } else if self.spelling == Spelling::Tidy && !self.kinds.contains_key(&name) && self.ignored.len() < MOST_NAMES
        {
            self.ignored.insert(name);
        }
    }

    /// Takes Vowpal Wabbit's spelling, unless it has names already or is that of an old model.
    pub fn spell_exactly(&mut self) {
        if self.spelling == Spelling::Tidy && !self.has_names() {
            self.spelling = Spelling::Exact;
        }
    }

    /// Visits each value that is neither null, ignored nor an object, with its whole name. `name` is the namespace
    /// and its separator, or empty.
    pub(crate) fn leaves(
        &self,
        name: &mut String,
        object: &Map<String, Value>,
        visit: &mut dyn FnMut(&mut String, &Value),
    ) {
        let namespace = name.len();
        for (key, value) in object {
            self.spelling.push_key(name, key);
            match value {
                Value::Null => {}
                Value::Object(inner) => {
                    name.push(SEPARATOR);
                    self.leaves(name, inner, visit);
                }
                _ if self.ignored.contains(name) => {}
                _ => visit(name, value),
            }
            name.truncate(namespace);
        }
    }

    /// What training on these features would add to [`Self::kinds`].
    pub(crate) fn news(&self, features: &Map<String, Value>) -> Vec<(String, FeatureKind)> {
        let mut news = Vec::new();
        self.leaves(&mut String::new(), features, &mut |name, value| {
            let kind = match value {
                Value::Number(_) => FeatureKind::Number,
                Value::String(text) if number_in(text).is_some() => FeatureKind::Code,
                _ => FeatureKind::Other,
            };
            let is_news = match self.kinds.get(name) {
                Some(&known) => known == FeatureKind::Other && kind != known,
                None => name.len() <= LONGEST_NAME && self.kinds.len() + news.len() < MOST_NAMES,
            };
            if is_news {
                news.push((name.clone(), kind));
            }
        });
        news
    }

    /// The kinds and leads that training on these features would change. A fraction is no code, so it votes even
    /// against a settled one, and never for one against numbers.
    pub(crate) fn votes(&self, features: &Map<String, Value>) -> Vec<(String, FeatureKind, u8)> {
        let mut votes: Vec<_> = self.news(features).into_iter().map(|(name, kind)| (name, kind, 1)).collect();
        self.leaves(&mut String::new(), features, &mut |name, value| {
            let (kind, number) = match value {
                Value::Number(number) => (FeatureKind::Number, number.as_f64()),
                Value::String(text) if !self.leads.is_empty() => (FeatureKind::Code, number_in(text)),
                _ => return,
            };
            let Some((&known, number)) = self.kinds.get(name).zip(number) else { return };
            let (lead, is_whole) = (self.leads.get(name).copied().unwrap_or(SETTLED), number.fract() == 0.0);
            let is_heard = if is_whole { lead < SETTLED } else { kind == FeatureKind::Number };
            match known {
                FeatureKind::Other => {}
                _ if known == kind => votes.extend((lead < SETTLED).then(|| (name.clone(), kind, lead + 1))),
                _ if is_heard => votes.push((name.clone(), if lead > 1 { known } else { kind }, lead.max(2) - 1)),
                _ => {}
            }
        });
        votes
    }

    pub(crate) fn count(&mut self, votes: Vec<(String, FeatureKind, u8)>) {
        for (name, kind, lead) in votes {
            self.kinds.insert(name.clone(), kind);
            if lead < SETTLED && kind != FeatureKind::Other {
                self.leads.insert(name, lead);
            } else {
                self.leads.remove(&name);
            }
        }
    }

    /// Visits the names of codes that come as fractions.
    pub(crate) fn mistyped(&self, features: &Map<String, Value>, mut visit: impl FnMut(String)) {
        self.leaves(&mut String::new(), features, &mut |name, value| {
            if value.as_f64().is_some_and(|number| number.fract() != 0.0)
                && self.kinds.get(name) == Some(&FeatureKind::Code)
            {
                visit(readable(name));
            }
        });
    }

    /// Visits the names that it was never trained on.
    pub(crate) fn unknown(&self, features: &Map<String, Value>, mut visit: impl FnMut(String)) {
        if self.spelling == Spelling::Exact || self.positions.is_empty() && self.kinds.len() >= MOST_NAMES {
            return;
        }
        self.leaves(&mut String::new(), features, &mut |name, _| {
            if name.len() <= LONGEST_NAME && !self.kinds.contains_key(name) {
                visit(readable(name));
            }
        });
    }
}

fn readable(name: &str) -> String {
    name.replace(SEPARATOR, ".")
}
