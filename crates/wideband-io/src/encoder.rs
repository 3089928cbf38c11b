//! Turns vectors and named features into contexts of one length, as the model would.

use crate::error::{Fallible, require};
use crate::table::cell;
use crate::{DEFAULT_HASHED_DIM, ReadOptions};
use serde_json::{Map, Value};
use std::sync::Arc;
use wideband::schema::{Schema, Spelling};
use wideband::{Decision, Features};

/// A context, and what it was made of.
#[derive(Default)]
pub(crate) struct Encoded {
    pub values: Vec<f32>,
    pub features: Option<Arc<Map<String, Value>>>,
    pub columns: Option<Vec<String>>,
}

impl Encoded {
    pub fn put_in(self, decision: &mut Decision) {
        (decision.context, decision.features, decision.columns) = (self.values, self.features, self.columns);
    }
}

pub(crate) struct Encoder {
    pub model_dim: Option<usize>,
    /// The model's length, or else that of the first context.
    expected: Option<usize>,
    /// The model's, and what the file adds to it.
    pub schema: Arc<Schema>,
}

impl Encoder {
    pub fn new(options: &ReadOptions) -> Self {
        Self { expected: options.context_dim, model_dim: options.context_dim, schema: options.schema.clone() }
    }

    /// Whether the model is from before features were tidied, and so must be given them as they were then.
    pub fn is_original(&self) -> bool {
        self.schema.spelling() == Spelling::Original
    }

    pub fn schema_mut(&mut self) -> &mut Schema {
        Arc::make_mut(&mut self.schema)
    }

    pub fn dim(&self) -> usize {
        self.expected.unwrap_or(DEFAULT_HASHED_DIM)
    }

    pub fn check(&mut self, context: Vec<f32>) -> Fallible<Vec<f32>> {
        let expected = *self.expected.get_or_insert(context.len());
        let fits = context.len() == expected || self.schema.converts(context.len());
        require!(fits, "the context has {} numbers, but {expected} are expected", context.len());
        Ok(context)
    }

    pub fn finish(&mut self, features: Features) -> Fallible<Vec<f32>> {
        self.check(features.finish().map_err(|error| error.to_string())?)
    }

    pub fn vector(&mut self, values: Vec<f32>) -> Fallible<Encoded> {
        Ok(Encoded { values: self.check(values)?, ..Encoded::default() })
    }

    pub fn named(&mut self, named: Arc<Map<String, Value>>) -> Fallible<Encoded> {
        let mut features = Features::with_schema(self.dim(), self.schema.clone());
        features.object(&named);
        Ok(Encoded { values: self.finish(features)?, features: Some(named), columns: self.schema.column_names() })
    }

    /// A list of numbers as it is, or an object of named features.
    pub fn context(&mut self, value: Value) -> Fallible<Encoded> {
        if let Value::Object(object) = value {
            return self.named(object.into());
        }
        let mut context = Vec::new();
        if !(self.expected.is_none_or(|expected| expected == 0) && value.as_array().is_some_and(Vec::is_empty)) {
            cell::extend_vector(&value, &mut context).map_err(|cause| format!("context: {cause}"))?;
        }
        self.vector(context)
    }

    /// A record's context, made anew from its features if it has any and the model would make another of them.
    pub fn record(&mut self, decision: &Decision, context: Option<Value>) -> Fallible<Encoded> {
        let Decision { features, columns, .. } = decision;
        if let Some(columns) = columns.as_ref().filter(|columns| Some(columns.len()) == self.model_dim)
            && !self.schema.has_names()
        {
            self.schema_mut().set_columns(columns);
        }
        match (features.clone(), context) {
            (features, Some(context @ Value::Array(_))) if decision.features_beside => {
                Ok(Encoded { features, ..self.context(context)? })
            }
            (None, None) => Err("the record has no context".into()),
            (None, Some(context)) => self.context(context),
            (features, Some(context @ Value::Array(_))) if self.model_dim.is_none() => {
                // Models of several sizes may have written the log.
                let mut values = Vec::new();
                cell::extend_vector(&context, &mut values).map_err(|cause| format!("context: {cause}"))?;
                Ok(Encoded { values, features, columns: columns.clone() })
            }
            (Some(features), _) => self.named(features),
        }
    }
}
