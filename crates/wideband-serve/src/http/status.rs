//! The status page.

use super::App;
use super::chart::{chart, duration};
use super::html::{Tile, document, grouped, percent, tiles};
use super::lanes::Lane;
use super::monitoring::{PATIENCE, levels, summary};
use super::spec::Refusals;
use super::storing::read;
use crate::model::influence::{influences, meaning};
use crate::model::summary::{Scope, Summary};
use crate::shared::Shared;
use crate::stats::{Levels, Outlook};
use crate::support::{lock, now_ms};
use axum::extract::State;
use axum::response::Response;
use html_escape::encode_safe;
use std::sync::Arc;
use wideband::evaluate::{Group, Lift};

const MOST_PLAYED: usize = 10;
const NOTHING: &str = "none yet";
/// How many decisions show what the model goes by.
const SAMPLE: u32 = 16;

/// The status page
#[utoipa::path(get, path = "/", responses((status = 200, description = "The page", body = String, content_type = "text/html"), Refusals))]
pub async fn page(State(shared): App) -> Response {
    let (levels, summary) = (levels(&shared).await, summary(&shared).await);
    let overall = summary.map_or("<p class=alert>The store does not answer.".into(), |summary| {
        let tiles = tiles(reward_tiles(&shared, &summary).into_iter().chain(store_tiles(&shared, &levels)));
        format!("{tiles}<h2>Reward over time</h2>{}", chart(&summary.history, now_ms()))
    });
    let page = format!(
        "<h1>wideband</h1><p>{policy}, with a reward window of {window}.{verdict}{paused}{shadow}{overall}{learned}\
         <h2>This server, in the {up} since it started</h2>{own}\
         <h2>Its most-played actions</h2><table><tr><th>action<th>plays<th>share of decisions{played}</table>",
        learned = learned(&shared, &levels).await,
        policy = shared.bandit().settings().policy.name(),
        window = duration(shared.config.reward_window.as_secs_f64()),
        verdict = verdict(&levels),
        paused = if levels.paused { "<p class=alert>Learning is paused." } else { "" },
        shadow = if shared.config.shadow {
            "<p>Shadow mode: everyone gets the baseline, and the model learns from it."
        } else {
            ""
        },
        up = duration(shared.stats.started.elapsed().as_secs() as f64),
        own = tiles(own_tiles(&shared).into_iter().chain(shared.config.shadow.then(|| agreement(&shared)))),
        played = most_played(&shared),
    );
    document("<meta http-equiv=refresh content=10>", &page)
}

fn verdict(levels: &Levels) -> String {
    if levels.is_healthy() {
        return "<p id=health>Healthy: no problem is known.".into();
    }
    let store = (!levels.store_is_up).then_some("The store is failing or full. The log says why.");
    let problems: Vec<_> =
        store.into_iter().chain(levels.problems.iter().map(|problem| problem.description())).collect();
    format!("<p id=health class=alert>{}", problems.join("<br>"))
}

/// It shows no context, user or decision, since the read-only token opens it.
async fn learned(shared: &Arc<Shared>, levels: &Levels) -> String {
    let bandit = shared.bandit();
    let late = format!("and {} late ones that revised them", grouped(levels.revisions));
    let counts = tiles([
        ("Rewards learned", grouped(bandit.updates()), late),
        ("Histories", grouped(bandit.interactions() as u64), "interactions and clicks".into()),
        (
            "Discounted rewards",
            grouped(bandit.discounted_rewards()),
            "were extreme, or one user's endless clicks".into(),
        ),
    ]);
    let found = read(shared, Lane::Heavy, move |store| {
        let (closed, range) = (store.progress()?.closed, bandit.settings().reward_range);
        let latest = store.closed(closed - i64::from(SAMPLE), closed, SAMPLE)?;
        Ok(influences(&bandit, &latest.iter().filter_map(|stored| stored.learned(range).ok()).collect::<Vec<_>>()))
    });
    let row = |(part, spread): &(&str, f64)| format!("<tr><td>{part}<td>{}<td>{spread:.3}", meaning(part));
    let parts = match tokio::time::timeout(PATIENCE, found).await {
        Ok(Ok(parts)) if parts.is_empty() => {
            "<p>Nothing tells apart the actions of the latest closed decisions.".into()
        }
        Ok(Ok(parts)) => format!(
            "<p>What tells actions apart: how far each part of the score spreads over those that the latest closed \
             decisions could have shown.<table class=words><tr><th>part<th>meaning<th>standard deviation{}</table>",
            parts.iter().map(row).collect::<String>()
        ),
        _ => "<p class=alert>The latest decisions could not be read in time.".to_owned(),
    };
    format!("<h2>What was learned</h2>{counts}{parts}<p><a href=why>Why was one decision made?</a>")
}

fn reward_tiles(shared: &Shared, summary: &Summary) -> Vec<Tile> {
    let (share, lift) = summary.lift(shared.config.holdout);
    let group = |name, group: Group| {
        let mean = group.reward.map_or(NOTHING.into(), |mean| format!("{mean:.4}"));
        (name, mean, format!("over {} closed decisions", grouped(group.decisions)))
    };
    if share == 0.0 {
        return vec![group("Mean reward", lift.bandit)];
    }
    let signed = |lift: f64| format!("{:+.1}%", 100.0 * lift);
    let ended = if shared.config.holdout == 0.0 { ", which has ended" } else { "" };
    let tile = |name, lift: Lift| {
        let interval = lift.ci.map(|(low, high)| format!("90% interval: {} to {}", signed(low), signed(high)));
        let note =
            format!("{}<br>with a holdout of {}{ended}", interval.unwrap_or("no interval yet".into()), percent(share));
        (name, lift.lift.map_or(NOTHING.into(), signed), note)
    };
    let in_value = summary.lift_in(share, Scope { placement: None, in_value: true }).map(|found| found.1);
    let in_value = in_value.filter(|lift| lift.bandit.decisions > 0).map(|lift| tile("Lift in value", lift));
    let groups = [group("Bandit's mean reward", lift.bandit), group("Baseline's mean reward", lift.baseline)];
    [tile("Lift", lift)].into_iter().chain(groups).chain(in_value).collect()
}

fn store_tiles(shared: &Shared, levels: &Levels) -> Vec<Tile> {
    let bandit = shared.bandit();
    let waiting = format!("open windows; {} closed ones wait to be learned", grouped(levels.backlog as u64));
    let actions = bandit.action_count().map_or("none".into(), |count| grouped(count as u64));
    let index = bandit.index_recall().and_then(|index| {
        let detail = format!("of the best ten in {} checks, searching {:.1}%", index.checks, 100.0 * index.share);
        Some(("Index recall", format!("{:.1}%", 100.0 * index.recall?), detail))
    });
    let tiles = [
        ("Pending rewards", grouped(levels.pending as u64), waiting),
        ("Catalog size", actions, format!("actions; the model knows {} users", grouped(bandit.users() as u64))),
    ];
    tiles.into_iter().chain(index).collect()
}

fn own_tiles(shared: &Shared) -> Vec<Tile> {
    let stats = &shared.stats;
    let mut recent = Vec::from(lock(&stats.latest).recent.clone());
    recent.sort_by(|left, right| left.0.total_cmp(&right.0));
    let latency = |share: f64| {
        recent.get((share * recent.len() as f64) as usize).map_or(NOTHING.into(), |at| format!("{:.2} ms", 1e3 * at.0))
    };
    let outlooks: Vec<Outlook> = recent.iter().filter_map(|decision| decision.1).collect();
    let (own, explored) = (outlooks.len(), outlooks.iter().filter(|outlook| outlook.explored).count() as f64);
    let explored = if own == 0 { NOTHING.into() } else { percent(explored / own as f64) };
    let whose = if own < recent.len() { " outside the holdout" } else { "" };
    let rewards =
        format!("{} rewards, {} of them late", grouped(stats.rewards.get()), grouped(stats.late_rewards.get()));
    let tiles = [
        ("Decisions", grouped(stats.decisions.get()), rewards),
        ("Median latency", latency(0.5), format!("p99: {}", latency(0.99))),
        ("Exploration", explored, format!("of the last {} decisions{whose}", grouped(own as u64))),
    ];
    tiles.into_iter().chain([false, true].into_iter().filter_map(|in_value| cost(&outlooks, in_value))).collect()
}

/// What exploring gave up, beside what the best slates were predicted to earn.
fn cost(outlooks: &[Outlook], in_value: bool) -> Option<Tile> {
    let alike = outlooks.iter().filter(|outlook| outlook.in_value == in_value && outlook.best.is_some());
    let (count, forgone, best) = alike.fold((0.0, 0.0, 0.0), |(count, forgone, best), outlook| {
        (count + 1.0, forgone + outlook.forgone, best + outlook.best.unwrap_or_default())
    });
    let (name, unit) =
        if in_value { ("Cost of exploring, in value", "payoff") } else { ("Cost of exploring", "reward") };
    let note = format!("of the predicted {unit}, or {:.4} for each decision", forgone / count);
    (count > 0.0).then(|| (name, if best == 0.0 { NOTHING.into() } else { percent(forgone / f64::abs(best)) }, note))
}

fn agreement(shared: &Shared) -> Tile {
    let (agreed, all) = (shared.stats.shadow_agreements.get(), shared.stats.shadow_decisions.get());
    let share = if all == 0 { NOTHING.into() } else { percent(agreed as f64 / all as f64) };
    ("Agreement", share, "of decisions had the model's best action first in their baseline".into())
}

fn most_played(shared: &Shared) -> String {
    let latest = lock(&shared.stats.latest);
    let mut plays: Vec<(&String, &u64)> = latest.plays.iter().collect();
    plays.sort_unstable_by(|left, right| right.1.cmp(left.1).then(left.0.cmp(right.0)));
    let row = |(id, count): &(&String, &u64)| {
        let share = percent(**count as f64 / shared.stats.decisions.get() as f64);
        format!("<tr><td>{}<td>{}<td>{share}", encode_safe(id), grouped(**count))
    };
    plays.iter().take(MOST_PLAYED).map(row).collect()
}
