use super::brute_force::{self as brute, dot, in_span, largest_coefficient, objective, to_mat};
use super::catalogs::{matrix, query, random, shapes};
use super::search::with_kernel;
use crate::link::Link;
use crate::search::row_set::RowSet;
use crate::space::{candidates::ScoredMatrix, scored::Scored};
use crate::spanner::weights::{Gaps, Reweighting};
use crate::{Catalog, Distribution, Matrix, Rule, SpannerGreedy, SpannerIgw};
use proptest::prelude::*;
use proptest::sample::select;

fn support(distribution: &Distribution) -> Vec<(usize, f64)> {
    let mut rows = distribution.support.clone();
    rows.sort_unstable();
    assert!(rows.windows(2).all(|pair| pair[0] != pair[1]), "each action is in the support once");
    distribution.support.iter().copied().zip(distribution.support_probabilities.iter().copied()).collect()
}

fn sizes() -> impl Strategy<Value = usize> {
    select(&[1, 7, 60, 400, 2500][..])
}

proptest! {
    #![proptest_config(super::seeded(40))]

    #[test]
    fn deferred_swaps_keep_to_c(shape in shapes(), dim in 24..70usize, c in select(&[1.0, 1.2, 2.0][..]), seed: u64) {
        let rows = matrix(shape, 700, dim, &mut random(seed));
        let spanner = Catalog::new(rows.clone()).unwrap().spanner(c).unwrap();
        let largest = largest_coefficient(&in_span(&to_mat(rows.iter())), &vec![1.0; rows.rows()], &spanner.rows);
        prop_assert!(largest <= c + 1e-6 && (largest - spanner.max_coefficient).abs() < 1e-4);
    }
}

proptest! {
    #![proptest_config(super::seeded(200))]

    #[test]
    fn a_catalogs_spanner_keeps_to_c(shape in shapes(), count in sizes(), dim in 1..14usize, c in select(&[1.0, 1.1, 2.0, 5.0][..]), seed: u64) {
        let rows = matrix(shape, count, dim, &mut random(seed));
        let spanner = Catalog::new(rows.clone()).unwrap().spanner(c).unwrap();
        let largest = largest_coefficient(&in_span(&to_mat(rows.iter())), &vec![1.0; rows.rows()], &spanner.rows);
        prop_assert!(largest <= c + 1e-6);
        prop_assert!((largest - spanner.max_coefficient).abs() < 1e-4);
    }

    #[test]
    fn spanner_igw_has_a_true_spanner_and_meets_its_bound(shape in shapes(), count in sizes(), dim in 1..14usize, seed: u64) {
        let random = &mut random(seed);
        let rows = matrix(shape, count, dim, random);
        let (catalog, points) = (Catalog::new(rows.clone()).unwrap(), in_span(&to_mat(rows.iter())));
        let rank = points.ncols();
        for (spread, gamma) in [(0.0, 1e4), (1.0, 10.0), (1.0, 1e3), (1.0, 1e5), (20.0, 1e8)] {
            let g = query(&rows, spread, random);
            let scores: Vec<f64> = rows.iter().map(|row| dot(row, &g)).collect();
            for (rule, rebuild) in [(Rule::Exact, false), (Rule::Exact, true), (Rule::Practical, false), (Rule::Practical, true)] {
                let found = SpannerIgw::new(gamma).rule(rule).rebuild(rebuild).distribution(&catalog, &g, seed).unwrap();
                let largest = largest_coefficient(&points, &brute::weights(&scores, gamma, rule, rank), &found.spanner);
                prop_assert!(largest <= 2.001, "{largest} at γ {gamma}, {rule:?}, rebuild {rebuild}");
                let value = objective(&points, &scores, &support(&found), gamma);
                prop_assert!(value <= 8.0 * (rank * rank) as f64 / gamma, "{value} at γ {gamma}, {rule:?}, rebuild {rebuild}");
            }
        }
    }

    #[test]
    fn spanner_greedy_meets_its_bound(shape in shapes(), count in sizes(), dim in 1..14usize, gamma in 200.0..1e6f64, seed: u64) {
        let random = &mut random(seed);
        let rows = matrix(shape, count, dim, random);
        let longest = rows.iter().map(|row| dot(row, row).sqrt()).fold(1e-30, f64::max) as f32;
        let rows = Matrix::new(rows.as_slice().iter().map(|value| value / longest).collect(), dim).unwrap();
        let (catalog, points) = (Catalog::new(rows.clone()).unwrap(), in_span(&to_mat(rows.iter())));
        let (direction, d) = (crate::random::normals(random, dim), points.ncols() as f64);
        for length in [0.0, 1.0] {
            let g: Vec<f32> = direction.iter().map(|value| value * length / dot(&direction, &direction).sqrt() as f32).collect();
            let scores: Vec<f64> = rows.iter().map(|row| dot(row, &g)).collect();
            let found = SpannerGreedy::new(d / gamma.sqrt()).distribution(&catalog, &g, seed).unwrap();
            prop_assert!(largest_coefficient(&points, &vec![1.0; rows.rows()], &found.spanner) <= 2.001);
            prop_assert!(objective(&points, &scores, &support(&found), gamma) <= 6.0 * d / gamma.sqrt());
        }
    }

    #[test]
    fn a_requests_own_matrix_gets_a_true_spanner(shape in shapes(), count in sizes(), dim in 1..14usize, intercept: bool, seed: u64) {
        let random = &mut random(seed);
        let rows = matrix(shape, count, dim, random);
        let (g, all) = (query(&rows, 1.0, random), to_mat(rows.iter()));
        let points = if intercept { brute::in_affine_span(&all) } else { in_span(&all) };
        let mut space = ScoredMatrix::new(&rows, &RowSet::all(rows.rows()), &g, intercept, 1);
        let gaps = Gaps::new(Link::Identity, 0.0, space.top()[0].score);
        let reweighting = Reweighting { slope: &|rank| brute::slope(1e4, Rule::Practical, rank), gaps, rebuild: false };
        let members: Vec<usize> = space.spanner(Some(&reweighting), random).unwrap().iter().map(|member| member.index as usize).collect();
        let scores: Vec<f64> = rows.iter().map(|row| dot(row, &g)).collect();
        prop_assert!(largest_coefficient(&points, &brute::weights(&scores, 1e4, Rule::Practical, points.ncols()), &members) <= 2.001);
    }
}

#[test]
fn the_exact_rule_has_one_lambda_between_a_half_and_one() {
    let random = &mut random(0);
    let rows = matrix(super::catalogs::Shape::Plain, 200, 5, random);
    let (g, gamma) = (query(&rows, 1.0, random), 700.0);
    let found =
        SpannerIgw::new(gamma).rule(Rule::Exact).distribution(&Catalog::new(rows.clone()).unwrap(), &g, 0).unwrap();
    let best = dot(rows.row(found.support[0]), &g);
    let lambda = |(slot, (row, probability)): (usize, (usize, f64))| {
        let q = f64::from(slot == 0) / 2.0 + f64::from(found.spanner.contains(&row)) / 10.0;
        q / probability - gamma / 100.0 * (best - dot(rows.row(row), &g))
    };
    let lambdas: Vec<f64> = support(&found).into_iter().enumerate().map(lambda).collect();
    assert!(
        (0.5..=1.0).contains(&lambdas[0]) && lambdas.iter().all(|lambda| (lambda - lambdas[0]).abs() < 1e-9),
        "{lambdas:?}"
    );
}

#[test]
fn a_filter_keeps_directions_that_are_faint_in_the_whole_catalog() {
    let random = &mut random(1);
    let allowed: Vec<crate::Action> = (0..1400).step_by(2).map(crate::Action::Int).collect();
    for (offset, size, count) in [(1.0, 1e-4, 200), (0.0, 1e-6, 200), (1.0, 1e-4, 700), (0.0, 1e-6, 700)] {
        let (centre, mut values) = (crate::random::normals(random, 8), crate::random::normals(random, 1400 * 8));
        for row in values.chunks_mut(8).step_by(2) {
            row.iter_mut().zip(&centre).for_each(|(value, centre)| *value = offset * centre + size * *value);
        }
        let catalog = Catalog::new(Matrix::new(values, 8).unwrap()).unwrap();
        let bandit = crate::Bandit::builder(catalog, 1).policy(SpannerGreedy::new(1.0)).build().unwrap();
        assert_eq!(bandit.decide(crate::Request::new(&[1.0]).allow(&allowed[..count])).unwrap().support.len(), 9);
    }
}

/// Many rows near the best take many swaps, after which the spanner is measured afresh.
#[test]
fn a_crowded_top_gets_the_same_true_spanner_from_every_kernel() {
    let random = &mut random(2);
    let mut values = crate::random::normals(random, 6000 * 20);
    values.chunks_mut(20).enumerate().for_each(|(row, values)| values[0] = f32::from(row % 50 == 0) + 1e-4 * values[0]);
    let rows = Matrix::new(values, 20).unwrap();
    let (catalog, points) = (Catalog::new(rows.clone()).unwrap(), in_span(&to_mat(rows.iter())));
    for (seed, gamma) in (0..12).zip([1e4, 3e4, 1e6, 1e8].into_iter().cycle()) {
        let g: Vec<f32> = (0..20).map(|column| if column == 0 { 1.0 } else { 0.005 * seed as f32 }).collect();
        let scores: Vec<f64> = rows.iter().map(|row| dot(row, &g)).collect();
        let spanner = |kernel| {
            with_kernel(kernel, 2, || SpannerIgw::new(gamma).distribution(&catalog, &g, seed).unwrap().spanner)
        };
        let found: Vec<_> = crate::kernel::Kernel::available().into_iter().map(spanner).collect();
        assert!(found.iter().all(|each| *each == found[0]), "γ = {gamma}, seed {seed}: {found:?}");
        assert!(largest_coefficient(&points, &brute::weights(&scores, gamma, Rule::Practical, 20), &found[0]) <= 2.001);
    }
}
