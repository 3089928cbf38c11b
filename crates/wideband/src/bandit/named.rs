//! A request's candidates with ids, joined with what the bandit knows of each.

use super::Bandit;
use super::items::{Reader, visit_category};
use crate::error::{Checked, Result, at, ensure, invalid};
use crate::item::{Categories, Categorised, Item, ItemKey, RankerScore, normal_score};
use crate::search::{ids::IdMap, row_set::RowSet};
use crate::space::filter::{Eligible, Filters};
use crate::space::live::LiveCatalog;
use crate::{Action, AttributeValue, Candidates};
use xxhash_rust::xxh3::xxh3_64;

pub(crate) struct Named<'a> {
    pub given: &'a Candidates,
    reader: Reader<'a>,
    /// Whether the catalog's rows are embeddings.
    has_rows: bool,
    places: IdMap,
    /// For each candidate: its row in the catalog, its keys, and the normal score of its rank.
    rows: Vec<Option<u32>>,
    keys: Vec<ItemKey>,
    ranks: Vec<f32>,
    /// The numeric columns' values, candidate by candidate, and where each candidate's end.
    numbers: Vec<(u64, f64)>,
    ends: Vec<usize>,
    /// Whether the candidates' own embeddings have the model's length.
    has_embeddings: bool,
}

/// Equal scores share the mean of their ranks.
fn normal_scores(given: &Candidates) -> Vec<f32> {
    let Some(scores) = &given.scores else { return Vec::new() };
    let (mut ranks, mut left) = (vec![0.0; scores.len()], scores.len());
    for equal in given.order().chunk_by(|&first, &second| scores[first as usize] == scores[second as usize]) {
        left -= equal.len();
        let rank = normal_score(left as f32 + (equal.len() - 1) as f32 / 2.0, scores.len());
        equal.iter().for_each(|&place| ranks[place as usize] = rank);
    }
    ranks
}

impl<'a> Named<'a> {
    pub fn new(bandit: &Bandit, reader: Reader<'a>, given: &'a Candidates) -> Result<Self> {
        bandit.check_histories("a candidate with an id")?;
        given.check()?;
        let are_texts =
            bandit.table().map_or(matches!(given.ids[0], Action::Text(_)), |table| table.base.ids.are_texts());
        let places =
            IdMap::checked(&given.ids, are_texts).map_err(|error| invalid!("among the candidates, {error}"))?;
        let dim = given.embeddings.as_ref().map(crate::Matrix::columns);
        ensure!(
            dim.is_none_or(|dim| dim == bandit.dim && bandit.has_embeddings) || bandit.awaits_embeddings(),
            "the request's candidates have {} numbers each, but {} are expected",
            dim.unwrap_or(0),
            if bandit.has_embeddings { bandit.dim } else { 0 }
        );
        dim.map_or(Ok(()), crate::matrix::check_dim)?;
        let rows: Vec<Option<u32>> = given.ids.iter().map(|id| bandit.table()?.find(id)).collect();
        let key = |(id, row): (&Action, &Option<u32>)| match bandit.table().zip(*row) {
            Some((table, row)) => bandit.keys.of_row(table, row),
            None => bandit.keys.of_id(None, id).unwrap_or(ItemKey::UNSEEN),
        };
        let columns: Vec<(u64, &Vec<AttributeValue>)> =
            given.columns.0.iter().map(|(name, values)| (xxh3_64(name.as_bytes()), values)).collect();
        let (mut numbers, mut ends) = (Vec::new(), Vec::with_capacity(rows.len()));
        for place in 0..rows.len() {
            numbers.extend(columns.iter().filter_map(|(name, values)| Some((*name, values[place].number()?))));
            ends.push(numbers.len());
        }
        let (keys, has_embeddings) =
            (given.ids.iter().zip(&rows).map(key).collect(), dim.is_some() && bandit.has_embeddings);
        Ok(Self {
            given,
            reader,
            has_rows: bandit.has_embeddings,
            places,
            rows,
            keys,
            ranks: normal_scores(given),
            numbers,
            ends,
            has_embeddings,
        })
    }

    fn catalog(&self) -> Option<&'a LiveCatalog> {
        self.reader.actions.catalog()
    }

    pub fn place(&self, id: &Action) -> Option<u32> {
        self.places.get(id)
    }

    pub fn has_numbers(&self) -> bool {
        !self.numbers.is_empty()
    }

    /// Its own, or else the catalog's. Empty if it has none.
    #[inline]
    pub fn embedding(&self, place: u32) -> &'a [f32] {
        let own = self.given.embeddings.as_ref().filter(|_| self.has_embeddings).map(|rows| rows.row(place as usize));
        let listed = || Some(self.catalog()?.table.row(self.rows[place as usize]?)).filter(|_| self.has_rows);
        // A record's number stands for the candidate's own embedding, which the catalog's must not replace.
        own.or_else(|| listed().filter(|_| self.given.linear.is_none())).unwrap_or_default()
    }

    #[inline]
    pub fn item(&self, place: u32) -> Item<'_> {
        let (at, key) = (place as usize, self.keys[place as usize]);
        Item {
            key: Some(key),
            embedding: self.embedding(place),
            linear: self.given.linear.as_ref().map(|linear| linear[at]),
            popularity: self.reader.histories.popularity(key.own),
            categories: Categories::new(self, place),
            score: self.given.scores.as_ref().map(|scores| RankerScore { value: scores[at], rank: self.ranks[at] }),
            numbers: &self.numbers[at.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[at]],
            ..Item::default()
        }
    }

    /// A candidate's own value of an attribute, or else the catalog's. `None` if neither has that attribute.
    pub fn column(&self, name: &str) -> Option<impl Fn(u32) -> &'a AttributeValue + use<'a, '_>> {
        let (own, listed) =
            (self.given.columns.0.get(name), self.catalog().and_then(|catalog| catalog.attributes.column(name)));
        (own.is_some() || listed.is_some()).then_some(move |place: u32| {
            let own = own.map(|values| &values[place as usize]).filter(|value| value.kind().is_some());
            own.or_else(|| Some(listed.as_ref()?(self.rows[place as usize]?))).unwrap_or(&AttributeValue::Missing)
        })
    }

    /// `left_out` are own keys.
    pub fn eligible(&self, filters: Filters, left_out: impl Iterator<Item = u32>) -> Checked<Eligible<'static>> {
        let are_texts = matches!(self.given.ids[0], Action::Text(_));
        let mut eligible = filters.of_list(self.rows.len(), are_texts, |id| self.place(id))?;
        let rows = eligible.rows.to_mut();
        for (name, condition) in filters.conditions.iter().flat_map(|filter| &filter.0) {
            let unknown =
                || at("where")(invalid!("where names the attribute {name:?}, which the candidates do not have"));
            let value = self.column(name).ok_or_else(unknown)?;
            let kind = (0..self.rows.len() as u32).find_map(|place| value(place).kind());
            condition.check(name, kind).map_err(at("where"))?;
            let test = condition.test();
            rows.to_vec().into_iter().filter(|&place| !test.passes(value(place))).for_each(|place| rows.remove(place));
            ensure!(in "where", rows.len() > 0, "where leaves no action eligible");
        }
        let mut seen = RowSet::default();
        left_out.for_each(|key| _ = seen.insert(key));
        if seen.len() > 0 {
            (0..).zip(&self.keys).filter(|(_, key)| seen.contains(key.own)).for_each(|(place, _)| rows.remove(place));
        }
        Ok(eligible)
    }
}

impl Categorised for Named<'_> {
    fn visit(&self, place: u32, visit: &mut dyn FnMut(u64)) {
        let own = &self.given.columns.0;
        own.iter().for_each(|(name, values)| visit_category(name, &values[place as usize], visit));
        if let Some((catalog, row)) = self.catalog().zip(self.rows[place as usize]) {
            let listed = catalog.attributes.of(row).filter(|(name, _)| !own.contains_key(*name));
            listed.for_each(|(name, value)| visit_category(name, value, visit));
        }
    }
}
