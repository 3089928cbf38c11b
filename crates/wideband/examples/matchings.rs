//! Learns the heaviest matching of a graph from each matching's noisy total alone.
//!
//! cargo run --release --example matchings

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use wideband::{Action, ActionSpace, Bandit, ModelKind, Result, Space};

/// The graph is a chain of triangles: each node is joined to the next two.
const NODES: u32 = 44;

/// The last node is single, or joined to the one before it, or joined to the one before that, which leaves the one
/// between them single or joined to the next.
fn matchings() -> f64 {
    let step = |[a, b, c, d]: [f64; 4], _| [b, c, d, a + b + c + d];
    (0..NODES).fold([0.0, 0.0, 0.0, 1.0], step)[3]
}

fn main() -> Result<()> {
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let edges: Vec<(u32, u32)> =
        (0..NODES).flat_map(|node| [(node, node + 1), (node, node + 2)]).filter(|edge| edge.1 < NODES).collect();
    let weights: Vec<f64> = edges.iter().map(|_| random.random_range(-0.5..1.0)).collect();
    let total = |action: &Action| match action {
        Action::Set(chosen) => chosen.iter().map(|&edge| weights[edge as usize]).sum::<f64>(),
        _ => unreachable!("a matching is a set of edges"),
    };
    println!("{} edges, {:.1e} matchings", edges.len(), matchings());
    let space = Space::matchings(edges)?;
    let best = total(&space.argmax(&weights, &[])?);

    // There is no context here, so the model is one weight per edge.
    let mut bandit = Bandit::builder(space, 0).model(ModelKind::Linear).reward_range(-12.0, 23.0).build()?;
    println!("rounds  regret per round (the best matching earns {best:.1})");
    let mut played = 0;
    for until in [100, 200, 400, 800] {
        let mut regret = 0.0;
        for _ in played..until {
            let decision = bandit.decide(&[])?;
            regret += best - total(decision.action());
            bandit.learn(&decision, total(decision.action()) + random.random_range(-0.5..0.5))?;
        }
        println!("{until:6}  {:.2}", regret / f64::from(until - played));
        played = until;
    }
    Ok(())
}
