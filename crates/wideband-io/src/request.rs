//! One request, and how a line of JSON becomes one.

use crate::encoder::{Encoded, Encoder};
use crate::error::{Fallible, quote};
use crate::table::{cell, json, names, time, to_id, to_user};
use crate::{Description, IdType, ReadOptions};
use serde_json::Value;
use std::sync::Arc;
use wideband::schema::number_in;
use wideband::{Action, Decision, Request};

/// A request that was read, and its name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Context {
    /// The value in the column `id`, or in the one that [`ReadOptions::id_column`] names.
    pub id: Option<String>,
    /// What to ask a bandit.
    pub request: Request<'static>,
    /// Whether its line gave `k`, and `explore_slots`.
    pub has_shape: [bool; 2],
}

impl Context {
    pub(crate) fn with(mut self, Encoded { values, features, columns }: Encoded) -> Self {
        self.request.context = wideband::Context { vector: Some(values.into()), named: features, columns };
        self
    }

    /// Its context as numbers.
    pub fn values(&self) -> &[f32] {
        self.request.context.vector.as_deref().unwrap_or_default()
    }

    /// Its request, with this `k` and these `explore_slots` where its line gave none.
    pub fn shaped(&self, k: usize, explore_slots: usize) -> Request<'static> {
        let request = if self.has_shape[0] { self.request.clone() } else { self.request.clone().k(k) };
        if self.has_shape[1] { request } else { request.explore_slots(explore_slots) }
    }

    /// Gives the record of this request's decision the request's name.
    pub fn complete(self, decision: &mut Decision) {
        if let Some(id) = self.id {
            decision.id = id;
        }
    }
}

pub(crate) fn id_text(id: Action) -> String {
    if let Action::Text(text) = id { text } else { id.to_string() }
}

type Entries = Vec<(String, Value)>;

pub(crate) struct JsonRequests<'a> {
    pub encoder: &'a mut Encoder,
    pub options: &'a ReadOptions,
    pub description: &'a mut Description,
}

fn named_in(patterns: &[String], name: &str) -> bool {
    patterns.iter().any(|pattern| names::matches(&names::key(pattern), &names::key(name)))
}

impl JsonRequests<'_> {
    pub fn read(&mut self, text: &str) -> Fallible<Context> {
        let (mut id, mut request, mut features) = (None, Request::default(), Vec::new());
        let mut has_shape = [false; 2];
        let id_key = names::key(self.options.id_column.as_deref().unwrap_or("id"));
        for (name, value) in json::entries(text)? {
            let blame = |error| if name == "where" { format!("{error}") } else { format!("{name}: {error}") };
            match (name.as_str(), value) {
                (_, Value::Null) if names::key(&name) == id_key => {}
                (_, value) if names::key(&name) == id_key => id = Some(id_text(to_id(&value, Some(IdType::Text))?)),
                (_, value) if self.is_key(&name, &value) => {
                    request.read_key(&name, &value).map_err(blame)?;
                    has_shape[0] |= name == "k" && !value.is_null();
                    has_shape[1] |= name == "explore_slots" && !value.is_null();
                    if name == "placement" && self.is_wanted(&name) {
                        features.push((name, value));
                    }
                }
                (_, value) if self.is_user(&name, &value) => {
                    let user = to_user(&value).map_err(|cause| format!("{name}: {cause}"))?;
                    request.user =
                        if name.len() > "user".len() { user.or(request.user) } else { request.user.or(user) };
                    // An old model may have been trained with `user` as a category.
                    let was_feature = self.encoder.is_original() && !names::is_id(&name);
                    if was_feature || self.is_wanted(&name) {
                        features.push((name, value));
                    }
                }
                ("k" | "explore_slots", value) if !self.is_wanted(&name) && !self.options.is_row => {
                    let warning = format!("{name} is read as a feature, and does not shape the slate");
                    self.description.warn(warning);
                    features.push((name, value));
                }
                (_, value) => features.push((name, value)),
            }
        }
        Ok(Context { id, request, has_shape }.with(self.context(features)?))
    }

    /// Whether an entry is a key of the request. Other entries of these names are features: those of another shape,
    /// and those that the model was trained on.
    fn is_key(&self, name: &str, value: &Value) -> bool {
        let is_trained = |inner: &String| self.encoder.schema.knows(&format!("{name}.{inner}"));
        match (name, value) {
            // The context and the user have many spellings.
            ("context" | "user", _) => false,
            // One row stands for a context, and its caller gives the slate's shape.
            ("k" | "explore_slots", _) if self.options.is_row => false,
            ("allow" | "exclude" | "candidates", _) | ("partial", Value::Bool(_)) => true,
            ("where", _) => value.is_object() || value.is_null(),
            ("placement", _) => value.is_string(),
            (_, Value::Object(inner)) if inner.keys().any(is_trained) => false,
            _ => {
                let was_feature = self.is_wanted(name) || self.encoder.is_original();
                !was_feature && Request::KEYS.contains(&name) && Request::default().read_key(name, value).is_ok()
            }
        }
    }

    fn is_user(&self, name: &str, value: &Value) -> bool {
        match &self.options.user_column {
            Some(column) => names::key(column) == names::key(name),
            None => names::is_user(name) && (value.is_null() || to_user(value).is_ok()),
        }
    }

    fn is_wanted(&self, name: &str) -> bool {
        self.encoder.schema.knows(name) || named_in(&self.options.context_columns, name)
    }

    fn mark_categories(&self, name: &str, value: &mut Value) {
        match value {
            Value::Number(_) if named_in(&self.options.category_columns, name) => *value = value.to_string().into(),
            Value::Object(inner) => inner.iter_mut().for_each(|(name, value)| self.mark_categories(name, value)),
            _ => {}
        }
    }

    /// Leaves out the keys that would be no part of the context as columns of a table.
    fn select(&mut self, entries: &mut Entries) {
        let (patterns, is_original) = (&self.options.context_columns, self.encoder.is_original());
        entries.retain(|(name, value)| {
            if self.is_wanted(name) && (patterns.is_empty() || named_in(patterns, name)) {
                if self.encoder.schema.ignores(name) {
                    self.encoder.schema_mut().set_ignored(name, false);
                }
                return true;
            }
            if !patterns.is_empty() || !value.is_object() && self.encoder.schema.ignores(name) {
                return false;
            }
            let by_name = names::is_id(name) || names::is_time(name) || names::is_index(name);
            let bookkeeping = !value.is_object() && by_name || !is_original && time::is_time(value);
            if bookkeeping {
                let warning =
                    format!("ids and times are no part of the context: {}; see --context-columns", quote(name));
                self.description.warn(warning);
            }
            !bookkeeping
        });
        if entries.is_empty() && patterns.iter().any(|pattern| !names::is_none(pattern)) {
            self.description.warn("--context-columns fits no key of some lines, so their contexts are zero");
        }
    }

    /// Digits are a number, as they would be in a table.
    fn settle_digits(&mut self, entries: &mut Entries) {
        for (name, value) in entries {
            let is_open = !self.encoder.schema.knows(name) && !named_in(&self.options.category_columns, name);
            if let Some(number) = value.as_str().and_then(number_in).filter(|_| is_open) {
                self.description
                    .warn(format!("the text in {} is read as numbers; see --category-columns", quote(name)));
                *value = number.into();
            }
        }
    }

    fn context(&mut self, mut entries: Entries) -> Fallible<Encoded> {
        entries.iter_mut().for_each(|(name, value)| self.mark_categories(name, value));
        self.select(&mut entries);
        let (dim, schema) = (self.options.context_dim, self.encoder.schema.clone());
        let is_hashed = |name: &str| schema.columns() == 0 && schema.knows(name);
        let is_whole = |(name, value): &(String, Value)| {
            let fits = |items: &Vec<Value>| Some(items.len()) == dim && items.iter().all(Value::is_number);
            let alone = entries.len() == 1 && value.as_array().is_some_and(fits);
            let named =
                names::is_vector(name) && (value.is_array() || names::key(name) == "context" && !value.is_string());
            (named || alone) && !is_hashed(name)
        };
        if let Some(whole) = entries.iter().position(is_whole) {
            let (_, value) = entries.remove(whole);
            entries
                .iter()
                .for_each(|(name, _)| self.description.warn(format!("no part of the context: {}", quote(name))));
            return self.encoder.context(value);
        }
        if !self.encoder.is_original() {
            self.settle_digits(&mut entries);
        }
        if let Some(series) = series(&entries).filter(|_| !is_hashed(&entries[0].0)) {
            if dim.is_none_or(|dim| dim == series.len()) {
                return self.encoder.vector(series.into_iter().map(cell::to_f32).collect::<Fallible<_>>()?);
            }
            self.description
                .warn("numbered keys are hashed as names, because they are not as many as a context has numbers");
        }
        let is_numeric = |(_, value): &(String, Value)| value.is_number() || value.is_boolean() || value.is_null();
        if dim == Some(entries.len())
            && !schema.has_names()
            && (self.options.is_row || !self.encoder.is_original())
            && entries.iter().all(is_numeric)
        {
            self.encoder.schema_mut().set_columns(&entries.iter().map(|entry| entry.0.clone()).collect::<Vec<_>>());
        }
        self.encoder.named(Arc::new(entries.into_iter().filter(|entry| !entry.1.is_null()).collect()))
    }
}

/// Keys such as x0, x1, ... are one vector, as they are in a table.
fn series(entries: &Entries) -> Option<Vec<&Value>> {
    let mut run: Vec<_> =
        entries.iter().map(|(name, value)| Some((names::numbered(name)?, value))).collect::<Option<_>>()?;
    run.sort_by_key(|((_, number), _)| *number);
    let is_vector = run.len() > 1 && run.iter().all(|((stem, _), value)| *stem == run[0].0.0 && value.is_number());
    is_vector.then(|| run.into_iter().map(|(_, value)| value).collect())
}
