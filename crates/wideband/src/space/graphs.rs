//! The combinatorial argmaxes. Each returns positions in its list of weights.

use crate::error::{Result, ensure};
use foldhash::{HashMap, HashSet};
use pathfinding::{kuhn_munkres::kuhn_munkres, matrix::Matrix};
use rustworkx_core::max_weight_matching::max_weight_matching;
use rustworkx_core::petgraph::algo::{connected_components, min_spanning_tree};
use rustworkx_core::petgraph::{data::Element, graph::UnGraph};
use std::convert::Infallible;
use xxhash_rust::xxh3::xxh3_64;

/// The edges with their nodes numbered from 0 without holes.
pub fn renumbered(edges: &[(u32, u32)]) -> Result<Vec<(u32, u32)>> {
    let (mut numbers, mut seen) = (HashMap::default(), HashSet::default());
    let mut number = |node: u32| {
        let next = numbers.len() as u32;
        *numbers.entry(node).or_insert(next)
    };
    let edge = |(index, &(from, to)): (usize, &(u32, u32))| {
        ensure!(from != to, "edge {index} joins node {from} to itself");
        ensure!(seen.insert((from.min(to), from.max(to))), "edge {index}, between {from} and {to}, is given twice");
        Ok((number(from), number(to)))
    };
    edges.iter().enumerate().map(edge).collect()
}

pub fn is_connected(edges: &[(u32, u32)]) -> bool {
    connected_components(&UnGraph::<(), ()>::from_edges(edges)) <= 1
}

pub fn heaviest_tree(edges: &[(u32, u32)], weights: &[f64]) -> Vec<u32> {
    let weighted =
        edges.iter().zip(whole(weights)).zip(0..).map(|((&(from, to), weight), edge)| (from, to, (-weight, edge)));
    let graph = UnGraph::<(), (i64, u32)>::from_edges(weighted);
    let edge = |element| if let Element::Edge { weight: (_, edge), .. } = element { Some(edge) } else { None };
    min_spanning_tree(&graph).filter_map(edge).collect()
}

pub fn heaviest_assignment(columns: usize, weights: &[f64]) -> Vec<u32> {
    let weights = whole(weights);
    let matrix = Matrix::from_fn(weights.len() / columns, columns, |(row, column)| weights[row * columns + column]);
    kuhn_munkres(&matrix).1.iter().enumerate().map(|(row, column)| (row * columns + column) as u32).collect()
}

pub fn heaviest_matching(edges: &[(u32, u32)], weights: &[f64]) -> Vec<u32> {
    let useful = edges.iter().zip(whole(weights)).zip(0u32..).filter(|((_, weight), _)| *weight > 0);
    // Which of two equal matchings comes out may vary between runs, so low bits that differ by edge break ties.
    let distinct =
        |weight: i64, edge: u32| (i128::from(weight) << 48) + i128::from(xxh3_64(&edge.to_le_bytes()) as u32);
    let weighted = useful.map(|((&(from, to), weight), edge)| (from, to, (distinct(weight, edge), edge)));
    let graph = UnGraph::<(), (i128, u32)>::from_edges(weighted);
    let Ok(pairs) = max_weight_matching(&graph, false, |edge| Ok::<_, Infallible>(edge.weight().0), false);
    let found = pairs.into_iter().filter_map(|(from, to)| graph.find_edge((from as u32).into(), (to as u32).into()));
    found.map(|edge| graph[edge].1).collect()
}

/// The weights as integers of up to 44 bits, which the matching algorithms need.
fn whole(weights: &[f64]) -> Vec<i64> {
    let largest = weights.iter().fold(f64::MIN_POSITIVE, |largest, weight| largest.max(weight.abs()));
    weights.iter().map(|weight| (weight / largest * (1u64 << 44) as f64).round() as i64).collect()
}
