//! Regret in a world that the linear model fits. Each horizon is a run of its own, with the theorems' γ or ε.

use crate::Table;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use rayon::prelude::*;
use std::path::Path;
use wideband::{Bandit, Catalog, Matrix, ModelKind, Result};
use wideband_cli::output::figure;
use wideband_cli::plot::Chart;

const DIM: usize = 5;
/// Mean rewards lie between 0.2 and 0.8, and noise is uniform within this of them.
const NOISE: f64 = 0.2;
const SEEDS: u64 = 6;
const HORIZONS: [u64; 5] = [4000, 16_000, 64_000, 256_000, 1_024_000];
const SIZES: [usize; 3] = [1000, 10_000, 100_000];
/// The horizon at which the sizes are compared.
const COMPARED: usize = 2;

fn regret(policy: &str, actions: usize, horizon: u64, seed: u64) -> Result<f64> {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let mut direction = || -> Vec<f32> {
        let point: Vec<f32> = (0..DIM).map(|_| random.sample(StandardNormal)).collect();
        let length = point.iter().map(|value| value * value).sum::<f32>().sqrt();
        point.iter().map(|value| value / length).collect()
    };
    let (truth, rows): (_, Vec<_>) = (direction(), (0..actions).map(|_| direction()).collect());
    let mean =
        |row: &Vec<f32>| 0.5 + 0.3 * f64::from(row.iter().zip(&truth).map(|(value, truth)| value * truth).sum::<f32>());
    let means: Vec<f64> = rows.iter().map(mean).collect();
    let best = means.iter().copied().fold(0.0, f64::max);

    // Least squares loses about the noise's variance times d ln T.
    let bound = NOISE * NOISE / 3.0 * (DIM + 1) as f64 * (horizon as f64).ln();
    let builder = Bandit::builder(Catalog::new(Matrix::from_rows(&rows)?)?, 0).model(ModelKind::Linear).seed(seed);
    let mut bandit =
        builder.policy(policy.parse::<wideband::Policy>()?).horizon(horizon).regret_bound(bound).build()?;
    let mut total = 0.0;
    for _ in 0..horizon {
        let decision = bandit.decide(&[])?;
        let mean = means[decision.action().as_int().unwrap_or(0) as usize];
        bandit.learn(&decision, mean + random.random_range(-NOISE..NOISE))?;
        total += best - mean;
    }
    Ok(total)
}

fn mean_regret(policy: &str, actions: usize, horizon: u64) -> Result<f64> {
    // Each of SquareCB's decisions lists every action, and its regret hardly varies.
    let seeds = if policy == "squarecb" { 2 } else { SEEDS };
    let totals =
        (0..seeds).into_par_iter().map(|seed| regret(policy, actions, horizon, seed)).collect::<Result<Vec<_>>>()?;
    Ok(totals.iter().sum::<f64>() / seeds as f64)
}

/// The least-squares slope in logarithms.
fn exponent(points: &[(f64, f64)]) -> f64 {
    let mean = |value: &dyn Fn(f64, f64) -> f64| {
        points.iter().map(|point| value(point.0.ln(), point.1.ln())).sum::<f64>() / points.len() as f64
    };
    let (x, y) = (mean(&|x, _| x), mean(&|_, y| y));
    (mean(&|x, y| x * y) - x * y) / (mean(&|x, _| x * x) - x * x)
}

pub fn rates(out: &Path) -> Result<Table> {
    let header = SIZES.map(|size| format!("regret at T = {}, K = {size}", HORIZONS[COMPARED]));
    let mut table =
        vec![["policy".to_owned(), format!("exponent in T, K = {}", SIZES[0])].into_iter().chain(header).collect()];
    let mut lines = Vec::new();
    for policy in ["spanner-igw", "spanner-greedy", "squarecb", "greedy"] {
        let point = |&horizon: &u64| Ok((horizon as f64, mean_regret(policy, SIZES[0], horizon)?));
        let points = HORIZONS.iter().map(point).collect::<Result<Vec<_>>>()?;
        let mut row = vec![policy.to_owned(), format!("{:.2}", exponent(&points)), figure(points[COMPARED].1)];
        for &size in &SIZES[1..] {
            row.push(figure(mean_regret(policy, size, HORIZONS[COMPARED])?));
        }
        table.push(row);
        lines.push((policy.to_owned(), points));
    }
    Chart { title: "1,000 actions", x_label: "horizon", y_label: "total regret", logarithmic: true, lines }
        .write(&out.join("regret.svg"))?;
    Ok(table)
}
