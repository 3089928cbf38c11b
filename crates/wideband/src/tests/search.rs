use super::brute_force::dot;
use super::catalogs::{Shape, matrix, query, random, shapes};
use crate::kernel::{FORCED, Kernel};
use crate::search::{clusters::Chosen, offsets::Offsets, query::Query, rough, row_set::RowSet, scan::scan};
use crate::{Bandit, Catalog, Matrix, Recipe, Request, SpannerIgw};
use proptest::prelude::*;
use proptest::sample::select;

pub(super) fn with_kernel<R: Send>(kernel: Kernel, threads: usize, work: impl FnOnce() -> R + Send) -> R {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).start_handler(move |_| FORCED.set(Some(kernel)));
    pool.build().unwrap().install(work)
}

fn ranked(rows: &Matrix, g: &[f32]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..rows.rows()).collect();
    let scores: Vec<f64> = rows.iter().map(|row| dot(row, g)).collect();
    order.sort_by(|&left, &right| scores[right].partial_cmp(&scores[left]).unwrap());
    order
}

proptest! {
    #![proptest_config(super::seeded(80))]

    #[test]
    fn the_rough_codes_miss_little(shape in shapes(), count in select(&[3, 700, 5000][..]), dim in 1..40usize, seed: u64) {
        let random = &mut random(seed);
        let rows = matrix(shape, count, dim, random);
        let (k, catalog) = (rows.rows().min(4), Catalog::new(rows.clone()).unwrap().approximate(1.0).unwrap());
        let misses = |g: Vec<f32>| {
            let worst = dot(rows.row(ranked(&rows, &g)[k - 1]), &g);
            let (table, offsets) = (&catalog.table, Offsets::default());
            let (clusters, query) = (table.index().clusters.as_ref().unwrap(), Query::new(table, &offsets, table.alive(), &g, k).unwrap());
            let all = Chosen { first: (0..clusters.ends.len()).collect(), reserve: Vec::new() };
            let found = rough::search(clusters, &all, &query, Vec::new());
            k - found.iter().filter(|found| dot(rows.row(found.index as usize), &g) >= worst - 1e-5).count()
        };
        prop_assert!((0..10).map(|_| query(&rows, 1.0, random)).map(misses).sum::<usize>() <= k);
    }

    #[test]
    fn every_kernel_finds_the_exact_top(shape in shapes(), count in select(&[3, 100, 700, 5000][..]), dim in 1..40usize, k in 1..9usize, seed: u64) {
        let random = &mut random(seed);
        let rows = matrix(shape, count, dim, random);
        let (k, gs) = (k.min(rows.rows()), [0.0, 1e-9, 1.0, 30.0].map(|spread| query(&rows, spread, random)));
        let expected: Vec<Vec<usize>> = gs.iter().map(|g| ranked(&rows, g)[..k].to_vec()).collect();
        for (kernel, threads) in Kernel::available().into_iter().flat_map(|kernel| [(kernel, 1), (kernel, 3)]) {
            let (single, batch) = with_kernel(kernel, threads, || {
                let catalog = Catalog::new(rows.clone()).unwrap();
                let single: Vec<_> = gs.iter().map(|g| catalog.top_k(g, k).unwrap()).collect();
                (single, catalog.top_k_batch(&gs.each_ref().map(Vec::as_slice), k).unwrap())
            });
            prop_assert_eq!(&single, &batch);
            prop_assert_eq!(&single.into_iter().map(|found| found.0).collect::<Vec<_>>(), &expected, "{:?}", kernel);
        }
    }
}

#[test]
fn every_kernel_finds_the_exact_top_under_a_filter_and_for_a_long_query_with_a_few_large_numbers() {
    let random = &mut random(5);
    for dim in [12, 700] {
        let rows = matrix(Shape::Plain, 900, dim, random);
        let (table, offsets) = (Catalog::new(rows.clone()).unwrap().table, Offsets::default());
        let g: Vec<f32> = query(&rows, 1.0, random).iter().zip(1..).map(|(value, at)| value / at as f32).collect();
        for (step, end) in [(1, 900), (7, 900), (2, 300)] {
            let mut eligible = RowSet::default();
            (0..end).step_by(step).for_each(|row| _ = eligible.insert(row));
            let expected = ranked(&rows, &g).into_iter().map(|row| row as u32).filter(|&row| eligible.contains(row));
            let expected: Vec<u32> = expected.take(20).collect();
            for kernel in Kernel::available() {
                let found = with_kernel(kernel, 1, || {
                    let query = Query::new(&table, &offsets, &eligible, &g, 20).unwrap();
                    assert_eq!(query.coded.remainder.is_some(), dim == 700);
                    scan(&table, &[query], false).remove(0).top
                });
                assert_eq!(found.iter().map(|found| found.index).collect::<Vec<_>>(), expected, "{kernel:?}");
            }
        }
    }
}

#[test]
fn kernels_and_thread_counts_give_the_same_decisions() {
    let random = &mut random(3);
    let (rows, contexts) = (matrix(Shape::BadRows, 4000, 13, random), matrix(Shape::Plain, 300, 6, random));
    for recipe in [Recipe::Auto, Recipe::Paper] {
        let play = || {
            let mut bandit = Bandit::builder(Catalog::new(rows.clone()).unwrap(), 6).recipe(recipe).build().unwrap();
            let round = |context: &[f32]| {
                let decision = bandit.decide(context).unwrap();
                bandit
                    .learn(&decision, f64::from(dot(decision.embeddings.as_ref().unwrap().row(0), context) > 1.0))
                    .unwrap();
                decision
            };
            contexts.iter().map(round).collect::<Vec<_>>()
        };
        let expected = play();
        for (kernel, threads) in Kernel::available().into_iter().zip([1, 2, 3].into_iter().cycle()) {
            assert!(with_kernel(kernel, threads, play) == expected, "{kernel:?}");
        }
    }
}

#[test]
fn an_approximate_index_finds_most_of_the_top_on_any_kernel() {
    let random = &mut random(4);
    let (centres, noise) = (matrix(Shape::Plain, 40, 16, random), matrix(Shape::Plain, 8000, 16, random));
    let near = |(row, noise): (usize, &[f32])| {
        centres.row(row % 40).iter().zip(noise).map(|(centre, noise)| centre + 0.3 * noise).collect()
    };
    let rows = Matrix::from_rows(&noise.iter().enumerate().map(near).collect::<Vec<Vec<f32>>>()).unwrap();
    let partial = Catalog::new(rows.clone()).unwrap().approximate(0.1).unwrap();
    let gs: Vec<Vec<f32>> = (0..50).map(|_| query(&rows, 1.0, random)).collect();
    let hits = |catalog: &Catalog| -> usize {
        gs.iter()
            .map(|g| catalog.top_k(g, 5).unwrap().0.iter().filter(|row| ranked(&rows, g)[..5].contains(row)).count())
            .sum()
    };
    assert!(hits(&partial) >= 230);
    let whole = partial.clone().approximate(1.0).unwrap();
    assert!(hits(&whole) >= 248);
    let answers =
        || [&partial, &whole].map(|catalog| gs.iter().map(|g| catalog.top_k(g, 5).unwrap()).collect::<Vec<_>>());
    for (kernel, threads) in Kernel::available().into_iter().zip([1, 2, 3]) {
        assert_eq!(with_kernel(kernel, threads, answers), answers(), "{kernel:?}");
    }
    let found = SpannerIgw::new(1e4).distribution(&partial, &gs[0], 0).unwrap();
    assert!(found.spanner.len() == 16 && (found.support_probabilities.iter().sum::<f64>() - 1.0).abs() < 1e-12);

    // The clusters that look best may hold too few of the eligible actions.
    let allowed: Vec<_> = (0..8000).step_by(40).map(crate::Action::Int).collect();
    let decision = Bandit::new(partial, 1).unwrap().decide(Request::new(&[1.0]).k(150).allow(allowed.clone())).unwrap();
    assert!(decision.actions.len() == 150 && decision.support.iter().all(|action| allowed.contains(action)));
}
