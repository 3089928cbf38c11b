//! Awkward catalogs.

use crate::Matrix;
use crate::random::{Purpose, Random, normals, stream};
use proptest::prelude::*;
use rand::Rng;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Plain,
    LowRank,
    FewerRowsThanColumns,
    Duplicated,
    BadColumns,
    BadRows,
    Tiny,
    Huge,
    FarFromOrigin,
    ZeroRows,
    AllZero,
    OneHot,
    /// One direction that a single row has.
    RareDirection,
}

pub fn shapes() -> impl Strategy<Value = Shape> {
    use Shape::*;
    const ALL: [Shape; 13] = [
        Plain,
        LowRank,
        FewerRowsThanColumns,
        Duplicated,
        BadColumns,
        BadRows,
        Tiny,
        Huge,
        FarFromOrigin,
        ZeroRows,
        AllZero,
        OneHot,
        RareDirection,
    ];
    proptest::sample::select(&ALL[..])
}

pub fn random(seed: u64) -> Random {
    stream(seed, Purpose::Search, 0)
}

pub fn matrix(shape: Shape, count: usize, dim: usize, random: &mut Random) -> Matrix {
    let count = if shape == Shape::FewerRowsThanColumns { (dim / 2).max(1) } else { count };
    let mut rows: Vec<Vec<f32>> = (0..count).map(|_| normals(random, dim)).collect();
    let directions: Vec<Vec<f32>> = (0..(dim / 2).max(1)).map(|_| normals(random, dim)).collect();
    for index in 0..count {
        let (old, row_scale) = (rows[index].clone(), 10f32.powf(random.random_range(-3.0..1.0)));
        let copied = rows[random.random_range(0..=index / 4)].clone();
        let value = |column: usize| match shape {
            Shape::Plain | Shape::FewerRowsThanColumns => old[column],
            Shape::LowRank => directions.iter().zip(&old).map(|(direction, weight)| direction[column] * weight).sum(),
            Shape::Duplicated => copied[column],
            Shape::BadColumns => old[column] * 10f32.powi(column as i32 % 4 - 2),
            Shape::BadRows => old[column] * row_scale,
            Shape::Tiny => old[column] * 1e-12,
            Shape::Huge => old[column] * 1e12,
            Shape::FarFromOrigin => old[column] + 300.0,
            Shape::ZeroRows => old[column] * (index % 3) as f32,
            Shape::AllZero => 0.0,
            Shape::OneHot => f32::from(index % dim == column),
            Shape::RareDirection => {
                old[column].signum() * f32::from(column > 0 || index == count - 1) * (1.0 + old[column].abs())
            }
        };
        rows[index] = (0..dim).map(value).collect();
    }
    Matrix::from_rows(&rows).unwrap()
}

/// A vector under which the scores spread over about `spread`.
pub fn query(matrix: &Matrix, spread: f32, random: &mut Random) -> Vec<f32> {
    let g = normals(random, matrix.columns());
    let scores = matrix.iter().map(|row| super::brute_force::dot(row, &g));
    let range = scores.clone().fold(f64::MIN, f64::max) - scores.fold(f64::MAX, f64::min);
    g.iter().map(|value| value * spread / if range > 0.0 { range as f32 } else { 1.0 }).collect()
}
