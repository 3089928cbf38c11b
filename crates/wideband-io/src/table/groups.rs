//! The column that says which group of an A/B test a row is in.

use super::event_roles::{filled, flag};
use super::{Row, Table};
use crate::ReadOptions;
use crate::error::{Fallible, quote, require, some_of};
use std::collections::BTreeSet;

/// Names that only `lift` takes for the groups. In another log they may be features.
const GROUPS: [&str; 9] =
    ["variant", "variation", "group", "test_group", "ab_group", "experiment_group", "bucket", "treatment", "arm"];
const BASELINES: [&str; 3] = ["control", "baseline", "holdout"];

pub(crate) struct Groups {
    pub column: usize,
    /// In lower case. `None` if the column holds booleans, of which true is the baseline.
    baseline: Option<String>,
    /// The other group, once it is known.
    treatment: Option<String>,
    /// Whether a flag named it, so that a third group is no surprise.
    is_chosen: bool,
}

fn group_of(row: &Row, column: usize) -> String {
    row.category(column).to_lowercase()
}

impl Groups {
    /// With `is_test`, the table is known to be an A/B test.
    pub fn choose(table: &Table, options: &ReadOptions, is_test: bool) -> Fallible<Option<Self>> {
        let values = |column: usize| table.sample().map(|row| group_of(row, column)).collect::<BTreeSet<_>>();
        let usual_baseline = |column| BASELINES.into_iter().find(|name| values(column).contains(*name));
        let is_flags = |column| table.is_among(column, &["holdout"]) && table.mostly(column, |v| flag(v).is_ok());
        let usual = || {
            let fits = |column| options.baseline.is_some() || is_flags(column) || usual_baseline(column).is_some();
            let others = || table.first_named(&GROUPS, fits).filter(|_| is_test || options.baseline.is_some());
            let unclear = || table.first_named(&GROUPS, |_| is_test);
            Ok(table.first_named(&["holdout"], fits).or_else(others).or_else(unclear))
        };
        let Some(column) = table.flagged_or("group", &options.group_column, usual)? else {
            require!(options.baseline.is_none(), "{}", table.missing("groups", "group"));
            return Ok(None);
        };
        let spelled = |name: &String| name.trim().to_lowercase();
        let baseline = options.baseline.as_ref().map(spelled).or(usual_baseline(column).map(String::from));
        require!(
            baseline.is_some() || is_flags(column) || table.is_among(column, &["is_holdout", "is_control"]),
            "{} has the groups {}; say with --baseline which one the other is compared with",
            table.list(&[column]),
            some_of(values(column).iter().map(|name| quote(name)))
        );
        let treatment = options.treatment.as_ref().map(spelled);
        require!(treatment.is_none() || treatment != baseline, "--baseline and --treatment name the same group");
        Ok(Some(Self { column, baseline, is_chosen: treatment.is_some(), treatment }))
    }

    /// Whether the row is in the baseline. `None` if it is in neither group.
    pub fn read(&mut self, table: &Table, row: &Row) -> Fallible<Option<bool>> {
        let Some(column) = filled(row, Some(self.column)) else { return Ok(None) };
        let Some(baseline) = &self.baseline else { return table.blame(column, flag(&row.cells[column]).map(Some)) };
        let group = group_of(row, column);
        if group == *baseline {
            return Ok(Some(true));
        }
        let treatment = self.treatment.get_or_insert_with(|| group.clone());
        if group == *treatment {
            return Ok(Some(false));
        }
        let (baseline, treatment, group) = (quote(baseline), quote(treatment), quote(&group));
        require!(
            self.is_chosen,
            "there are two groups besides the baseline {baseline}: {treatment} and {group}; pick one with --treatment, \
             or check --baseline"
        );
        Ok(None)
    }

    /// The name of the baseline, if the groups have names.
    pub fn baseline(&self) -> Option<&str> {
        self.baseline.as_deref()
    }
}
