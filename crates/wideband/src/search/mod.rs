//! The best few rows of a matrix under `<row, g> + offset`: exactly, or behind an approximate index.
//!
//! [`table`] holds the rows, [`index`] their order and their [`codes`], and [`scan`] bounds every score from those and
//! scores exactly the rows that can win. [`clusters`] and [`rough`] are the approximate index, which [`audit`] checks.

pub(crate) mod audit;
mod bounds;
pub(crate) mod clusters;
pub(crate) mod codes;
pub(crate) mod copies;
pub(crate) mod ids;
pub(crate) mod index;
mod kmeans;
mod nibbles;
pub(crate) mod offsets;
pub(crate) mod query;
mod rescore;
pub(crate) mod rough;
pub(crate) mod row_set;
pub(crate) mod scan;
pub(crate) mod table;
pub(crate) mod tail;
pub(crate) mod top;
