//! The one type of a request, for the library, the record, the readers, the binding, the service and `evaluate`.

use crate::json::Count;
use crate::{Action, Candidates, Filter, Matrix, User, UserHistory};
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Map, Value};
use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

/// Lists the keys that a request hands on to its record, for the macro `$then`. Each is declared only here.
macro_rules! request_keys {
    ($then:ident) => {
        $then! {
            /// Named features. A record also has here those that its context was made of.
            "features" features: Option<Arc<Map<String, Value>>>,
            /// Where on the site it is shown.
            "placement" placement: Option<String>,
            /// Whom it is for.
            "user" user: Option<User>,
            /// Items that this visit has met, oldest first. They follow the user's own history, if there is a user.
            "history" history: Option<Arc<[Action]>>,
            /// Whether the items of the history are not eligible.
            "exclude_history" exclude_history: bool,
            /// How many of the slate's bottom slots are free to explore, unless it is 1.
            "explore_slots" explore_slots: Option<usize>,
            /// The candidates with ids that came with the request. A record does not keep their embeddings.
            "candidates" candidates_with_ids: Option<Arc<Candidates>>,
            /// The only eligible actions.
            "allow" allow: Option<Arc<[Action]>>,
            /// Actions that are not eligible.
            "exclude" exclude: Option<Arc<[Action]>>,
            /// Conditions on attributes.
            "where" filter: Option<Arc<Filter>>,
            /// For each of some attributes, the most items of a slate that may share a value of it.
            "max_per" max_per: Option<Arc<std::collections::BTreeMap<String, usize>>>,
            /// The greatest cosine between the embeddings of two items of a slate.
            "max_similarity" max_similarity: Option<f64>,
            /// Items that must be shown, by their slots.
            "pins" pins: Option<Arc<std::collections::BTreeMap<usize, Action>>>,
            /// The attribute that the predicted reward is multiplied by.
            "value" value: Option<String>,
            /// The attribute that is then subtracted.
            "cost" cost: Option<String>,
            /// Whether unknown ids are passed over, and the slate may be shorter.
            "partial" partial: bool,
        }
    };
}
pub(crate) use request_keys;

pub(crate) fn is_unset<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// A request's context: a vector, named features, both if a reader has made the one of the other, or neither.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Context<'a> {
    pub vector: Option<Cow<'a, [f32]>>,
    pub named: Option<Arc<Map<String, Value>>>,
    /// The names of the vector's numbers, if it is the named features as they are.
    pub columns: Option<Vec<String>>,
}

impl Serialize for Context<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.named {
            Some(named) => named.serialize(serializer),
            None => self.vector.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Context<'_> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either;
        impl<'de> Visitor<'de> for Either {
            type Value = Context<'static>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a list of numbers or an object of named features")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, numbers: A) -> Result<Self::Value, A::Error> {
                let vector = Vec::deserialize(SeqAccessDeserializer::new(numbers))?;
                Ok(Context { vector: Some(vector.into()), ..Context::default() })
            }

            fn visit_map<A: MapAccess<'de>>(self, features: A) -> Result<Self::Value, A::Error> {
                let named = Map::deserialize(MapAccessDeserializer::new(features))?;
                Ok(Context { named: Some(named.into()), ..Context::default() })
            }
        }
        deserializer.deserialize_any(Either)
    }
}

/// Which history of its user a request is to have.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq)]
pub enum Past<'a> {
    Now,
    /// With clicks that have come and are not learned yet, oldest first.
    WithClicks(Vec<Action>),
    /// As a record has it.
    Recorded(&'a UserHistory),
    /// For a log that kept none: today's, without the logged actions, whose clicks may have joined it since.
    Without(&'a [Action]),
}

/// JSON has one key for a plain matrix and for candidates with ids.
pub(crate) fn split_candidates(read: Option<Arc<Candidates>>) -> (Option<Matrix>, Option<Arc<Candidates>>) {
    match read.map(|read| Arc::unwrap_or_clone(read).into_matrix()) {
        Some(Ok(matrix)) => (Some(matrix), None),
        Some(Err(named)) => (None, Some(named.into())),
        None => (None, None),
    }
}

macro_rules! declare_request {
    ($($(#[$doc:meta])* $key:literal $field:ident: $kind:ty,)+) => {
        /// What to decide on. A plain context converts into one, and the default has no context. As JSON it is the
        /// body that the service takes.
        #[derive(Clone, Debug, PartialEq, Serialize)]
        #[non_exhaustive]
        #[must_use]
        pub struct Request<'a> {
            #[doc(hidden)]
            #[serde(skip_serializing_if = "is_unset")]
            pub context: Context<'a>,
            #[doc(hidden)]
            pub k: usize,
            #[doc(hidden)]
            #[serde(skip_serializing_if = "is_unset")]
            pub candidates: Option<Matrix>,
            #[doc(hidden)]
            #[serde(skip)]
            pub past: Past<'a>,
            $(
                #[doc(hidden)]
                #[serde(rename = $key, skip_serializing_if = "is_unset")]
                pub $field: $kind,
            )+
        }

        impl Default for Request<'_> {
            fn default() -> Self {
                Self { context: Context::default(), k: 1, candidates: None, past: Past::Now, $($field: Default::default(),)+ }
            }
        }

        impl Request<'_> {
            /// Every key of its JSON.
            #[doc(hidden)]
            pub const KEYS: &'static [&'static str] = &["context", "k", $($key),+];

            /// Reads the value of one of [`Self::KEYS`]. Null leaves the default.
            #[doc(hidden)]
            pub fn read_key<'de, D: Deserializer<'de>>(&mut self, key: &str, value: D) -> Result<(), D::Error> {
                match key {
                    "context" => self.context = Option::deserialize(value)?.unwrap_or_default(),
                    "k" => self.k = Option::deserialize(value)?.map_or(1, |Count(k)| k),
                    "candidates" => {
                        (self.candidates, self.candidates_with_ids) = split_candidates(Option::deserialize(value)?);
                    }
                    "explore_slots" => {
                        let slots = Option::deserialize(value)?.map(|Count(slots)| slots);
                        self.explore_slots = slots.filter(|&slots| slots != 1);
                    }
                    $(key if key == $key => self.$field = Option::deserialize(value)?.unwrap_or_default(),)+
                    _ => return Err(de::Error::unknown_field(key, Self::KEYS)),
                }
                Ok(())
            }
        }
    };
}
request_keys!(declare_request);

impl<'a> Request<'a> {
    /// Asks for one action out of all.
    pub fn new(context: &'a [f32]) -> Self {
        Self { context: Context { vector: Some(context.into()), ..Context::default() }, ..Self::default() }
    }

    /// Named features, such as `{"device": "phone"}`, beside the context. The prior does not read them. If
    /// [`crate::Bandit::context`] made the context of these, the record keeps them as its origin.
    pub fn features(self, features: impl Into<Arc<Map<String, Value>>>) -> Self {
        Self { features: Some(features.into()), ..self }
    }

    /// Where on the site it is shown. The default recipe learns a level and slot effects for each placement.
    pub fn placement(self, placement: impl Into<String>) -> Self {
        Self { placement: Some(placement.into()), ..self }
    }

    /// Asks for a slate of `k` different actions.
    pub fn k(self, k: usize) -> Self {
        Self { k, ..self }
    }

    /// How many of the slate's bottom slots may explore. The default is 1.
    pub fn explore_slots(self, explore_slots: usize) -> Self {
        Self { explore_slots: Some(explore_slots).filter(|&slots| slots != 1), ..self }
    }

    /// Makes only these ids eligible.
    pub fn allow(self, ids: impl Into<Arc<[Action]>>) -> Self {
        Self { allow: Some(ids.into()), ..self }
    }

    /// Makes these ids ineligible. Those that are not in the catalog are passed over.
    pub fn exclude(self, ids: impl Into<Arc<[Action]>>) -> Self {
        Self { exclude: Some(ids.into()), ..self }
    }

    /// Makes only the items whose attributes meet these conditions eligible. Python and JSON call it `where`.
    pub fn filter(self, filter: impl Into<Arc<Filter>>) -> Self {
        Self { filter: Some(filter.into()), ..self }
    }

    /// Passes over allowed ids that are not in the catalog, and shows fewer than `k` if fewer are eligible.
    pub fn partial(self, partial: bool) -> Self {
        Self { partial, ..self }
    }

    /// Says whom the request is for, so that the default recipe learns and uses that user's taste.
    pub fn user(self, user: impl Into<User>) -> Self {
        Self { user: Some(user.into()), ..self }
    }

    /// Chooses among these embeddings instead of the bandit's own actions. Their ids are their row numbers.
    pub fn candidates(self, embeddings: Matrix) -> Self {
        Self { candidates: Some(embeddings), candidates_with_ids: None, ..self }
    }

    /// Chooses among these candidates instead of the bandit's own actions. Python and JSON call it `candidates` too.
    pub fn candidates_with_ids(self, candidates: impl Into<Arc<Candidates>>) -> Self {
        Self { candidates: None, candidates_with_ids: Some(candidates.into()), ..self }
    }

    /// The items that an anonymous visit has met, oldest first, or the one of a product page. They follow the user's
    /// own history if there is a user, and are not added to it.
    pub fn history(self, ids: impl Into<Arc<[Action]>>) -> Self {
        Self { history: Some(ids.into()), ..self }
    }

    /// Lets at most `most` items of the slate share a value of this attribute. Call it once for each attribute.
    pub fn max_per(mut self, attribute: impl Into<String>, most: usize) -> Self {
        Arc::make_mut(self.max_per.get_or_insert_default()).insert(attribute.into(), most);
        self
    }

    /// Keeps the cosine between the embeddings of any two items of the slate at most this.
    pub fn max_similarity(self, cosine: f64) -> Self {
        Self { max_similarity: Some(cosine), ..self }
    }

    /// Shows this item in this slot, counted from 0. Python and JSON call them `pins`.
    pub fn pin(mut self, slot: usize, id: impl Into<Action>) -> Self {
        Arc::make_mut(self.pins.get_or_insert_default()).insert(slot, id.into());
        self
    }

    /// Ranks and explores by the predicted reward times this attribute, such as a margin. A missing value is 0.
    pub fn value(self, attribute: impl Into<String>) -> Self {
        Self { value: Some(attribute.into()), ..self }
    }

    /// Subtracts this attribute, such as a price, from what an item is expected to earn. A missing cost is 0.
    pub fn cost(self, attribute: impl Into<String>) -> Self {
        Self { cost: Some(attribute.into()), ..self }
    }

    /// Makes the items of the history ineligible.
    pub fn exclude_history(self, exclude_history: bool) -> Self {
        Self { exclude_history, ..self }
    }
}

impl<'a, T: AsRef<[f32]> + ?Sized> From<&'a T> for Request<'a> {
    fn from(context: &'a T) -> Self {
        Self::new(context.as_ref())
    }
}

/// Reads the next value of a map as this key of a request.
#[doc(hidden)]
pub struct KeyOf<'r, 'a>(pub &'r str, pub &'r mut Request<'a>);

impl<'de> DeserializeSeed<'de> for KeyOf<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, value: D) -> Result<(), D::Error> {
        self.1.read_key(self.0, value)
    }
}

impl<'de> Deserialize<'de> for Request<'static> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Keys;
        impl<'de> Visitor<'de> for Keys {
            type Value = Request<'static>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a request")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                let mut request = Request::default();
                while let Some(key) = map.next_key::<String>()? {
                    map.next_value_seed(KeyOf(&key, &mut request))?;
                }
                Ok(request)
            }
        }
        deserializer.deserialize_map(Keys)
    }
}
