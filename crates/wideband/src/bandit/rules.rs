//! What a slate must obey: `max_per`, `max_similarity` and `pins`.
//!
//! Until it is shown, a slate has its pinned items first and its free slots after them, so that policies need not know
//! of pins.

use super::retriever::{Column, Retriever};
use crate::error::{Checked, RequestError, at, ensure, invalid};
use crate::kernel::dense::{dot, dot_in};
use crate::kernel::vectorized;
use crate::policy::{Rated, Slate};
use crate::space::filter::Eligible;
use crate::{AttributeValue, Request};
use std::cell::RefCell;

pub(super) struct Rules<'a> {
    retriever: Retriever<'a>,
    /// Each capped attribute, with its cap.
    caps: Vec<(Column<'a>, usize)>,
    max_similarity: Option<f64>,
    /// Slots and their items, in order.
    pins: Vec<(usize, u32)>,
    /// Many items are tried beside the same others in turn.
    others: RefCell<Vec<Member<'a>>>,
}

/// What the rules read of an item.
struct Member<'a> {
    index: u32,
    /// One for each cap.
    values: Vec<&'a AttributeValue>,
    embedding: &'a [f32],
    square: f32,
}

impl<'a> Rules<'a> {
    /// The keys of the rules that a request has.
    pub fn keys(request: &Request) -> Vec<&'static str> {
        let keys = [
            request.max_per.as_ref().filter(|caps| !caps.is_empty()).map(|_| "max_per"),
            request.max_similarity.map(|_| "max_similarity"),
            request.pins.as_ref().filter(|pins| !pins.is_empty()).map(|_| "pins"),
        ];
        keys.into_iter().flatten().collect()
    }

    /// `None` for a request that has none.
    pub fn new(request: &Request, retriever: Retriever<'a>, eligible: &mut Eligible) -> Checked<Option<Self>> {
        let Some(&key) = Self::keys(request).first() else { return Ok(None) };
        ensure!(in key, !matches!(retriever, Retriever::Argmax(..)), "{key} needs a catalog or candidates");
        let max_similarity = request.max_similarity;
        ensure!(
            in "max_similarity",
            max_similarity.is_none_or(|cosine| (-1.0..=1.0).contains(&cosine)),
            "max_similarity is a cosine, and must be from -1 to 1"
        );
        let mut rules =
            Self { retriever, caps: Vec::new(), max_similarity, pins: Vec::new(), others: RefCell::default() };
        for (name, &most) in request.max_per.iter().flat_map(|caps| caps.iter()) {
            ensure!(in "max_per", most > 0, "max_per must allow at least 1 for {name:?}; where leaves items out");
            rules.caps.push((retriever.column("max_per", name)?, most));
        }
        for (&slot, id) in request.pins.iter().flat_map(|pins| pins.iter()) {
            let k = request.k;
            ensure!(in "pins", slot < k, "pins names slot {slot}, but slots count from 0 and k is {k}");
            let pinned: Vec<u32> = rules.pinned().collect();
            let fault = match retriever.find(id) {
                None => "is unknown",
                Some(index) if pinned.contains(&index) => "is pinned twice",
                Some(index) if !eligible.rows.contains(index) => "is not eligible",
                Some(index) if !rules.admits(&pinned, index) => "breaks max_per or max_similarity with an earlier pin",
                Some(index) => {
                    rules.pins.push((slot, index));
                    continue;
                }
            };
            ensure!(in "pins", request.partial, "pins names {id}, which {fault}; set partial to pass over it");
            eligible.unknown_ids += 1;
        }
        Ok(Some(rules))
    }

    pub fn pinned(&self) -> impl ExactSizeIterator<Item = u32> {
        self.pins.iter().map(|pin| pin.1)
    }

    /// Whether an item may join these, which obey the rules. An item without the attribute is under no cap, and one
    /// without an embedding is like no other.
    pub fn admits(&self, others: &[u32], index: u32) -> bool {
        let mut members = self.others.borrow_mut();
        let known = members.iter().zip(others).take_while(|(member, other)| member.index == **other).count();
        members.truncate(known);
        members.extend(others[known..].iter().map(|&index| {
            let (values, embedding) =
                (self.caps.iter().map(|cap| cap.0(index)).collect(), self.retriever.embedding(index));
            Member { index, values, embedding, square: dot(embedding, embedding) }
        }));
        let is_within = |(cap, (column, most)): (usize, &(Column, usize))| {
            let (own, values) = (column(index), || members.iter().map(|member| member.values[cap]));
            own.texts().iter().all(|text| values().filter(|other| other.texts().contains(text)).count() < *most)
                && own.bits().is_none_or(|bits| values().filter(|other| other.bits() == Some(bits)).count() < *most)
        };
        let is_unlike = |most: f64| {
            let own = self.retriever.embedding(index);
            vectorized(
                #[inline(always)]
                || {
                    let square = f64::from(dot_in::<16, _, _>(own, own));
                    for other in members.iter().filter(|other| other.embedding.len() == own.len()) {
                        let product = f64::from(dot_in::<16, _, _>(own, other.embedding));
                        if (product / (square * f64::from(other.square)).sqrt()).clamp(-1.0, 1.0) > most {
                            return false;
                        }
                    }
                    true
                },
            )
        };
        !others.contains(&index)
            && self.caps.iter().enumerate().all(is_within)
            && self.max_similarity.is_none_or(is_unlike)
    }

    /// Puts first in `best` the pinned items and then each that may join those before it, up to k. Returns the slate
    /// that those fill. After them come the others that may take a slot that explores.
    pub fn arrange(&self, pinned: Vec<Rated>, best: &mut Vec<Rated>, slate: Slate) -> Slate {
        let (mut top, mut rest) = (self.pinned().collect::<Vec<_>>(), Vec::with_capacity(best.len()));
        for item in std::mem::replace(best, pinned) {
            if top.len() < slate.k && self.admits(&top, item.candidate.index) {
                top.push(item.candidate.index);
                best.push(item);
            } else {
                rest.push(item);
            }
        }
        let slate = Slate { k: top.len(), explore_slots: slate.explore_slots.min(top.len() - self.pins.len()) };
        if slate.explore_slots > 0 {
            let (kept, open) = top.split_at(slate.k - slate.explore_slots);
            let may_explore = |index: u32| !open.contains(&index) && self.admits(kept, index);
            best.extend(rest.into_iter().filter(|item| may_explore(item.candidate.index)));
        }
        slate
    }

    /// Moves the pinned items from the front to their slots. In a slate that is too short for one, it comes last.
    pub fn place<T>(&self, slate: &mut Vec<T>) {
        let pinned: Vec<T> = slate.drain(..self.pins.len()).collect();
        self.pins.iter().zip(pinned).for_each(|(&(slot, _), item)| slate.insert(slot.min(slate.len()), item));
    }

    pub fn unmet(request: &Request, filled: usize) -> RequestError {
        let (keys, k) = (Self::keys(request), request.k);
        let rules = keys.join(" and ");
        at(keys[0])(invalid!(
            "under {rules}, only {filled} of {k} slots can be filled; set partial to get a shorter slate"
        ))
    }
}
