//! The user and the time of a decision record that another system wrote, under keys of its own.

use crate::error::quote;
use crate::table::{names, time};
use crate::{Description, ReadOptions};
use foldhash::HashMap;
use serde_json::{Map, Value};

/// How many different keys are remembered.
const MOST_KEYS: usize = 1024;

/// Where a key stands among the names of users and of times. The lower wins.
#[derive(Clone, Copy)]
struct Ranks {
    user: Option<usize>,
    time: Option<usize>,
}

pub(super) struct RecordKeys {
    users: Vec<String>,
    times: Vec<String>,
    /// Whether flags name them.
    are_flagged: [bool; 2],
    ranks: HashMap<String, Ranks>,
}

fn plain(name: &str) -> String {
    names::key(name).replace('_', "")
}

impl RecordKeys {
    pub fn new(options: &ReadOptions) -> Self {
        let listed = |given: &Option<String>, usual: Vec<&str>| match given.as_deref() {
            Some(name) if names::is_none(name) => Vec::new(),
            Some(name) => vec![plain(name)],
            None => usual.into_iter().map(plain).collect(),
        };
        Self {
            users: listed(&options.user_column, ["user"].into_iter().chain(names::USERS).collect()),
            times: listed(&options.time_column, names::event_times()),
            are_flagged: [options.user_column.is_some(), options.time_column.is_some()],
            ranks: HashMap::default(),
        }
    }

    /// Puts the user under `user`, and returns the time.
    pub fn apply(&mut self, record: &mut Map<String, Value>, description: &mut Description) -> Option<f64> {
        let (mut user, mut moment) = (None::<(usize, &Value)>, None::<(usize, f64)>);
        for (key, value) in record.iter().filter(|(_, value)| !value.is_null()) {
            let ranks = self.ranks.get(key).copied().unwrap_or_else(|| self.rank(key, description));
            if let Some(rank) = ranks.user.filter(|&rank| user.is_none_or(|best| rank < best.0)) {
                user = Some((rank, value));
            }
            if let Some(rank) = ranks.time.filter(|&rank| moment.is_none_or(|best| rank < best.0)) {
                let read = if self.are_flagged[1] { time::order(value) } else { time::seconds(value) };
                moment = read.map(|read| (rank, read)).or(moment);
            }
        }
        let lacks = [("user", &self.users, user.is_none()), ("time", &self.times, moment.is_none())];
        for ((role, names, is_missing), is_flagged) in lacks.into_iter().zip(self.are_flagged) {
            if is_flagged && is_missing && !names.is_empty() {
                description.warn(format!("some records have no {role} under the key that --{role}-column names"));
            }
        }
        let user = user.map(|(_, user)| user.clone());
        record.remove("user_id");
        match user {
            Some(user) => record.insert("user".into(), user),
            None => record.remove("user"),
        };
        moment.map(|(_, moment)| moment)
    }

    fn rank(&mut self, key: &str, description: &mut Description) -> Ranks {
        let name = plain(key);
        let rank = |names: &[String]| names.iter().position(|known| *known == name);
        let ranks = Ranks { user: rank(&self.users), time: rank(&self.times) };
        if self.ranks.len() < MOST_KEYS {
            self.ranks.insert(key.to_owned(), ranks);
            if ranks.user.is_some() && key != "user" {
                description.say_of_columns(format!("user from {}", quote(key)));
            } else if ranks.user.is_none()
                && !self.are_flagged[0]
                && names::is_id(key)
                && names::PEOPLE.iter().any(|word| name.contains(word))
            {
                description.warn(format!("the key {} is not used; if it is the user, pass --user-column", quote(key)));
            }
        }
        ranks
    }
}
