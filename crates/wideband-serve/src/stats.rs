//! Counts of this server since it started, for Prometheus and the status page. Their memory is bounded.

use crate::health::Problem;
use crate::support::lock;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use std::collections::{HashMap, VecDeque};
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};
use wideband::{Action, Bandit, Decision};

const RECENT_DECISIONS: usize = 4096;
const MOST_ACTIONS: usize = 20_000;

pub struct Stats {
    pub started: Instant,
    pub decisions: Counter,
    pub explored: Counter,
    pub shadow_decisions: Counter,
    pub shadow_agreements: Counter,
    pub unknown_interactions: Counter,
    pub missed_histories: Counter,
    pub rewards: Counter,
    pub late_rewards: Counter,
    pub revisions: Counter,
    pub learned_decisions: Counter,
    /// A gauge, because rewards may be negative.
    pub learned_reward: Gauge<f64, AtomicU64>,
    pub checkpoints: Counter,
    pub checkpoint_failures: Counter,
    pub flushes: Counter,
    pub reloads: Counter,
    pub unlearned_decisions: Counter,
    pub clock_jumps: Counter,
    pub corrected_times: Counter,
    pub closed_connections: Counter,
    pub connections: Gauge,
    pub errors: Family<[(&'static str, u16); 1], Counter>,
    latency: Histogram,
    pub latest: Mutex<Latest>,
}

#[derive(Default)]
pub struct Latest {
    /// Each recent decision's seconds, and its outlook unless it was the holdout's.
    pub recent: VecDeque<(f64, Option<Outlook>)>,
    pub plays: HashMap<String, u64>,
}

/// What the model expected of a decision.
#[derive(Clone, Copy)]
pub struct Outlook {
    pub explored: bool,
    /// Whether these two are payoffs, and not rewards.
    pub in_value: bool,
    /// What the best slate would have earned. A baseline has no prediction.
    pub best: Option<f64>,
    pub forgone: f64,
}

/// What is counted of a decision.
pub struct Shown {
    actions: Vec<Action>,
    outlook: Option<Outlook>,
    /// In shadow mode, whether the model's best action was the baseline's first.
    agrees: Option<bool>,
}

impl Shown {
    pub fn of(decision: Decision, agrees: Option<bool>) -> Self {
        let payoffs = decision.predictions.iter().enumerate().map(|(slot, &reward)| decision.payoff(slot, reward));
        let outlook = (decision.holdout != Some(true)).then(|| Outlook {
            explored: !decision.explored.is_empty(),
            in_value: decision.has_values(),
            best: payoffs.reduce(|sum, payoff| sum + payoff).map(|shown| shown + decision.forgone),
            forgone: decision.forgone,
        });
        Self { outlook, actions: decision.actions, agrees }
    }
}

/// The figures that are read from the rest of the server when asked for.
pub struct Levels {
    pub pending: i64,
    pub backlog: i64,
    pub lag: i64,
    pub revisions: u64,
    pub leads: bool,
    pub paused: bool,
    pub store_is_up: bool,
    pub problems: Vec<Problem>,
}

impl Levels {
    pub fn is_healthy(&self) -> bool {
        self.store_is_up && self.problems.is_empty()
    }
}

impl Stats {
    pub fn new() -> Self {
        Self {
            started: Instant::now(),
            decisions: Counter::default(),
            explored: Counter::default(),
            shadow_decisions: Counter::default(),
            shadow_agreements: Counter::default(),
            unknown_interactions: Counter::default(),
            missed_histories: Counter::default(),
            rewards: Counter::default(),
            late_rewards: Counter::default(),
            revisions: Counter::default(),
            learned_decisions: Counter::default(),
            learned_reward: Gauge::default(),
            checkpoints: Counter::default(),
            checkpoint_failures: Counter::default(),
            flushes: Counter::default(),
            reloads: Counter::default(),
            unlearned_decisions: Counter::default(),
            clock_jumps: Counter::default(),
            corrected_times: Counter::default(),
            closed_connections: Counter::default(),
            connections: Gauge::default(),
            errors: Family::default(),
            latency: Histogram::new(exponential_buckets(5e-5, 2.0, 16)),
            latest: Mutex::default(),
        }
    }

    pub fn decided(&self, Shown { actions, outlook, agrees }: Shown, took: Duration) {
        self.decisions.inc();
        self.explored.inc_by(outlook.is_some_and(|outlook| outlook.explored).into());
        self.shadow_decisions.inc_by(agrees.is_some().into());
        self.shadow_agreements.inc_by((agrees == Some(true)).into());
        self.latency.observe(took.as_secs_f64());
        let mut latest = lock(&self.latest);
        if latest.recent.len() == RECENT_DECISIONS {
            latest.recent.pop_front();
        }
        latest.recent.push_back((took.as_secs_f64(), outlook));
        for action in actions {
            let name = if let Action::Text(id) = action { id } else { action.to_string().chars().take(200).collect() };
            *latest.plays.entry(name).or_default() += 1;
        }
        if latest.plays.len() > MOST_ACTIONS {
            let mut counts: Vec<u64> = latest.plays.values().copied().collect();
            let median = *counts.select_nth_unstable(MOST_ACTIONS / 2).1;
            latest.plays.retain(|_, count| *count > median);
        }
    }

    pub fn learned(&self, reward: f64) {
        self.learned_decisions.inc();
        self.learned_reward.inc_by(reward);
    }

    pub fn prometheus(&self, levels: &Levels, bandit: &Bandit) -> String {
        let mut registry = Registry::with_prefix("wideband");
        for (name, help, counter) in [
            ("decisions", "Decisions made and stored", &self.decisions),
            ("explored_decisions", "Decisions that showed something other than the greedy choice", &self.explored),
            ("shadow_decisions", "Decisions made in shadow mode", &self.shadow_decisions),
            (
                "shadow_agreements",
                "Those where the model's best action was the baseline's first",
                &self.shadow_agreements,
            ),
            ("unknown_interactions", "Interactions whose item the catalog did not have", &self.unknown_interactions),
            (
                "missed_histories",
                "Requests that went without their user's latest clicks, as the store was slow or failing",
                &self.missed_histories,
            ),
            ("rewards", "Rewards stored, late ones included", &self.rewards),
            ("late_rewards", "Rewards that came after their window had closed", &self.late_rewards),
            ("revisions", "Late rewards that count, because of --late-rewards learn", &self.revisions),
            ("learned_decisions", "Decisions learned while this server led", &self.learned_decisions),
            (
                "unlearned_decisions",
                "Closed decisions and revisions that were corrupt or did not fit the model",
                &self.unlearned_decisions,
            ),
            ("clock_jumps", "Times that the store's clock jumped", &self.clock_jumps),
            ("corrected_times", "Decisions that were dated in the future", &self.corrected_times),
            ("checkpoints", "Saves of the model", &self.checkpoints),
            ("store_flushes", "Times that new commits were flushed to the disk", &self.flushes),
            (
                "model_reloads",
                "Times that this replica fetched the saved model, being far behind or ahead of the database",
                &self.reloads,
            ),
            ("closed_connections", "Connections closed for their silence, or to make room", &self.closed_connections),
            ("checkpoint_failures", "Saves of the model that failed", &self.checkpoint_failures),
        ] {
            registry.register(name, help, counter.clone());
        }
        if let Some(recall) = bandit.index_recall().and_then(|index| index.recall) {
            let gauge = Gauge::<f64, std::sync::atomic::AtomicU64>::default();
            gauge.set(recall);
            registry.register("index_recall", "The share of the best ten that the approximate index finds", gauge);
        }
        for (name, help, count) in [
            ("unknown_ids", "Ids in allow, exclude and history that the catalog did not have", bandit.unknown_ids()),
            ("unknown_features", "Named features that training never saw", bandit.unknown_features()),
            ("relaxed_spanners", "Decisions whose spanner had unchecked substitutes", bandit.relaxed_spanners()),
        ] {
            let counter: Counter = Counter::default();
            counter.inc_by(count);
            registry.register(name, help, counter);
        }
        let problems: Family<[(&str, &str); 1], Gauge> = Family::default();
        for problem in Problem::ALL {
            problems.get_or_create(&[("problem", problem.name())]).set(levels.problems.contains(&problem).into());
        }
        registry.register("health_problem", "1 while the service has this problem", problems);
        registry.register("connections", "Open connections", self.connections.clone());
        registry.register("learned_reward", "The total reward of the decisions learned", self.learned_reward.clone());
        registry.register("errors", "Replies with a status of 400 or more", self.errors.clone());
        registry.register("decision_seconds", "From a decision's request until it is stored", self.latency.clone());
        for (name, help, value) in [
            ("pending_decisions", "Decisions whose reward window is open", levels.pending),
            ("learning_backlog", "Closed decisions that are not learned yet", levels.backlog),
            ("catalog_actions", "Actions in the catalog", bandit.action_count().unwrap_or(0) as i64),
            (
                "model_interactions",
                "Items in the users' histories, learned clicks included",
                bandit.interactions() as i64,
            ),
            ("model_users", "Users that the model knows", bandit.users() as i64),
            (
                "model_lag",
                "Decisions and changes that the leader has released and this server's model lacks",
                levels.lag,
            ),
            ("leader", "1 if this server closes the reward windows and saves the model", levels.leads.into()),
            ("healthy", "1 if the store is up and there is no health problem", levels.is_healthy().into()),
            ("learning_paused", "1 if learning is paused", levels.paused.into()),
            ("store_up", "0 if the store does not answer or a commit has just failed", levels.store_is_up.into()),
            ("model_updates", "Rewards that the deciding model has learned in its whole life", bandit.updates() as i64),
            ("model_revisions", "Late rewards that it has learned besides", levels.revisions as i64),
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
