//! Learns to pick the best point of a ball, a space with infinitely many actions, for each context.
//!
//! cargo run --release --example ball

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use wideband::{Action, Bandit, Result, Space};

const DIM: usize = 8;

fn main() -> Result<()> {
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let mut bandit = Bandit::builder(Space::ball(DIM, 1.0)?, DIM).reward_range(-2.0, 2.0).build()?;
    println!("rounds  regret per round");
    let mut played = 0;
    for until in [500, 2000, 8000, 32_000] {
        let mut regret = 0.0;
        for _ in played..until {
            let context: Vec<f32> = (0..DIM).map(|_| random.random_range(-0.5..0.5)).collect();
            let decision = bandit.decide(&context)?;
            let Action::Point(point) = decision.action() else { unreachable!("a ball's actions are points") };
            // The best point lies along the reversed context, and earns its length.
            let mean: f32 = point.iter().zip(context.iter().rev()).map(|(point, context)| point * context).sum();
            regret += context.iter().map(|value| value * value).sum::<f32>().sqrt() - mean;
            bandit.learn(&decision, f64::from(mean) + random.random_range(-0.2..0.2))?;
        }
        println!("{until:6}  {:.3}", regret / (until - played) as f32);
        played = until;
    }
    Ok(())
}
