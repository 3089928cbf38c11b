use crate::world::*;
use faer::Mat;
use rand::{Rng, SeedableRng};
use wideband::{Matrix, embed};

/// Compares all inner products with those of a dense SVD's leading components, which is blind to signs.
fn assert_is_top_components(found: &Matrix, dense: &Mat<f64>, tolerance: f64) {
    let reduced = dense * dense.thin_svd().unwrap().V().subcols(0, found.columns());
    let products = &reduced * reduced.transpose();
    for (left, right) in (0..found.rows()).flat_map(|left| (0..=left).map(move |right| (left, right))) {
        let difference =
            f64::from(dot(found.row(left), found.row(right))) - products[(left, right)] / products.norm_max();
        assert!(difference.abs() < tolerance, "rows {left} and {right}: {difference}");
    }
}

#[test]
fn svd_keeps_the_top_singular_directions() {
    let vectors = unit_rows(40, 9, 3);
    let embed::Svd { embeddings, directions, .. } = embed::svd(&vectors, 4).unwrap();
    assert_is_top_components(&embeddings, &Mat::from_fn(40, 9, |row, column| vectors.row(row)[column].into()), 1e-5);
    let scale = |row: usize, column: usize| embeddings.row(row)[column] / dot(vectors.row(row), directions.row(column));
    assert!((scale(0, 0) - scale(7, 3)).abs() < 1e-3);
}

#[test]
fn hellinger_matches_a_dense_pca() {
    const LABELS: usize = 120;
    let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(0);
    let mut example = |topic: usize| -> Vec<u32> {
        (0..LABELS)
            .filter(|label| random.random_bool(if label % 5 == topic { 0.3 } else { 0.005 }))
            .map(|label| 2 * label as u32)
            .collect()
    };
    let examples: Vec<Vec<u32>> = (0..600).map(|index| example(index % 5)).collect();
    let mut counts = Mat::<f64>::zeros(LABELS, LABELS);
    for (left, right) in examples
        .iter()
        .flat_map(|labels| labels.iter().flat_map(move |left| labels.iter().map(move |right| (left, right))))
    {
        counts[(*left as usize / 2, *right as usize / 2)] += 1.0;
    }
    let roots = Mat::from_fn(LABELS, LABELS, |row, column| (counts[(row, column)] / counts.row(row).sum()).sqrt());
    let centred =
        Mat::from_fn(LABELS, LABELS, |row, column| roots[(row, column)] - roots.col(column).sum() / LABELS as f64);
    let catalog = embed::hellinger(&examples, 4, 0).unwrap();
    assert_is_top_components(catalog.embeddings(), &centred, 1e-3);
    assert_eq!(catalog.ids().unwrap()[3], 6.into());
    assert_eq!(embed::hellinger(&[[5u32]], 3, 0).unwrap().embeddings().row(0), [0.0; 3]);
}
