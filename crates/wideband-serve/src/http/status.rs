//! The status page: one document with no script and nothing else to fetch.

use super::App;
use super::chart::{chart, duration};
use super::monitoring::{levels, summary};
use super::spec::Refusals;
use crate::model::summary::Summary;
use crate::shared::Shared;
use crate::stats::Levels;
use crate::support::{lock, now_ms};
use axum::extract::State;
use axum::http::header;
use axum::response::{Html, IntoResponse, Response};
use html_escape::encode_safe;
use wideband::evaluate::Group;

const MOST_PLAYED: usize = 10;
const NOTHING: &str = "none yet";

/// A name, a figure and a note.
type Tile = (&'static str, String, String);

/// The status page
#[utoipa::path(get, path = "/", responses((status = 200, description = "The page", body = String, content_type = "text/html"), Refusals))]
pub async fn page(State(shared): App) -> Response {
    let (levels, summary) = (levels(&shared).await, summary(&shared).await);
    let overall = summary.map_or("<p class=alert>The store does not answer.".into(), |summary| {
        let tiles = tiles(reward_tiles(&shared, &summary).into_iter().chain(store_tiles(&shared, &levels)));
        format!("{tiles}<h2>Reward over time</h2>{}", chart(&summary.history, now_ms()))
    });
    let page = format!(
        "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
         <meta http-equiv=refresh content=10><title>wideband</title><style>{style}</style>\
         <h1>wideband</h1><p>{policy}, with a reward window of {window}.{verdict}{paused}{shadow}{overall}\
         <h2>This server, in the {up} since it started</h2>{own}\
         <h2>Its most-played actions</h2><table><tr><th>action<th>plays<th>share of decisions{played}</table></html>",
        style = include_str!("status.css"),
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
    ([(header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'")], Html(page)).into_response()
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

fn tiles(tiles: impl IntoIterator<Item = Tile>) -> String {
    let tile = |(name, value, note): Tile| format!("<div><dt>{name}<dd>{value}<small>{note}</small></div>");
    format!("<dl>{}</dl>", tiles.into_iter().map(tile).collect::<String>())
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
    let interval = lift.ci.map(|(low, high)| format!("90% interval: {} to {}", signed(low), signed(high)));
    let ended = if shared.config.holdout == 0.0 { ", which has ended" } else { "" };
    let note =
        format!("{}<br>with a holdout of {}{ended}", interval.unwrap_or("no interval yet".into()), percent(share));
    let lift_tile = ("Lift", lift.lift.map_or(NOTHING.into(), signed), note);
    vec![lift_tile, group("Bandit's mean reward", lift.bandit), group("Baseline's mean reward", lift.baseline)]
}

fn store_tiles(shared: &Shared, levels: &Levels) -> [Tile; 2] {
    let bandit = shared.bandit();
    let waiting = format!("open windows; {} closed ones wait to be learned", grouped(levels.backlog as u64));
    let actions = bandit.action_count().map_or("none".into(), |count| grouped(count as u64));
    [
        ("Pending rewards", grouped(levels.pending as u64), waiting),
        ("Catalog size", actions, format!("actions; the model knows {} users", grouped(bandit.users() as u64))),
    ]
}

fn own_tiles(shared: &Shared) -> [Tile; 3] {
    let stats = &shared.stats;
    let mut recent = Vec::from(lock(&stats.latest).recent.clone());
    recent.sort_by(|left, right| left.0.total_cmp(&right.0));
    let latency = |share: f64| {
        recent.get((share * recent.len() as f64) as usize).map_or(NOTHING.into(), |at| format!("{:.2} ms", 1e3 * at.0))
    };
    let own = recent.iter().filter(|decision| decision.1.is_some()).count();
    let explored = recent.iter().filter(|decision| decision.1 == Some(true)).count() as f64;
    let explored = if own == 0 { NOTHING.into() } else { percent(explored / own as f64) };
    let whose = if own < recent.len() { " outside the holdout" } else { "" };
    let rewards =
        format!("{} rewards, {} of them late", grouped(stats.rewards.get()), grouped(stats.late_rewards.get()));
    [
        ("Decisions", grouped(stats.decisions.get()), rewards),
        ("Exploration", explored, format!("of the last {} decisions{whose}", grouped(own as u64))),
        ("Median latency", latency(0.5), format!("p99: {}", latency(0.99))),
    ]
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

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

fn grouped(count: u64) -> String {
    if count < 1000 { count.to_string() } else { format!("{},{:03}", grouped(count / 1000), count % 1000) }
}
