//! Counts since the server started, for Prometheus and the status page. Their memory is bounded.

use crate::state::lock;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use std::collections::{HashMap, VecDeque};
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};
use wideband::{Action, Decision};

const RECENT_DECISIONS: usize = 4096;
const MOST_PERIODS: usize = 120;
const MOST_ACTIONS: usize = 20_000;

pub struct Stats {
    pub started: Instant,
    pub decisions: Counter,
    pub explored: Counter,
    pub rewards: Counter,
    pub late_rewards: Counter,
    pub learned_decisions: Counter,
    /// A gauge, because rewards may be negative.
    pub learned_reward: Gauge<f64, AtomicU64>,
    pub checkpoint_failures: Counter,
    pub errors: Family<[(&'static str, u16); 1], Counter>,
    latency: Histogram,
    pub history: Mutex<History>,
}

#[derive(Default)]
pub struct History {
    /// Each recent decision's seconds, and whether it explored.
    pub recent: VecDeque<(f64, bool)>,
    pub plays: HashMap<String, u64>,
    /// The decisions learned in each period, and their total reward. A period lasts `2^doublings` seconds.
    pub periods: Vec<(u64, f64)>,
    pub doublings: u32,
}

/// The figures that are read from the rest of the server when asked for.
pub struct Levels {
    pub pending: i64,
    pub backlog: i64,
    pub actions: Option<usize>,
    pub updates: u64,
}

impl Stats {
    pub fn new() -> Self {
        Self {
            started: Instant::now(),
            decisions: Counter::default(),
            explored: Counter::default(),
            rewards: Counter::default(),
            late_rewards: Counter::default(),
            learned_decisions: Counter::default(),
            learned_reward: Gauge::default(),
            checkpoint_failures: Counter::default(),
            errors: Family::default(),
            latency: Histogram::new(exponential_buckets(5e-5, 2.0, 16)),
            history: Mutex::default(),
        }
    }

    pub fn decided(&self, decision: &Decision, took: Duration) {
        // The support lists the greedy actions first.
        let explored = !decision.support.starts_with(&decision.actions);
        self.decisions.inc();
        self.explored.inc_by(explored.into());
        self.latency.observe(took.as_secs_f64());
        let mut history = lock(&self.history);
        if history.recent.len() == RECENT_DECISIONS {
            history.recent.pop_front();
        }
        history.recent.push_back((took.as_secs_f64(), explored));
        for action in &decision.actions {
            let name =
                if let Action::Text(id) = action { id.clone() } else { action.to_string().chars().take(200).collect() };
            *history.plays.entry(name).or_default() += 1;
        }
        if history.plays.len() > MOST_ACTIONS {
            let mut counts: Vec<u64> = history.plays.values().copied().collect();
            let median = *counts.select_nth_unstable(MOST_ACTIONS / 2).1;
            history.plays.retain(|_, count| *count > median);
        }
    }

    pub fn learned(&self, reward: f64) {
        self.learned_decisions.inc();
        self.learned_reward.inc_by(reward);
        let (mut history, seconds) = (lock(&self.history), self.started.elapsed().as_secs() as usize);
        while seconds >> history.doublings >= MOST_PERIODS {
            let merge =
                |pair: &[(u64, f64)]| pair.iter().fold((0, 0.0), |sum, period| (sum.0 + period.0, sum.1 + period.1));
            history.periods = history.periods.chunks(2).map(merge).collect();
            history.doublings += 1;
        }
        let period = seconds >> history.doublings;
        history.periods.resize(period + 1, (0, 0.0));
        history.periods[period].0 += 1;
        history.periods[period].1 += reward;
    }

    pub fn prometheus(&self, levels: &Levels) -> String {
        let mut registry = Registry::with_prefix("wideband");
        for (name, help, counter) in [
            ("decisions", "Decisions made and stored", &self.decisions),
            ("explored_decisions", "Decisions that showed something other than the greedy choice", &self.explored),
            ("rewards", "Rewards stored, late ones included", &self.rewards),
            ("late_rewards", "Rewards that came after their window had closed", &self.late_rewards),
            ("learned_decisions", "Decisions learned", &self.learned_decisions),
            ("checkpoint_failures", "Saves of the model that failed", &self.checkpoint_failures),
        ] {
            registry.register(name, help, counter.clone());
        }
        registry.register("learned_reward", "The total reward of the decisions learned", self.learned_reward.clone());
        registry.register("errors", "Replies with a status of 400 or more", self.errors.clone());
        registry.register("decision_seconds", "From a decision's request until it is stored", self.latency.clone());
        for (name, help, value) in [
            ("pending_decisions", "Decisions whose reward window is open", levels.pending),
            ("learning_backlog", "Closed decisions that are not learned yet", levels.backlog),
            ("catalog_actions", "Actions in the catalog", levels.actions.unwrap_or(0) as i64),
            ("model_updates", "Rewards that the deciding model has learned in its whole life", levels.updates as i64),
        ] {
            let gauge: Gauge = Gauge::default();
            gauge.set(value);
            registry.register(name, help, gauge);
        }
        let mut text = String::new();
        // Writing to a string does not fail.
        _ = prometheus_client::encoding::text::encode(&mut text, &registry);
        text
    }
}
