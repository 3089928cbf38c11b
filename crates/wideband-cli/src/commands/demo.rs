use crate::output::{Bar, figure, interval, print, table};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use serde_json::json;
use wideband::simulate::{Simulation, Task};
use wideband::{Catalog, Matrix, Result, Settings};

const ACTIONS: usize = 10_000;
const DIM: usize = 12;
const CONTEXT_DIM: usize = 16;
/// Each user clicks on this many items: those that best fit a taste which is linear in the context.
const LIKED: usize = 100;
const ROUNDS: usize = 20_000;
const SEEDS: u64 = 4;

#[derive(clap::Args)]
pub struct Args {
    /// Fixes the generated world and every draw
    #[arg(long, value_name = "S", default_value_t = 0)]
    seed: u64,
}

pub fn run(args: Args, json: bool) -> Result<()> {
    wideband_serve::say!("{ACTIONS} items, {ROUNDS} users who each click on {LIKED} of them, {SEEDS} seeds per policy");
    let (task, bar) = (generate(args.seed)?, Bar::default());
    let mut results = Vec::new();
    for name in ["spanner-igw", "spanner-greedy", "squarecb", "epsilon-greedy", "greedy", "supervised"] {
        let (mut settings, skyline) = (Settings::default(), name == "supervised");
        (settings.policy, settings.seed) = (if skyline { "greedy" } else { name }.parse()?, args.seed);
        results.push((
            name,
            Simulation::new(settings).supervised(skyline).seeds(SEEDS).progress(bar.progress()).run(&task)?,
        ));
    }
    drop(bar);
    let best_constant = results[0].1.best_constant;
    let policies: serde_json::Map<_, _> =
        results.iter().map(|(name, report)| ((*name).to_owned(), json!(report))).collect();
    print(
        json,
        &json!({"rounds": ROUNDS, "actions": ACTIONS, "best_constant": best_constant, "policies": policies}),
        || {
            let mut rows = vec![["policy", "click rate", "90% interval", "seconds"].map(String::from).to_vec()];
            for (name, report) in &results {
                let name = if *name == "supervised" { "supervised (sees every label)" } else { name };
                rows.push(vec![
                    name.to_owned(),
                    figure(report.reward),
                    interval(report.reward_ci),
                    format!("{:.1}", report.seconds),
                ]);
            }
            rows.push(vec!["best constant".to_owned(), figure(best_constant)]);
            table(&rows)
        },
    )
}

fn generate(seed: u64) -> Result<Task> {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let mut unit_rows = |rows: usize, columns: usize| {
        let mut values: Vec<f32> = (0..rows * columns).map(|_| random.sample(StandardNormal)).collect();
        for row in values.chunks_mut(columns) {
            let length = dot(row, row).sqrt();
            row.iter_mut().for_each(|value| *value /= length);
        }
        Matrix::new(values, columns)
    };
    let catalog = Catalog::new(unit_rows(ACTIONS, DIM)?)?;
    let (contexts, tastes) = (unit_rows(ROUNDS, CONTEXT_DIM)?, unit_rows(DIM, CONTEXT_DIM)?);
    let liked = |context: &[f32]| {
        let taste: Vec<f32> = tastes.iter().map(|row| dot(row, context)).collect();
        Ok(catalog.top_k(&taste, LIKED)?.0.into_iter().map(|row| row as u32).collect())
    };
    let labels = contexts.iter().map(liked).collect::<Result<_>>()?;
    Task::new(catalog, contexts, labels)
}

fn dot(left: &[f32], right: &[f32]) -> f32 {
    left.iter().zip(right).map(|(left, right)| left * right).sum()
}
