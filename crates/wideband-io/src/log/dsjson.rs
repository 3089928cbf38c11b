//! The JSON logs of Vowpal Wabbit's decision service.

use super::Candidates;
use crate::Description;
use crate::error::{Fallible, require};
use crate::table::{cell, context::Length};
use serde_json::{Map, Value};
use wideband::{Action, Decision, Features};

/// `None` for an event that is marked to be left out.
pub(super) fn read(
    mut event: Map<String, Value>,
    length: &mut Length,
    action_dim: usize,
    description: &mut Description,
) -> Fallible<Option<Decision>> {
    if event.get("_skipLearn") == Some(&Value::Bool(true)) {
        description.warn("events marked _skipLearn are left out");
        return Ok(None);
    }
    require!(!event.contains_key("_outcomes"), "this is a slates or conditional bandit event; only cb_adf is read");
    let Some(Value::Object(mut shared)) = event.remove("c") else {
        return Err("the event has no context \"c\"".into());
    };
    let Some(Value::Array(actions)) = shared.remove("_multi") else { return Err("the event has no c._multi".into()) };
    let mut candidates = Candidates::new(action_dim);
    for action in actions {
        let Value::Object(action) = action else { return Err("an action in c._multi is not an object".into()) };
        candidates.push(hash(action, Features::new(action_dim)))?;
    }
    let count = candidates.len();

    let given = |key: &str| event.get(key).filter(|value| !value.is_null());
    let number = |key: &str| given(key).map(cell::to_f64).transpose().map_err(|cause| format!("{key}: {cause}"));
    let list = |key: &str| -> Fallible<Vec<f64>> {
        let items = given(key).map_or(Some(&[][..]), |list| list.as_array().map(Vec::as_slice));
        items
            .ok_or(format!("{key} is not a list"))?
            .iter()
            .map(|v| cell::to_f64(v).map_err(|c| format!("{key}: {c}")))
            .collect()
    };
    let row = |index: f64| {
        (index.fract() == 0.0 && (0.0..count as f64).contains(&index)).then_some(Action::Int(index as i64))
    };
    let (ids, probabilities) = (list("a")?, list("p")?);
    let from_id = number("_label_Action")?.or(ids.first().copied()).map(|id| id - 1.0);
    let mut decision = Decision::default();
    decision.id = given("EventId").and_then(Value::as_str).unwrap_or_default().to_owned();
    decision.candidates = Some(candidates.finish()?);
    decision.context = length.finish(hash(shared, length.features()))?;
    let Some(index) = number("_labelIndex")?.or(from_id) else {
        require!(given("_label_cost").is_none(), "the event has a cost, but does not say which action was chosen");
        return Ok(Some(decision));
    };
    let chosen = row(index).ok_or_else(|| format!("_labelIndex {index} is not one of the event's {count} actions"))?;

    let support: Option<Vec<Action>> = ids.iter().map(|id| row(id - 1.0)).collect();
    let position = support.as_ref().and_then(|support| support.iter().position(|action| *action == chosen));
    let listed = position.and_then(|position| probabilities.get(position).copied());
    decision.probabilities.extend(number("_label_probability")?.or(listed));
    let whole = ids.len() == probabilities.len() && (probabilities.iter().sum::<f64>() - 1.0).abs() < 1e-3;
    match support.filter(|_| whole && listed.is_some_and(|p| (p - decision.probabilities[0]).abs() < 1e-3)) {
        Some(support) => (decision.support, decision.support_probabilities) = (support, probabilities),
        None if ids.is_empty() => {}
        None => description.warn("in some events \"a\" and \"p\" do not fit the label, so only the label is used"),
    }
    let dropped = number("pdrop")?.unwrap_or(0.0);
    require!((0.0..1.0).contains(&dropped), "pdrop {dropped} is impossible: it is at least 0 and below 1");
    decision.weight = 1.0 / (1.0 - dropped);
    decision.actions = vec![chosen];
    decision.rewards = vec![number("_label_cost")?.map(|cost| 0.0 - cost)];
    Ok(Some(decision))
}

fn hash(mut object: Map<String, Value>, mut features: Features) -> Features {
    drop_metadata(&mut object);
    features.object(&object);
    features
}

/// Keys that start with `_` are no features, except `_text`, whose words are.
fn drop_metadata(object: &mut Map<String, Value>) {
    fn within(value: &mut Value) {
        match value {
            Value::Object(object) => drop_metadata(object),
            Value::Array(items) => items.iter_mut().for_each(within),
            _ => {}
        }
    }
    object.retain(|key, value| {
        if let ("_text", Value::String(text)) = (key.as_str(), &*value) {
            *value = text.split_whitespace().collect();
            return true;
        }
        within(value);
        !key.starts_with('_')
    });
}
