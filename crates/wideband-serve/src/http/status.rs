//! The status page: one document with no script and nothing else to fetch.

use super::monitoring::levels;
use super::spec::Refusals;
use crate::state::{Shared, lock};
use axum::extract::State;
use axum::http::header;
use axum::response::{Html, IntoResponse, Response};
use html_escape::encode_safe;
use std::sync::Arc;

const MOST_PLAYED: usize = 10;
const NOTHING: &str = "none yet";

/// The status page
#[utoipa::path(get, path = "/", responses((status = 200, description = "The page", body = String, content_type = "text/html"), Refusals))]
pub async fn page(State(shared): State<Arc<Shared>>) -> Response {
    let (stats, policy) = (&shared.stats, shared.bandit().settings().policy.name());
    let (chart, played) = {
        let history = lock(&stats.history);
        let mut plays: Vec<(&String, &u64)> = history.plays.iter().collect();
        plays.sort_unstable_by(|left, right| right.1.cmp(left.1).then(left.0.cmp(right.0)));
        let row = |(id, count): &(&String, &u64)| {
            let share = percent(**count as f64 / stats.decisions.get() as f64);
            format!("<tr><td>{}<td>{}<td>{share}", encode_safe(id), grouped(**count))
        };
        (chart(&history.periods, 1 << history.doublings), plays.iter().take(MOST_PLAYED).map(row).collect::<String>())
    };
    let page = format!(
        "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
         <meta http-equiv=refresh content=10><title>wideband</title><style>{style}</style>\
         <h1>wideband</h1><p>{policy}, with a reward window of {window}. Figures cover the {up} since the start.\
         <dl>{tiles}</dl><h2>Reward over time</h2>{chart}\
         <h2>Most-played actions</h2><table><tr><th>action<th>plays<th>share of decisions{played}</table></html>",
        style = include_str!("status.css"),
        window = duration(shared.config.reward_window.as_secs_f64()),
        up = duration(stats.started.elapsed().as_secs() as f64),
        tiles = tiles(&shared),
    );
    ([(header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'")], Html(page)).into_response()
}

fn tiles(shared: &Shared) -> String {
    let (stats, levels) = (&shared.stats, levels(shared));
    let mut recent = Vec::from(lock(&stats.history).recent.clone());
    recent.sort_by(|left, right| left.0.total_cmp(&right.0));
    let latency = |share: f64| {
        recent.get((share * recent.len() as f64) as usize).map_or(NOTHING.into(), |at| format!("{:.2} ms", 1e3 * at.0))
    };
    let ratio = |part: f64, whole: u64, show: fn(f64) -> String| {
        if whole == 0 { NOTHING.into() } else { show(part / whole as f64) }
    };
    let (explored, learned) = (recent.iter().filter(|decision| decision.1).count(), stats.learned_decisions.get());
    let tiles = [
        (
            "Mean reward",
            ratio(stats.learned_reward.get(), learned, |mean| format!("{mean:.4}")),
            format!("over {} learned decisions", grouped(learned)),
        ),
        (
            "Exploration",
            ratio(explored as f64, recent.len() as u64, percent),
            format!("of the last {} decisions", grouped(recent.len() as u64)),
        ),
        ("Median latency", latency(0.5), format!("p99: {}", latency(0.99))),
        (
            "Decisions",
            grouped(stats.decisions.get()),
            format!("{} rewards, {} of them late", grouped(stats.rewards.get()), grouped(stats.late_rewards.get())),
        ),
        (
            "Pending rewards",
            grouped(levels.pending as u64),
            format!("open windows; {} closed ones wait to be learned", grouped(levels.backlog as u64)),
        ),
        ("Catalog size", levels.actions.map_or("none".into(), |count| grouped(count as u64)), "actions".into()),
    ];
    tiles.iter().map(|(name, value, note)| format!("<div><dt>{name}<dd>{value}<small>{note}</small></div>")).collect()
}

/// The mean reward of the decisions learned in each period.
fn chart(periods: &[(u64, f64)], seconds_each: u64) -> String {
    const LEFT: f64 = 64.0;
    const WIDTH: f64 = 800.0;
    const TOP: f64 = 10.0;
    const HEIGHT: f64 = 170.0;
    let means = periods
        .iter()
        .zip(0..)
        .filter(|(period, _)| period.0 > 0)
        .map(|(period, at)| (f64::from(at), period.1 / period.0 as f64));
    let means: Vec<(f64, f64)> = means.collect();
    if means.is_empty() {
        return "<p>No reward window has closed yet.".into();
    }
    let (low, high) = means.iter().fold((0.0, 0.0), |(low, high), mean| (mean.1.min(low), mean.1.max(high)));
    let (span, last) = (if high > low { high - low } else { 1.0 }, (periods.len() - 1).max(1) as f64);
    let y = |value: f64| TOP + HEIGHT * (1.0 - (value - low) / span);
    // The first point comes twice, so that a single one shows as a dot.
    let points: String = means[..1]
        .iter()
        .chain(&means)
        .map(|mean| format!("{:.1},{:.1} ", LEFT + WIDTH * mean.0 / last, y(mean.1)))
        .collect();
    let grid = [low, low + span / 2.0, low + span].map(|value| {
        let (y, right) = (y(value), LEFT + WIDTH);
        format!(
            "<line x1='{LEFT}' x2='{right}' y1='{y}' y2='{y}'/><text x='{}' y='{}' text-anchor='end'>{value:.3}</text>",
            LEFT - 8.0,
            y + 4.0
        )
    });
    format!(
        "<svg viewBox='0 0 880 205' role='img' aria-label='Mean reward over time'>{}<polyline points='{points}'/>\
         <text x='{LEFT}' y='200'>start</text><text x='{}' y='200' text-anchor='end'>{} later</text></svg>",
        grid.concat(),
        LEFT + WIDTH,
        duration(last * seconds_each as f64),
    )
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

fn grouped(count: u64) -> String {
    if count < 1000 { count.to_string() } else { format!("{},{:03}", grouped(count / 1000), count % 1000) }
}

fn duration(seconds: f64) -> String {
    let unit = [(86_400.0, "days"), (3600.0, "h"), (60.0, "min")].into_iter().find(|unit| seconds >= 2.0 * unit.0);
    unit.map_or_else(|| format!("{seconds} s"), |(size, name)| format!("{:.0} {name}", seconds / size))
}
