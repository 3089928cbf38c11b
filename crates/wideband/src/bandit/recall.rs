//! Checking the approximate index on the requests that are learned. That is in the learner's order, so replicas agree.

use super::Bandit;
use crate::Request;
use std::sync::Arc;

/// How well an approximate index does on real requests.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct IndexRecall {
    /// The share of the exact best ten that it found, over the latest checks. `None` before the first.
    pub recall: Option<f64>,
    /// The number of those checks, which is at most 128.
    pub checks: usize,
    /// The recall that it was asked for, unless it was given a share.
    pub target: Option<f64>,
    /// The share of the catalog that a search reads just now.
    pub share: f64,
}

impl Bandit {
    /// `None` unless the catalog has an approximate index.
    pub fn index_recall(&self) -> Option<IndexRecall> {
        let table = self.table()?;
        let (target, (recall, checks)) = (table.base.approximation?.recall(), table.audit().recall());
        Some(IndexRecall { recall, checks, target, share: table.share().unwrap_or(1.0) })
    }

    /// Counts a request that is being learned, and checks it if its turn has come.
    pub(super) fn audit_index(&mut self, request: &Request) {
        let is_searched = request.candidates.is_none() && request.candidates_with_ids.is_none();
        let Some(catalog) = self.own_actions.catalog_mut().filter(|_| is_searched) else { return };
        catalog.searches_learned += u64::from(catalog.table.base.approximation.is_some());
        let (table, event) = (&catalog.table, catalog.searches_learned);
        if table.base.approximation.is_none() || !table.audit().is_due(table, event) {
            return;
        }
        // A request that the model cannot answer has nothing to check.
        let g = self.inputs(request).and_then(|inputs| Ok(self.belief(&inputs)?.g));
        let distinct = !self.keys.separate_copies;
        if let Some((g, catalog)) = g.ok().zip(self.own_actions.catalog_mut()) {
            let mut audit = catalog.table.audit().clone();
            Arc::make_mut(&mut audit).last_event = event;
            Arc::make_mut(&mut audit).check(&catalog.table, &catalog.offsets, &g, distinct);
            catalog.table.audit = Some(audit);
        }
    }
}
