//! Following changes in the catalog and in the world.

use super::Auto;
use super::basis::Basis;
use crate::Action;
use crate::catalog::{biases::Notes, live::LiveCatalog};

/// In log odds.
const LARGEST_WELCOME: f64 = 8.0;

impl Auto {
    /// After a change in the world, what was learned is only a hint.
    pub(super) fn start_over(&mut self, catalog: Option<&mut LiveCatalog>) {
        self.bilinear.shrink(0.5);
        self.bilinear.loosen(&self.basis, 1.0);
        self.blend.loosen();
        if let Some(catalog) = catalog {
            self.optimism
                .revise_all(catalog, |record| record.fade((1.0 / record.successes.max(record.expected)).min(1.0)));
        }
    }

    pub(super) fn rebase(&mut self, basis: Basis) {
        self.bilinear.rebase(&self.basis, &basis);
        self.basis = basis;
    }

    /// Takes the catalog's statistics anew whenever it has doubled.
    pub fn follow_growth(&mut self, catalog: &mut LiveCatalog) {
        let table = &catalog.table;
        if table.alive().len() <= self.counted.0 + self.counted.0 / 4 {
            return;
        }
        let rows: Vec<&[f32]> = table.distinct(table.alive()).into_iter().map(|row| table.row(row)).collect();
        self.counted.0 = table.alive().len();
        if rows.len() >= 2 * self.counted.1 {
            self.counted.1 = rows.len();
            self.rebase(Basis::new(&rows, table.dim(), true));
        }
    }

    /// An action that is unlike all before it gets a bonus until it has been played, so that it soon is.
    pub fn welcome(&self, catalog: &mut LiveCatalog, id: &Action) {
        let Some(row) = catalog.table.find(id) else { return };
        let action: Vec<f32> = self.basis.coordinates(catalog.table.row(row)).chain([0.0]).collect();
        let bonus = self.bilinear.strangeness(&action).min(LARGEST_WELCOME);
        if bonus > 0.0 && catalog.biases.notes(&catalog.table, row).state == [0.0; 3] {
            catalog.biases.set_notes(
                &catalog.table,
                row,
                Notes { bias: (bonus * self.scale()) as f32, ..Notes::default() },
            );
        }
    }

    /// The catalog has dropped its dead rows. `kept` are the old numbers of the others, in order.
    pub fn follow_compaction(&mut self, kept: &[u32]) {
        self.memory.renumber(|row| kept.binary_search(&row).ok().map(|row| row as u32));
    }
}
