//! A table of interactions in a bandit's own terms.

use crate::Interactions;
use crate::request::id_text;
use wideband::{Action, Bandit, User};

/// Each row's user, by key, and item. A table does not say whether digits are a number or text, so the catalog does.
pub fn keyed_rows<'a>(table: &'a Interactions, bandit: &Bandit) -> impl Iterator<Item = (u64, Action)> + use<'a> {
    let users: Vec<u64> = table.users.iter().map(|user| User::from(id_text(user.clone())).key()).collect();
    let has_ids = bandit.action_count().is_some() || bandit.has_retriever();
    let own = |item: &Action| match (item, has_ids.then(|| bandit.has_string_ids())) {
        (Action::Int(_), Some(true)) => id_text(item.clone()).into(),
        (Action::Text(text), Some(false)) => text.parse().map_or_else(|_| item.clone(), Action::Int),
        _ => item.clone(),
    };
    let items: Vec<Action> = table.items.iter().map(own).collect();
    table.pairs.iter().map(move |&(user, item)| (users[user as usize], items[item as usize].clone()))
}
