//! Times a whole SpannerIGW decision beside one `f32` matrix-vector product and argmax in faer, on one thread, and
//! counts the argmax calls that a decision makes in spaces that have no catalog.
//!
//! cargo bench --bench decision -- TASK

use faer::{Accum, Col, ColRef, Mat, Par};
use rand::{Rng, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;
use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;
use wideband::{
    Action, ActionSpace, Actions, Bandit, Catalog, Decision, Error, ModelKind, Recipe, Request, Result, Space,
    SpannerIgw,
};
use wideband_io::{ReadOptions, TaskFiles, read_task};

const SUPERVISED: usize = 20_000;
const TRAINING: usize = 20_000;
/// Contenders take turns of this many calls, so that each runs on warm caches and all see the same machine.
const TURN: usize = 500;
const TURNS: usize = 20;

fn main() -> Result<()> {
    // Cargo runs a benchmark in its package's folder.
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    match std::env::args().skip(1).find(|argument| !argument.starts_with("--")) {
        Some(task) => time_catalog(&read_task(root.join(task), &ReadOptions::default())?)?,
        None => println!("Give a task's folder to time decisions on its catalog."),
    }
    count_argmax_calls()
}

#[derive(Default)]
struct Times(Vec<f64>);

impl Times {
    fn time<R>(&mut self, work: impl FnOnce() -> R) -> R {
        let start = Instant::now();
        let result = black_box(work());
        self.0.push(start.elapsed().as_secs_f64() * 1e6);
        result
    }

    fn quantile(&mut self, share: f64) -> f64 {
        self.0.sort_by(f64::total_cmp);
        self.0[(share * self.0.len() as f64) as usize]
    }

    fn mean(&self) -> f64 {
        self.0.iter().sum::<f64>() / self.0.len() as f64
    }
}

fn time_catalog(task: &TaskFiles) -> Result<()> {
    let actions = task.actions.clone().ok_or_else(|| Error::Invalid("the task has no embeddings".into()))?;
    let (count, dim, rounds) = (actions.rows(), actions.columns(), task.contexts.rows());
    let (catalog, supervised) = (Catalog::new(actions.clone())?, SUPERVISED.min(rounds / 4));
    // Column by column, which is the quicker layout for faer's product at this shape.
    let (matrix, mut scores) =
        (Mat::from_fn(count, dim, |row, column| actions.row(row)[column]), Col::<f32>::zeros(count));
    let reward = |round: usize, decision: &Decision| {
        f64::from(task.labels[round].iter().any(|&label| decision.action().as_int() == Some(label.into())))
    };
    let mut ids: Vec<Action> = (0..count as i64).map(Action::Int).collect();
    println!("{count} x {dim}, contexts of {}, kernel {}; microseconds", task.contexts.columns(), wideband::kernel());

    for (recipe, policy) in [(Recipe::Auto, SpannerIgw::default()), (Recipe::Paper, SpannerIgw::new(1e7))] {
        let mut bandit = Bandit::builder(&catalog, task.contexts.columns()).recipe(recipe).policy(policy).build()?;
        let labels: Vec<Vec<Action>> = task.labels[..supervised]
            .iter()
            .map(|labels| labels.iter().map(|&label| i64::from(label).into()).collect())
            .collect();
        bandit.learn_labels(
            &wideband::Matrix::from_rows(&task.contexts.iter().take(supervised).collect::<Vec<_>>())?,
            &labels,
        )?;
        let mut rounds = (supervised..rounds).cycle();
        for round in rounds.by_ref().take(TRAINING) {
            let decision = bandit.decide(task.contexts.row(round))?;
            bandit.learn(&decision, reward(round, &decision))?;
        }

        let [mut plain, mut decide, mut both, mut half, mut few] = std::array::from_fn(|_| Times::default());
        let (mut exploring, mut random) = (0.0, ChaCha8Rng::seed_from_u64(0));
        for _ in 0..TURNS {
            for round in rounds.by_ref().take(TURN) {
                let g = ColRef::from_slice(actions.row(round % count));
                plain.time(|| {
                    faer::linalg::matmul::matmul(scores.as_mut(), Accum::Replace, &matrix, g, 1.0, Par::Seq);
                    let best = scores.max();
                    scores.iter().position(|&score| Some(score) == best)
                });
            }
            for round in rounds.by_ref().take(TURN) {
                exploring += 1.0 - decide.time(|| bandit.decide(task.contexts.row(round)))?.support_probabilities[0];
            }
            for round in rounds.by_ref().take(TURN) {
                both.time(|| {
                    bandit
                        .decide(task.contexts.row(round))
                        .and_then(|decision| bandit.learn(&decision, reward(round, &decision)))
                })?;
            }
            for round in rounds.by_ref().take(TURN / 10) {
                ids.shuffle(&mut random);
                let request = Request::new(task.contexts.row(round));
                let [excluding, allowing] =
                    [request.clone().exclude(&ids[..count / 2]), request.allow(&ids[..count.min(200)])];
                half.time(|| bandit.decide(excluding))?;
                few.time(|| bandit.decide(allowing))?;
            }
        }
        println!(
            "\nrecipe {}, exploring in {:.1}% of rounds",
            recipe.name(),
            100.0 * exploring / (TURN * TURNS) as f64
        );
        println!("{:28} {:>8} {:>8} {:>8}", "", "median", "mean", "p99");
        let rows = [
            ("faer product and argmax", &mut plain),
            ("decide", &mut decide),
            ("decide and learn", &mut both),
            ("decide, half excluded", &mut half),
            ("decide, 200 allowed", &mut few),
        ];
        for (name, times) in rows {
            println!("{name:28} {:8.1} {:8.1} {:8.1}", times.quantile(0.5), times.mean(), times.quantile(0.99));
        }
        println!(
            "decide / faer: {:.2}; decide and learn / decide: {:.2}",
            decide.mean() / plain.mean(),
            both.mean() / decide.mean()
        );
    }
    Ok(())
}

struct Counting(Space, Arc<AtomicUsize>);

impl ActionSpace for Counting {
    fn dim(&self) -> usize {
        self.0.dim()
    }

    fn argmax(&self, theta: &[f64], context: &[f32]) -> Result<Action> {
        self.1.fetch_add(1, Ordering::Relaxed);
        self.0.argmax(theta, context)
    }

    fn embedding(&self, action: &Action, context: &[f32]) -> Result<Vec<f32>> {
        self.0.embedding(action, context)
    }

    fn uses_context(&self) -> bool {
        false
    }
}

fn count_argmax_calls() -> Result<()> {
    const ROUNDS: usize = 200;
    let complete = |nodes: u32| (0..nodes).flat_map(|from| (0..from).map(move |to| (from, to))).collect::<Vec<_>>();
    let spaces = [
        ("ball", Space::ball(20, 1.0)?),
        ("box", Space::cuboid(vec![0.0; 20], vec![1.0; 20])?),
        ("10 of 40", Space::subsets(40, 10)?),
        ("spanning trees, 10 nodes", Space::spanning_trees(complete(10))?),
        ("assignments, 7 x 7", Space::assignments(7, 7)?),
        ("matchings, 10 nodes", Space::matchings(complete(10))?),
    ];
    println!(
        "\n{:28} {:>5} {:>12} {:>20} {:>14}",
        "space", "rank", "calls, once", "calls per decision", "microseconds"
    );
    for (name, space) in spaces {
        let (calls, mut random) = (Arc::new(AtomicUsize::new(0)), ChaCha8Rng::seed_from_u64(0));
        let weights: Vec<f32> = (0..space.dim()).map(|_| random.random_range(-1.0..1.0)).collect();
        let builder = Bandit::builder(Actions::custom(Counting(space, calls.clone())), 0).model(ModelKind::Linear);
        let mut bandit = builder.reward_range(-50.0, 50.0).build()?;
        let (once, mut times) = (calls.load(Ordering::Relaxed), Times::default());
        for round in 0..2 * ROUNDS {
            if round == ROUNDS {
                (times, _) = (Times::default(), calls.swap(0, Ordering::Relaxed));
            }
            let decision = times.time(|| bandit.decide(&[]))?;
            let mean: f32 = decision
                .embeddings
                .iter()
                .flat_map(|shown| shown.row(0))
                .zip(&weights)
                .map(|(value, weight)| value * weight)
                .sum();
            bandit.learn(&decision, f64::from(mean) + random.random_range(-0.3..0.3))?;
        }
        let (rank, each) = (bandit.spanner_rank().unwrap_or(0), calls.load(Ordering::Relaxed) / ROUNDS);
        println!("{name:28} {rank:5} {once:12} {each:20} {:14.0}", times.mean());
    }
    Ok(())
}
