//! The combinatorial argmaxes. Each returns positions in its list of weights.

use crate::error::{Result, ensure};
use foldhash::{HashMap, HashSet};
use pathfinding::{kuhn_munkres::kuhn_munkres, matrix::Matrix};
use rustworkx_core::max_weight_matching::max_weight_matching;
use rustworkx_core::petgraph::algo::{connected_components, min_spanning_tree};
use rustworkx_core::petgraph::{data::Element, graph::UnGraph, unionfind::UnionFind};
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
    // The blossom algorithm takes cubic time, and the edges of positive weight often fall into small pieces.
    let mut useful: Vec<(u32, i64)> = (0..).zip(whole(weights)).filter(|(_, weight)| *weight > 0).collect();
    let mut pieces = UnionFind::new(2 * edges.len());
    useful.iter().for_each(|&(edge, _)| _ = pieces.union(edges[edge as usize].0, edges[edge as usize].1));
    let piece = |&(edge, _): &(u32, i64)| pieces.find(edges[edge as usize].0);
    useful.sort_by_cached_key(piece);
    useful
        .chunk_by(|left, right| piece(left) == piece(right))
        .flat_map(|piece| connected_matching(edges, piece))
        .collect()
}

fn connected_matching(edges: &[(u32, u32)], piece: &[(u32, i64)]) -> Vec<u32> {
    // Two edges that meet exclude each other.
    if piece.len() <= 2 {
        return piece.iter().max_by_key(|(_, weight)| weight).map(|(edge, _)| *edge).into_iter().collect();
    }
    let (mut graph, mut nodes) = (UnGraph::<(), (i128, u32)>::default(), HashMap::default());
    for &(edge, weight) in piece {
        let [from, to] =
            <[u32; 2]>::from(edges[edge as usize]).map(|node| *nodes.entry(node).or_insert_with(|| graph.add_node(())));
        // Which of two equal matchings comes out may vary between runs, so low bits that differ by edge break ties.
        graph.add_edge(from, to, ((i128::from(weight) << 48) + i128::from(xxh3_64(&edge.to_le_bytes()) as u32), edge));
    }
    let Ok(pairs) = max_weight_matching(&graph, false, |edge| Ok::<_, Infallible>(edge.weight().0), false);
    let found = pairs.into_iter().filter_map(|(from, to)| graph.find_edge((from as u32).into(), (to as u32).into()));
    found.map(|edge| graph[edge].1).collect()
}

/// The weights as integers of up to 44 bits, which the matching algorithms need.
fn whole(weights: &[f64]) -> Vec<i64> {
    let largest = weights.iter().fold(f64::MIN_POSITIVE, |largest, weight| largest.max(weight.abs()));
    weights.iter().map(|weight| (weight / largest * (1u64 << 44) as f64).round() as i64).collect()
}
