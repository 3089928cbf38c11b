//! The page that says why one decision was made.

use super::error::ApiError;
use super::html::{document, name, percent};
use super::lanes::Lane;
use super::spec::Refusals;
use super::storing::read;
use super::{App, Reply};
use crate::model::influence::meaning;
use crate::store::Stored;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use axum::response::IntoResponse;
use html_escape::encode_safe;
use std::collections::BTreeSet;
use wideband::{Action, Bandit, Decision};

/// The parts are given for this many of the slate's actions, and for this many that it passed over.
const MOST_SHOWN: usize = 10;
const MOST_OTHERS: usize = 3;

/// The page that says why one decision was made
#[utoipa::path(get, path = "/why",
    params(("id" = Option<String>, Query, max_length = 256, description = "By default the decision that closed last")),
    responses((status = 200, description = "The page", body = String, content_type = "text/html"), Refusals,
        (status = 404, description = "No such decision is stored", body = String, content_type = "text/html")))]
pub async fn page(State(shared): App, RawQuery(query): RawQuery) -> Reply {
    let mut parameters = form_urlencoded::parse(query.as_deref().unwrap_or_default().as_bytes());
    let id = parameters.find(|(name, _)| name == "id").map(|pair| pair.1.into_owned()).unwrap_or_default();
    let wanted = id.clone();
    let found = read(&shared, Lane::Lookup, move |store| {
        if !wanted.is_empty() {
            return store.find(&wanted);
        }
        let closed = store.progress()?.closed;
        Ok(store.closed(closed - 1, closed, 1)?.pop())
    });
    let with_form = |id: &str, rest: &str| {
        let form = format!("<input name=id aria-label=id value='{}'> <button>Explain</button>", encode_safe(id));
        document("", &format!("<h1>Why this decision</h1><p><a href=./>Status</a><form>{form}</form>{rest}"))
    };
    let Some(stored) = found.await? else {
        return Ok(match id.is_empty() {
            true => with_form("", "<p>Give a decision's id."),
            false => {
                (StatusCode::NOT_FOUND, with_form(&id, "<p class=alert>No such decision is stored.")).into_response()
            }
        });
    };
    let bandit = shared.bandit();
    Lane::Heavy
        .run(move || {
            let decision = stored.learned(bandit.settings().reward_range).map_err(|error| ApiError::storage(&error))?;
            Ok(with_form(&stored.id, &(slots(&stored, &decision) + &parts(&bandit, &decision))))
        })
        .await
}

fn reason(decision: &Decision, slot: usize) -> &'static str {
    let is_pinned = decision.pins.as_ref().is_some_and(|pins| pins.values().any(|id| *id == decision.actions[slot]));
    match () {
        () if decision.holdout == Some(true) => "the holdout's baseline",
        () if decision.predictions.is_empty() => "the baseline, or not recorded",
        () if is_pinned => "pinned",
        () if decision.explored.contains(&slot) => "exploring",
        () if decision.has_values() => "best by payoff",
        () => "best by prediction",
    }
}

/// What the record says.
fn slots(stored: &Stored, decision: &Decision) -> String {
    let figure = |number: Option<f64>| number.map_or(String::new(), |number| format!("{number:.4}"));
    let row = |(slot, action): (usize, &Action)| {
        let predicted = decision.predictions.get(slot).copied();
        let payoff = predicted.map(|reward| decision.payoff(slot, reward));
        let earned = match decision.displayed().iter().position(|shown| shown == action) {
            Some(at) => figure(decision.rewards[at]),
            None => "hidden by the page".into(),
        };
        format!(
            "<tr><td>{}<td>{}<td>{}<td>{}{}<td>{earned}",
            name(action),
            reason(decision, slot),
            decision.probabilities.get(slot).map_or(String::new(), |&probability| percent(probability)),
            figure(predicted),
            if decision.has_values() { format!("<td>{}", figure(payoff)) } else { String::new() },
        )
    };
    let limits = [
        ("allow", decision.allow.is_some()),
        ("exclude", decision.exclude.is_some()),
        ("exclude_history", decision.exclude_history),
        ("where", decision.filter.is_some()),
        ("candidates", decision.candidates.is_some() || decision.candidates_with_ids.is_some()),
        ("max_per", decision.max_per.is_some()),
        ("max_similarity", decision.max_similarity.is_some()),
    ];
    let limits: Vec<&str> = limits.into_iter().filter(|limit| limit.1).map(|limit| limit.0).collect();
    format!(
        "<h2>What was drawn</h2><p>Its reward window {window}.{limits}{forgone}\
         <table><tr><th>action<th>why<th>probability<th>predicted reward{payoff}<th>reward{rows}</table>",
        window = if stored.closed { "has closed" } else { "is open" },
        limits = if limits.is_empty() { String::new() } else { format!(" It was limited by {}.", limits.join(", ")) },
        forgone = match decision.explored.is_empty() {
            true => String::new(),
            false => format!(" Exploring gave up a predicted {:.4}.", decision.forgone),
        },
        payoff = if decision.has_values() { "<th>predicted payoff" } else { "" },
        rows = decision.actions.iter().enumerate().map(row).collect::<String>(),
    )
}

/// What the model says now.
fn parts(bandit: &Bandit, decision: &Decision) -> String {
    let others = decision.support.iter().filter(|action| !decision.actions.contains(action)).take(MOST_OTHERS);
    let rated = decision.actions.iter().take(MOST_SHOWN).chain(others).filter_map(|action| {
        Some((action, bandit.explain_record(decision, std::slice::from_ref(action)).ok()?.pop()?))
    });
    let rated: Vec<_> = rated.collect();
    if rated.is_empty() {
        return "<h2>The parts of the scores</h2><p>The model in service cannot rate these actions.".into();
    }
    let all = rated.iter().flat_map(|(_, parts)| parts);
    let names: BTreeSet<&str> = all.filter(|(_, part)| part.abs() >= 5e-3).map(|(name, _)| *name).collect();
    let row = |(action, parts): &(&Action, wideband::Parts)| {
        let cells = names.iter().map(|name| format!("<td>{:+.2}", parts.get(name).unwrap_or(&0.0)));
        let note = if decision.actions.contains(action) { "" } else { " <small>(not drawn)</small>" };
        format!("<tr><td>{}{note}{}<td>{:+.2}", name(action), cells.collect::<String>(), parts.values().sum::<f64>())
    };
    format!(
        "<h2>The parts of the scores</h2><p>For the top slot, by the model as it is now, which may have learned since.\
         <table><tr><th>action{}<th>total{}</table>",
        names.iter().map(|name| format!("<th title=\"{}\">{name}", meaning(name))).collect::<String>(),
        rated.iter().map(row).collect::<String>(),
    )
}
