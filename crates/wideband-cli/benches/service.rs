//! Loads a server of its own on loopback, for a bounded number of requests.
//!
//! cargo bench --bench service -- load TASK [DECISIONS]
//! cargo bench --bench service -- replay TASK [SEEDS]

#[path = "../tests/serving/server.rs"]
mod server;

use rand::{Rng, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;
use serde_json::json;
use server::{Client, Server};
use std::collections::VecDeque;
use std::time::{Duration, Instant};
use tempfile::TempDir;
use wideband::simulate::bootstrap_interval;
use wideband::{Bandit, Catalog, Result};
use wideband_io::{ReadOptions, TaskFiles, read_task};

const CONNECTIONS: usize = 16;
/// A load ends after this long, however far it has come.
const TIME_LIMIT: Duration = Duration::from_secs(600);
/// The replay's pace and reward window, which together make the delay in rounds.
const ROUNDS_PER_SECOND: u32 = 2500;
const WINDOW: Duration = Duration::from_millis(200);

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with("--")).collect();
    let count = |default: usize| arguments.get(2).and_then(|count| count.parse().ok()).unwrap_or(default);
    // Cargo runs a benchmark in its package's folder.
    let task = |path: &str| {
        read_task(std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path), &ReadOptions::default())
    };
    match &arguments[..] {
        [mode, path, ..] if mode == "load" => load(&task(path)?, count(1_000_000)),
        [mode, path, ..] if mode == "replay" => replay(&task(path)?, count(8) as u64),
        _ => {
            println!("usage: load TASK [DECISIONS] | replay TASK [SEEDS]");
            Ok(())
        }
    }
}

fn saved_bandit(task: &TaskFiles, seed: u64) -> Result<(Bandit, TempDir)> {
    let catalog = Catalog::new(task.actions.clone().expect("the task has embeddings"))?;
    let (bandit, folder) =
        (Bandit::builder(catalog, task.contexts.columns()).seed(seed).build()?, tempfile::tempdir().unwrap());
    bandit.save(&folder).map(|()| (bandit, folder))
}

fn body(task: &TaskFiles, round: usize) -> String {
    format!(r#"{{"context":{}}}"#, serde_json::to_string(task.contexts.row(round)).unwrap())
}

fn is_right(task: &TaskFiles, round: usize, action: Option<i64>) -> bool {
    task.labels[round].iter().any(|&label| action == Some(label.into()))
}

/// Decides, and returns the path to reward if the action was right.
fn decide(client: &mut Client, task: &TaskFiles, round: usize, body: &str) -> Option<String> {
    let reply = client.ok("POST", "/v1/decisions", body);
    is_right(task, round, reply["actions"][0].as_i64())
        .then(|| format!("/v1/decisions/{}/reward", reply["id"].as_str().unwrap()))
}

/// Each connection sends its next request as soon as it has the last reply.
fn measure(name: &str, server: &Server, requests: usize, start: Instant, request: impl Fn(&mut Client, usize) + Sync) {
    let began = Instant::now();
    let connection = |first: usize| -> Vec<f64> {
        let mut client = server.client();
        let timed = |number| {
            let sent = Instant::now();
            request(&mut client, number);
            sent.elapsed().as_secs_f64() * 1e3
        };
        (first..requests).step_by(CONNECTIONS).take_while(|_| start.elapsed() < TIME_LIMIT).map(timed).collect()
    };
    let mut times: Vec<f64> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..CONNECTIONS).map(|first| scope.spawn(move || connection(first))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    let rate = times.len() as f64 / began.elapsed().as_secs_f64();
    times.sort_by(f64::total_cmp);
    let [median, p99] =
        [0.5, 0.99].map(|share| times.get((share * times.len() as f64) as usize).copied().unwrap_or(f64::NAN));
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.id())).unwrap_or_default();
    let memory = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap_or("unknown").trim();
    let backlog = server.metric("learning_backlog");
    println!("{name:26} {rate:10.0} {median:10.2} {p99:8.2} {memory:>12} {backlog:8}");
}

fn load(task: &TaskFiles, decisions: usize) -> Result<()> {
    const PARTS: usize = 5;
    let (_, model) = saved_bandit(task, 0)?;
    let (server, start) = (Server::start(model.path(), "--reward-window 1s"), Instant::now());
    let bodies: Vec<String> = (0..task.contexts.rows().min(50_000)).map(|round| body(task, round)).collect();
    println!(
        "{:26} {:>10} {:>10} {:>8} {:>12} {:>8}",
        format!("{CONNECTIONS} connections"),
        "per second",
        "median ms",
        "p99 ms",
        "memory",
        "backlog"
    );
    measure("/healthz", &server, decisions / PARTS, start, |client, _| _ = client.ok("GET", "/healthz", ""));
    for part in 1..=PARTS {
        measure(
            &format!("decisions, up to {}", part * decisions / PARTS),
            &server,
            decisions / PARTS,
            start,
            |client, number| {
                let round = number % bodies.len();
                decide(client, task, round, &bodies[round]).map(|path| client.ok("POST", &path, json!({"reward": 1})));
            },
        );
    }
    server.settle();
    println!("learned: {}", server.metric("learned_decisions_total"));
    server.terminate();
    Ok(())
}

/// Sends only the clicks, each after a random delay, and compares with the library learning a whole window late.
fn replay(task: &TaskFiles, seeds: u64) -> Result<()> {
    let (rounds, delay) = (task.contexts.rows(), (WINDOW.as_secs_f64() * f64::from(ROUNDS_PER_SECOND)) as usize);
    let (mut served, mut library, mut late) = (Vec::new(), Vec::new(), 0.0);
    for seed in 0..seeds {
        let (mut random, mut order): (_, Vec<usize>) = (ChaCha8Rng::seed_from_u64(seed), (0..rounds).collect());
        order.shuffle(&mut random);
        let (mut bandit, model) = saved_bandit(task, seed)?;
        let server = Server::start(model.path(), &format!("--reward-window {}ms", WINDOW.as_millis()));
        let (mut client, mut clicks, mut earned, start) = (server.client(), Vec::new(), 0.0, Instant::now());
        for (&round, played) in order.iter().zip(0..) {
            std::thread::sleep((Duration::from_secs(1) * played / ROUNDS_PER_SECOND).saturating_sub(start.elapsed()));
            if let Some(path) = decide(&mut client, task, round, &body(task, round)) {
                clicks.push((Instant::now() + WINDOW.mul_f64(random.random_range(0.1..0.8)), path));
                earned += 1.0;
            }
            for (_, path) in clicks.extract_if(.., |click| click.0 <= Instant::now()) {
                client.ok("POST", &path, json!({"reward": 1}));
            }
        }
        late += server.metric("late_rewards_total");
        served.push(earned / rounds as f64);

        let (mut waiting, mut earned) = (VecDeque::new(), 0.0);
        for &round in &order {
            let decision = bandit.decide(task.contexts.row(round))?;
            let reward = f64::from(is_right(task, round, decision.action().as_int()));
            earned += reward;
            waiting.push_back((decision, reward));
            if let Some((decision, reward)) = (waiting.len() > delay).then(|| waiting.pop_front()).flatten() {
                bandit.learn(&decision, reward)?;
            }
        }
        library.push(earned / rounds as f64);
    }
    println!("{rounds} rounds, learned {delay} rounds late; {late} clicks missed their window");
    for (name, rewards) in [("service", served), ("library", library)] {
        println!(
            "{name}: {:.4}, 90% interval {:.4?}",
            rewards.iter().sum::<f64>() / seeds as f64,
            bootstrap_interval(&rewards).unwrap_or_default()
        );
    }
    Ok(())
}
