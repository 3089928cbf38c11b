//! The bias that a supervised start gave each item.

use crate::item::{Item, KeyChange};
use crate::model::auto::source::{Query, Source, Term};
use crate::model::labels::LabelBiases;

impl Source for LabelBiases {
    type Prepared = ();

    fn prepare(&self, _: &Query, _: &[f64]) -> Option<()> {
        (!self.by_key.0.is_empty()).then_some(())
    }

    #[inline]
    fn term(&self, _: &(), _: &Query, item: &Item, weights: &[f64]) -> Term {
        Term::exact(self.offset(item, weights))
    }

    #[inline]
    fn offset(&self, item: &Item, _: &[f64]) -> f64 {
        item.key.map_or(0.0, |key| self.of(key).into())
    }

    fn follow_keys(&mut self, change: KeyChange) {
        self.follow(change);
    }
}
