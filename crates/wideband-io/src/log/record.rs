//! Wideband's own decision records.

use crate::encoder::Encoded;
use crate::error::{Fallible, require};
use crate::table::{cell, to_id, to_user};
use serde::Deserialize;
use serde_json::{Map, Value};
use wideband::{Action, Decision};

pub(super) fn check_version(object: &Map<String, Value>) -> Fallible<()> {
    let (version, supported) = (object.get("version").and_then(Value::as_f64).unwrap_or(0.0), Decision::VERSION);
    require!(
        version <= f64::from(supported),
        "the record is too new: it has version {version} and this release reads up to {supported}; upgrade wideband"
    );
    Ok(())
}

/// One record, whose context must be a vector since no model says what to hash names to.
pub fn parse_record(text: &str) -> Result<Decision, String> {
    let object = serde_json::from_str(text).map_err(|error| error.to_string())?;
    check_version(&object)?;
    let as_it_is = |decision: &Decision, context: Option<Value>| {
        let values = Vec::deserialize(context.ok_or("the record has no context")?);
        let values = values.map_err(|error| format!("context: {error}"))?;
        Ok(Encoded { values, features: decision.features.clone(), columns: decision.columns.clone() })
    };
    read(object, as_it_is).and_then(super::check)
}

pub(super) fn read(
    mut object: Map<String, Value>,
    encode: impl FnOnce(&Decision, Option<Value>) -> Fallible<Encoded>,
) -> Fallible<Decision> {
    object.retain(|_, value| !value.is_null());
    for (single, list) in [("action", "actions"), ("probability", "probabilities")] {
        if let Some(value) = object.remove(single) {
            object.entry(list).or_insert_with(|| Value::Array(vec![value]));
        }
    }
    let reward = object.remove("reward").map(|reward| cell::to_f64(&reward)).transpose();
    let reward = reward.map_err(|cause| format!("reward: {cause}"))?;
    if let Some(id) = object.get_mut("id").filter(|id| id.is_number()) {
        *id = id.to_string().into();
    }
    // pandas writes an integer as 7.0 once its column has a gap.
    for (key, value) in &mut object {
        let numbers = match (key.as_str(), value) {
            ("version" | "explore_slots" | "unknown_ids", whole) => std::slice::from_mut(whole),
            ("holdout" | "partial" | "features_beside" | "exclude_history", flag @ Value::Number(_)) => {
                *flag = (flag.as_f64() != Some(0.0)).into();
                continue;
            }
            ("actions", Value::Array(actions)) => actions,
            _ => continue,
        };
        for number in numbers.iter_mut().filter(|number| number.is_f64()) {
            if let Ok(Action::Int(whole)) = to_id(number, None) {
                *number = whole.into();
            }
        }
    }
    let context = object.remove("context");
    // A log from before these keys had a meaning may use them for something else.
    let user = object.remove("user").or(object.remove("user_id")).and_then(|user| to_user(&user).ok().flatten());
    object.retain(|key, value| match key.as_str() {
        "features" | "where" => value.is_object(),
        "history" | "shown" => value.is_array(),
        "placement" | "value" | "cost" => value.is_string(),
        "forgone" => value.is_number(),
        "predictions" | "explored" | "values" | "costs" => {
            value.as_array().is_some_and(|values| values.iter().all(Value::is_number))
        }
        "columns" => value.as_array().is_some_and(|names| names.iter().all(Value::is_string)),
        _ => true,
    });
    let mut decision = deserialize(&object).map_err(|error| blame(&object, &error))?;
    require!(object.contains_key("actions"), "the record has no actions");
    if let Some(reward) = reward {
        require!(decision.displayed().len() == 1, "a slate needs \"rewards\", one for each action, and not \"reward\"");
        let agree = decision.rewards.iter().flatten().all(|&other| other == reward);
        require!(agree, "\"reward\" and \"rewards\" disagree");
        decision.rewards = vec![Some(reward)];
    }
    encode(&decision, context)?.put_in(&mut decision);
    decision.user = user;
    Ok(decision)
}

/// `Decision::deserialize` is the derived method, which takes a matrix of candidates for some with ids.
fn deserialize(object: &Map<String, Value>) -> serde_json::Result<Decision> {
    <Decision as Deserialize>::deserialize(object)
}

/// serde does not say which key is at fault, so each is tried alone.
fn blame(object: &Map<String, Value>, error: &serde_json::Error) -> String {
    let fails =
        |(key, value): &(&String, &Value)| deserialize(&Map::from_iter([((*key).clone(), (*value).clone())])).is_err();
    let cause: String = error.to_string().chars().take(200).collect();
    object.iter().find(fails).map_or_else(|| cause.clone(), |(key, _)| format!("{key}: {cause}"))
}
