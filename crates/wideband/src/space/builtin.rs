use super::ActionSpace;
#[cfg(feature = "graphs")]
use super::graphs;
use crate::Action;
use crate::error::{Result, ensure, invalid};
use crate::kernel::dense::dot64;
use crate::matrix::check_dim;
use crate::matrix::check_vector;
use serde::{Deserialize, Serialize};

/// A built-in action space.
///
/// In a ball or a box, an action is an [`Action::Point`] and is its own embedding. In the others it is an
/// [`Action::Set`] of elements, and its embedding has a 1 for each of them. Spanning trees, assignments and
/// matchings need the crate's default feature `graphs`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Shape")]
pub struct Space(Shape);

/// What is deserialised gets the constructors' checks.
#[doc(hidden)]
impl TryFrom<Shape> for Space {
    type Error = crate::Error;

    fn try_from(shape: Shape) -> Result<Self> {
        match shape {
            Shape::Ball { dim, radius } => Self::ball(dim, radius),
            Shape::Box { low, high } => Self::cuboid(low, high),
            Shape::Subsets { n, k } => Self::subsets(n, k),
            #[cfg(feature = "graphs")]
            Shape::SpanningTrees { edges } => Self::spanning_trees(edges),
            #[cfg(feature = "graphs")]
            Shape::Assignments { rows, columns } => Self::assignments(rows, columns),
            #[cfg(feature = "graphs")]
            Shape::Matchings { edges } => Self::matchings(edges),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Shape {
    Ball {
        dim: usize,
        radius: f32,
    },
    Box {
        low: Vec<f32>,
        high: Vec<f32>,
    },
    Subsets {
        n: usize,
        k: usize,
    },
    #[cfg(feature = "graphs")]
    SpanningTrees {
        edges: Vec<(u32, u32)>,
    },
    #[cfg(feature = "graphs")]
    Assignments {
        rows: usize,
        columns: usize,
    },
    #[cfg(feature = "graphs")]
    Matchings {
        edges: Vec<(u32, u32)>,
    },
}

impl Space {
    /// The points within `radius` of the origin.
    pub fn ball(dim: usize, radius: f32) -> Result<Self> {
        ensure!(radius > 0.0 && radius <= 1e15, "the radius is {radius}, but it must be above 0 and at most 1e15");
        Self::new(Shape::Ball { dim, radius })
    }

    /// A box: the points between `low` and `high` in each coordinate.
    pub fn cuboid(low: Vec<f32>, high: Vec<f32>) -> Result<Self> {
        check_vector("low", &low, low.len())?;
        check_vector("high", &high, low.len())?;
        if let Some(at) = low.iter().zip(&high).position(|(low, high)| low > high) {
            return Err(invalid!("in coordinate {at}, low ({}) is above high ({})", low[at], high[at]));
        }
        Self::new(Shape::Box { low, high })
    }

    /// The ways to choose `k` of `n` items.
    pub fn subsets(n: usize, k: usize) -> Result<Self> {
        ensure!((1..=n).contains(&k), "k is {k}, but it must be from 1 to n = {n}");
        Self::new(Shape::Subsets { n, k })
    }

    /// The spanning trees of a connected graph, as positions in `edges`. Nodes are any numbers.
    #[cfg(feature = "graphs")]
    pub fn spanning_trees(edges: Vec<(u32, u32)>) -> Result<Self> {
        let edges = graphs::renumbered(&edges)?;
        ensure!(graphs::is_connected(&edges), "the graph is not connected, so it has no spanning tree");
        Self::new(Shape::SpanningTrees { edges })
    }

    /// The ways to give each of `rows` a different one of `columns`. Element `row * columns + column` is one pair.
    #[cfg(feature = "graphs")]
    pub fn assignments(rows: usize, columns: usize) -> Result<Self> {
        ensure!(rows <= columns, "{rows} rows cannot each have their own of {columns} columns");
        Self::new(Shape::Assignments { rows, columns })
    }

    /// The matchings, of any size, of any graph, as positions in `edges`. Nodes are any numbers.
    #[cfg(feature = "graphs")]
    pub fn matchings(edges: Vec<(u32, u32)>) -> Result<Self> {
        Self::new(Shape::Matchings { edges: graphs::renumbered(&edges)? })
    }

    fn new(shape: Shape) -> Result<Self> {
        let space = Self(shape);
        check_dim(space.dim()).map(|()| space)
    }
}

impl ActionSpace for Space {
    fn dim(&self) -> usize {
        match &self.0 {
            Shape::Ball { dim, .. } | Shape::Subsets { n: dim, .. } => *dim,
            Shape::Box { low, .. } => low.len(),
            #[cfg(feature = "graphs")]
            Shape::SpanningTrees { edges } | Shape::Matchings { edges } => edges.len(),
            #[cfg(feature = "graphs")]
            Shape::Assignments { rows, columns } => rows.saturating_mul(*columns),
        }
    }

    fn argmax(&self, theta: &[f64], _context: &[f32]) -> Result<Action> {
        ensure!(theta.len() == self.dim(), "theta has {} numbers, but {} are expected", theta.len(), self.dim());
        let length = dot64(theta, theta).sqrt();
        ensure!(length.is_finite(), "theta is not finite");
        let mut elements = match &self.0 {
            Shape::Ball { dim, radius } if length == 0.0 => {
                return Ok(Action::Point((0..*dim).map(|axis| if axis == 0 { *radius } else { 0.0 }).collect()));
            }
            Shape::Ball { radius, .. } => {
                return Ok(Action::Point(theta.iter().map(|theta| (theta / length) as f32 * radius).collect()));
            }
            Shape::Box { low, high } => {
                let corner = theta
                    .iter()
                    .zip(low.iter().zip(high))
                    .map(|(&theta, ends)| if theta > 0.0 { ends.1 } else { ends.0 });
                return Ok(Action::Point(corner.copied().collect()));
            }
            Shape::Subsets { n, k } => {
                let mut items: Vec<u32> = (0..*n as u32).collect();
                items.sort_by(|&left, &right| theta[right as usize].total_cmp(&theta[left as usize]));
                items[..*k].to_vec()
            }
            #[cfg(feature = "graphs")]
            Shape::SpanningTrees { edges } => graphs::heaviest_tree(edges, theta),
            #[cfg(feature = "graphs")]
            Shape::Assignments { columns, .. } => graphs::heaviest_assignment(*columns, theta),
            #[cfg(feature = "graphs")]
            Shape::Matchings { edges } => graphs::heaviest_matching(edges, theta),
        };
        elements.sort_unstable();
        Ok(Action::Set(elements))
    }

    fn embedding(&self, action: &Action, _context: &[f32]) -> Result<Vec<f32>> {
        let (dim, continuous) = (self.dim(), matches!(self.0, Shape::Ball { .. } | Shape::Box { .. }));
        match action {
            Action::Point(point) if continuous && point.len() == dim => Ok(point.clone()),
            Action::Set(elements) if !continuous && elements.iter().all(|&element| (element as usize) < dim) => {
                let mut embedding = vec![0.0; dim];
                elements.iter().for_each(|&element| embedding[element as usize] = 1.0);
                Ok(embedding)
            }
            _ => Err(invalid!("{action} is not an action of this space")),
        }
    }

    fn uses_context(&self) -> bool {
        false
    }
}
