//! Vowpal Wabbit's JSON: the logs of its decision service (`--dsjson`), and plain examples (`--json`).

use super::{Candidates, vw};
use crate::Description;
use crate::encoder::Encoder;
use crate::error::{Fallible, require};
use crate::table::{cell, json};
use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};
use wideband::{Action, Decision, Features};

type Object = Map<String, Value>;

/// The key under which an object's repeated entries are listed, each as an object of its own.
const REPEATED: &str = "\0repeated";

/// A JSON value that has lost no entry to a later one with the same key.
struct WithRepeats(Value);

impl<'de> Deserialize<'de> for WithRepeats {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self(Value::Null)).map(Self)
    }
}

macro_rules! visit_scalars {
    ($($method:ident $kind:ty),+) => {$(
        fn $method<E>(self, value: $kind) -> Result<Value, E> {
            Ok(value.into())
        }
    )+};
}

impl<'de> Visitor<'de> for WithRepeats {
    type Value = Value;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("JSON")
    }

    visit_scalars!(visit_bool bool, visit_i64 i64, visit_u64 u64, visit_f64 f64, visit_str &str);

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| items.next_element::<Self>().transpose()).map(|item| Ok(item?.0)).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let (mut object, mut repeated) = (Object::new(), Vec::new());
        while let Some((key, Self(value))) = entries.next_entry::<String, _>()? {
            if let Some(earlier) = object.insert(key.clone(), value) {
                repeated.push(Value::from_iter([(key, earlier)]));
            }
        }
        object.extend((!repeated.is_empty()).then(|| (REPEATED.to_owned(), repeated.into())));
        Ok(object.into())
    }
}

/// Whether a line shows that its file is in this format.
pub(crate) fn is_dsjson(object: &Object) -> bool {
    let has_actions = |object: &Object| object.contains_key("_multi") || object.contains_key("_slots");
    let is_outcome = object.contains_key("RewardValue") && object.contains_key("EventId");
    let is_labelled = object.keys().any(|key| key.starts_with("_label"));
    let shared = object.get("c").and_then(Value::as_object);
    has_actions(object) || is_outcome || shared.is_some_and(|shared| has_actions(shared) || is_labelled)
}

/// What an event says of the action that was shown. The forms are those of `parse_example_json.cc`.
#[derive(Default)]
struct Label {
    index: Option<f64>,
    action: Option<f64>,
    cost: Option<f64>,
    probability: Option<f64>,
}

impl Label {
    /// Takes what an object has of `_labelIndex`, `_label_Cost` and its like in any letter case, and `_label`.
    fn add(&mut self, object: &Object) -> Fallible<()> {
        for (key, value) in object.iter().filter(|(_, value)| !value.is_null()) {
            match (key.strip_prefix("_label"), value) {
                (None, _) => {}
                (Some(""), Value::Object(parts)) => parts.iter().try_for_each(|(part, value)| self.set(part, value))?,
                (Some(""), Value::String(text)) if text.trim() == "shared" || text.trim().is_empty() => {}
                (Some(""), Value::String(text)) => {
                    let label = vw::Label::parse(text.trim())?;
                    (self.cost, self.probability) = (label.cost, label.probability);
                }
                (Some(""), _) => return Err("_label is no bandit's label; only cb_adf is read".into()),
                (Some(part), _) => self.set(part.trim_start_matches('_'), value)?,
            }
        }
        Ok(())
    }

    fn set(&mut self, part: &str, value: &Value) -> Fallible<()> {
        let place = match part.to_lowercase().as_str() {
            "index" => &mut self.index,
            "action" => &mut self.action,
            "cost" => &mut self.cost,
            "probability" => &mut self.probability,
            "ca" | "pdf_value" => return Err("this event has continuous actions (CATS); only cb_adf is read".into()),
            "weight" => return Ok(()),
            _ => return Err(format!("the label has {part:?}, which is no part of a bandit's; only cb_adf is read")),
        };
        let is_unknown = value.is_null() || value.as_str().is_some_and(|text| text.eq_ignore_ascii_case("nan"));
        *place =
            (!is_unknown).then(|| cell::to_f64(value)).transpose().map_err(|c| format!("the label's {part}: {c}"))?;
        Ok(())
    }
}

/// `None` for a line that is no event, or an event that is marked to be left out.
pub(super) fn read(
    line: &str,
    encoder: &mut Encoder,
    action_dim: usize,
    description: &mut Description,
) -> Fallible<Option<Decision>> {
    let mut event = match line.trim_start().starts_with('{') {
        true => {
            if let WithRepeats(Value::Object(event)) = json::parse_line(line)? {
                event
            } else {
                Object::new()
            }
        }
        false => Object::new(),
    };
    if event.get("_skipLearn") == Some(&Value::Bool(true)) {
        description.warn("events marked _skipLearn are left out");
        return Ok(None);
    }
    let mut label = Label::default();
    label.add(&event)?;
    let is_plain = event.contains_key("_multi") || event.contains_key("_slots");
    let shared = if is_plain { Some(&mut event) } else { event.get_mut("c").and_then(Value::as_object_mut) };
    let mut shared = shared.map(std::mem::take).unwrap_or_default();
    label.add(&shared)?;
    require!(
        !event.contains_key("_outcomes") && !shared.contains_key("_slots"),
        "this is a slates or conditional bandit (CCB) event; only cb_adf is read"
    );
    let actions = match shared.remove("_multi") {
        Some(Value::Array(actions)) if !actions.is_empty() => actions,
        _ => {
            require!(
                label.cost.is_none_or(|cost| cost == 0.0),
                "the event has a cost but no actions in _multi; --cb is not read, only cb_adf"
            );
            description.skipped_rows += 1;
            description
                .warn("lines that are not events with actions, such as rewards that found no event, are skipped");
            return Ok(None);
        }
    };

    let mut candidates = Candidates::new(action_dim);
    for action in actions {
        let Value::Object(action) = action else { return Err("an action in _multi is not an object".into()) };
        let mut own = Label::default();
        own.add(&action)?;
        if own.cost.is_some() && own.probability != Some(0.0) {
            require!(label.cost.is_none(), "the event has a second label");
            label = Label { index: Some(candidates.len() as f64), ..own };
        }
        candidates.push(hash(action, encoder, action_dim))?;
    }
    let mut decision = Decision::default();
    decision.id = event.get("EventId").and_then(Value::as_str).unwrap_or_default().to_owned();
    decision.candidates = Some(candidates.finish()?);
    decision.context = encoder.finish(hash(shared, encoder, encoder.dim()))?;
    add_outcome(&mut decision, &event, label, description)?;
    Ok(Some(decision))
}

fn add_outcome(decision: &mut Decision, event: &Object, label: Label, description: &mut Description) -> Fallible<()> {
    let count = decision.candidates.as_ref().map_or(0, |matrix| matrix.rows());
    let given = |key: &str| event.get(key).filter(|value| !value.is_null());
    let list = |key: &str| -> Fallible<Vec<f64>> {
        let items = given(key).map_or(Some(&[][..]), |list| list.as_array().map(Vec::as_slice));
        let number = |value| cell::to_f64(value).map_err(|cause| format!("{key}: {cause}"));
        items.ok_or(format!("{key} is not a list"))?.iter().map(number).collect()
    };
    let row = |index: f64| {
        (index.fract() == 0.0 && (0.0..count as f64).contains(&index)).then_some(Action::Int(index as i64))
    };
    // Only the label is needed, so a list of probabilities that is spoilt by NaN is one that does not fit it.
    let is_nan = |value: &Value| value.is_null() || value.as_str().is_some_and(cell::is_non_finite);
    let is_spoilt =
        label.probability.is_some() && given("p").and_then(Value::as_array).is_some_and(|p| p.iter().any(is_nan));
    let (ids, mut probabilities) = (list("a")?, if is_spoilt { Vec::new() } else { list("p")? });
    let from_id = label.action.or(ids.first().copied()).map(|id| id - 1.0);
    // Vowpal Wabbit takes a label with no probability for no label.
    let Some(index) = label.index.or(from_id).filter(|_| label.probability != Some(0.0)) else {
        let is_lost = label.cost.is_some() && label.probability != Some(0.0);
        require!(!is_lost, "the event has a cost, but does not say which action was chosen");
        return Ok(());
    };
    let chosen = row(index).ok_or_else(|| format!("_labelIndex {index} is not one of the event's {count} actions"))?;

    let support: Option<Vec<Action>> = ids.iter().map(|id| row(id - 1.0)).collect();
    let position = support.as_ref().and_then(|support| support.iter().position(|action| *action == chosen));
    let listed = position.and_then(|position| probabilities.get(position).copied());
    decision.probabilities.extend(label.probability.or(listed));
    let whole = ids.len() == probabilities.len() && (probabilities.iter().sum::<f64>() - 1.0).abs() <= 5e-3;
    let fits = whole && listed.is_some_and(|listed| (listed - decision.probabilities[0]).abs() <= 5e-3);
    match support.zip(position).filter(|_| fits) {
        Some((support, position)) => {
            // The list may be rounded more than the label.
            probabilities[position] = decision.probabilities[0];
            (decision.support, decision.support_probabilities) = (support, probabilities);
        }
        None if ids.is_empty() => {}
        None => description.warn("in some events \"a\" and \"p\" do not fit the label, so only the label is used"),
    }
    let dropped = given("pdrop").map_or(Ok(0.0), cell::to_f64).map_err(|cause| format!("pdrop: {cause}"))?;
    require!((0.0..1.0).contains(&dropped), "pdrop {dropped} is impossible: it is at least 0 and below 1");
    decision.weight = 1.0 / (1.0 - dropped);
    decision.actions = vec![chosen];
    decision.rewards = vec![label.cost.map(|cost| 0.0 - cost)];
    Ok(())
}

fn hash(object: Object, encoder: &Encoder, dim: usize) -> Features {
    let mut features = vw::features(encoder, dim);
    for part in only_features(object, !encoder.is_original()) {
        part.as_object().inspect(|part| _ = features.object(part));
    }
    features
}

/// An object's features, as objects that share its namespace. Keys that start with `_` are no features, except
/// `_text`, whose words are.
fn only_features(mut object: Object, with_repeats: bool) -> Vec<Value> {
    fn within(value: Value, with_repeats: bool) -> Value {
        match value {
            Value::Object(object) => only_features(object, with_repeats).into(),
            Value::Array(items) => {
                let spread = |item| match item {
                    Value::Object(object) => only_features(object, with_repeats),
                    item => vec![within(item, with_repeats)],
                };
                // What a repeat adds goes last, so that numbers keep their positions.
                let (firsts, repeats): (Vec<_>, Vec<_>) =
                    items.into_iter().map(spread).map(|mut parts| (parts.swap_remove(0), parts)).unzip();
                firsts.into_iter().chain(repeats.into_iter().flatten()).collect()
            }
            value => value,
        }
    }
    let repeats = object.remove(REPEATED).filter(|_| with_repeats);
    let feature = |(key, value): (String, Value)| match value {
        Value::String(text) if key == "_text" => Some((key, text.split_whitespace().collect())),
        _ if key.starts_with('_') => None,
        value => Some((key, within(value, with_repeats))),
    };
    let mut parts = vec![object.into_iter().filter_map(feature).collect()];
    if let Some(Value::Array(repeats)) = repeats.map(|repeats| within(repeats, with_repeats)) {
        parts.extend(repeats);
    }
    parts
}
