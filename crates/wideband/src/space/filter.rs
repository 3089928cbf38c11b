//! From a request's filters to the rows that it may show.

use super::attributes::AttributeTable;
use crate::error::{Checked, at, ensure, invalid};
use crate::search::{row_set::RowSet, table::Table};
use crate::{Action, Filter, Request};
use std::borrow::Cow;

/// The keys of a request that say what is eligible.
#[derive(Clone, Copy)]
pub(crate) struct Filters<'r> {
    pub allow: Option<&'r [Action]>,
    pub exclude: Option<&'r [Action]>,
    pub conditions: Option<&'r Filter>,
    /// Whether to pass over ids in `allow` that are not there.
    pub partial: bool,
}

/// At least one row.
#[derive(Default)]
pub(crate) struct Eligible<'a> {
    pub rows: Cow<'a, RowSet>,
    /// How many of the lists' ids were passed over.
    pub unknown_ids: usize,
    /// The fingerprint of the attributes that were looked at.
    pub attributes: Option<u64>,
}

impl<'r> Filters<'r> {
    pub fn of(request: &'r Request) -> Self {
        let Request { allow, exclude, filter, partial, .. } = request;
        Self { allow: allow.as_deref(), exclude: exclude.as_deref(), conditions: filter.as_deref(), partial: *partial }
    }

    /// The key of one that is set.
    pub fn any(&self) -> Option<&'static str> {
        let keys = [self.conditions.map(|_| "where"), self.allow.map(|_| "allow"), self.exclude.map(|_| "exclude")];
        keys.into_iter().flatten().next()
    }

    pub fn of_table<'a>(&self, table: &'a Table, attributes: &AttributeTable) -> Checked<Eligible<'a>> {
        ensure!(table.alive().len() > 0, "the catalog is empty: every action was removed");
        let all = Cow::Borrowed(table.alive());
        let mut eligible = match table.has_row_numbers_as_ids() {
            true => self.by_lists(all, false, row_number(table.rows()))?,
            false => self.by_lists(all, table.base.ids.are_texts(), |id| table.find(id))?,
        };
        if let Some(filter) = self.conditions.filter(|filter| !filter.0.is_empty()) {
            eligible.attributes = Some(attributes.narrow(filter, table, eligible.rows.to_mut()).map_err(at("where"))?);
            ensure!(in "where", eligible.rows.len() > 0, "where leaves no action eligible");
        }
        Ok(eligible)
    }

    /// For the `count` candidates of a request.
    pub fn of_candidates(&self, count: usize) -> Checked<Eligible<'static>> {
        ensure!(in "where", self.conditions.is_none(), "where needs a catalog, since candidates have no attributes");
        // Candidates cannot change while a list is in flight, so a row that is not there is a mistake.
        let mut excluded = self.exclude.iter().flat_map(|ids| ids.iter()).filter(|_| !self.partial);
        if let Some(id) = excluded.find(|id| row_number(count)(id).is_none()) {
            return Err(at("exclude")(invalid!("exclude names the unknown id {id}")));
        }
        self.by_lists(Cow::Owned(RowSet::all(count)), false, row_number(count))
    }

    /// For `count` candidates with ids, whose conditions the caller applies. Lists often cover the whole catalog, so an
    /// id that is not among the candidates is no mistake.
    pub fn of_list(
        &self,
        count: usize,
        texts: bool,
        place: impl Fn(&Action) -> Option<u32>,
    ) -> Checked<Eligible<'static>> {
        let eligible = Self { partial: true, ..*self }.by_lists(Cow::Owned(RowSet::all(count)), texts, place)?;
        Ok(Eligible { unknown_ids: 0, ..eligible })
    }

    /// `row_of` gives rows of `all` only.
    fn by_lists<'a>(
        &self,
        mut all: Cow<'a, RowSet>,
        texts: bool,
        row_of: impl Fn(&Action) -> Option<u32>,
    ) -> Checked<Eligible<'a>> {
        let mut unknown_ids = 0;
        let mut pass_over = |list: &'static str, id: &Action| {
            ensure!(
                in list,
                matches!((id, texts), (Action::Text(_), true) | (Action::Int(_), false)),
                "{list} names the unknown id {id}, of the wrong type: the ids are {}",
                if texts { "strings" } else { "integers" }
            );
            ensure!(in list, self.partial || list == "exclude", "{list} names the unknown id {id}; set partial to pass over it");
            unknown_ids += 1;
            Ok(())
        };
        if let Some(allow) = self.allow {
            ensure!(in "allow", !allow.is_empty(), "allow is empty, so no action is eligible");
            let mut words = vec![0u64; all.words().len()];
            for id in allow.iter() {
                match row_of(id) {
                    Some(row) => words[row as usize / 64] |= 1 << (row % 64),
                    None => pass_over("allow", id)?,
                }
            }
            all = Cow::Owned(RowSet::from_words(words));
            ensure!(in "allow", all.len() > 0, "allow names only unknown ids, so no action is eligible");
        }
        if let Some(exclude) = self.exclude.filter(|exclude| !exclude.is_empty()) {
            let left = all.to_mut();
            for id in exclude {
                match row_of(id) {
                    Some(row) => left.remove(row),
                    None => pass_over("exclude", id)?,
                }
            }
            ensure!(in "exclude", left.len() > 0, "exclude leaves no action eligible");
        }
        Ok(Eligible { rows: all, unknown_ids, attributes: None })
    }
}

pub(crate) fn row_number(count: usize) -> impl Fn(&Action) -> Option<u32> {
    move |id| id.as_int().filter(|&row| (row as u64) < count as u64).map(|row| row as u32)
}
