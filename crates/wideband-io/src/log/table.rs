//! Logs that are tables, with one row per event.

use crate::error::{Fallible, require};
use crate::table::clicks::Joined;
use crate::table::context::ContextColumns;
use crate::table::event_roles::{self, ACTION, PROBABILITY, REWARD, filled, items};
use crate::table::{Row, Table, cell, groups::Groups, names, to_id, unused::Vacancy};
use crate::{IdType, ReadOptions};
use serde_json::Value;
use wideband::{Action, Decision};

/// Columns that describe the decision and so must never leak into the context.
const ABOUT_DECISION: [&str; 11] = [
    "version",
    "position",
    "support",
    "support_probabilities",
    "weight",
    "catalog",
    "allow",
    "exclude",
    "cost",
    "loss",
    "holdout_share",
];

pub(super) struct LogColumns {
    action: usize,
    reward: usize,
    probability: Option<usize>,
    id: Option<usize>,
    support: Option<(usize, usize)>,
    user: Option<usize>,
    slot: Option<usize>,
    /// The number that the column of slots gives the top one.
    pub first_slot: usize,
    weight: Option<usize>,
    groups: Option<Groups>,
    share: Option<usize>,
    pub time: Option<usize>,
    pub context: ContextColumns,
    id_type: Option<IdType>,
}

/// Whether a table is meant as a log and not as a catalog, which may well have a column of clicks.
pub(crate) fn is_log(table: &Table, options: &ReadOptions) -> bool {
    let has = |names: &[&str]| table.all().into_iter().any(|column| table.is_among(column, names));
    let [action, reward, probability] = [ACTION, REWARD, PROBABILITY].map(|[usual, other]| has(usual) || has(other));
    let has_users = table.user_column(options).is_ok_and(|user| user.is_some());
    options.table_columns().next().is_some()
        || has(REWARD[0])
        || [action, reward, probability].iter().filter(|&&found| found).count() > 1
        || options.clicks.is_some()
        || action && has_users && table.has_separate_clicks(options) && table.has_views(options)
}

/// Warns of what is named like a role and does not have it.
fn warn_of_names(table: &mut Table, reward: usize, outcomes: &[usize], options: &ReadOptions) {
    let mut warnings = Vec::new();
    if table.columns[reward].key.split(['_', '.']).any(|word| ["cost", "costs", "loss", "losses"].contains(&word)) {
        let name = table.list(&[reward]);
        warnings
            .push(format!("the rewards are in {name}, and more reward is better; if less of it is, negate it first"));
    }
    let as_context = table.find_all("--context-columns", &options.context_columns).unwrap_or_default();
    for (name, flag) in [("position", &options.slot_column), ("weight", &options.weight_column)] {
        let unread = table.first_named(&[name], |column| outcomes.contains(&column) && !as_context.contains(&column));
        if let Some(column) = unread.filter(|_| flag.is_none()) {
            warnings.push(format!("{} is not used as the events' slots or weights", table.list(&[column])));
        }
    }
    let unheeded: Vec<usize> = outcomes.iter().copied().filter(|&c| table.is_among(c, &["allow", "exclude"])).collect();
    if !unheeded.is_empty() && options.context_columns.is_empty() {
        warnings
            .push(format!("only decision records that are read without column flags apply {}", table.list(&unheeded)));
    }
    table.description().warnings.extend(warnings);
}

/// The context, from the columns that have no other role.
fn choose_context(
    table: &mut Table,
    free: &[usize],
    has_users: bool,
    options: &ReadOptions,
) -> Fallible<ContextColumns> {
    let mut context = ContextColumns::choose(table, free, options)?;
    context.ignore_the_rest(table);
    let used = context.used();
    if used.is_empty() && !has_users && options.context_columns.is_empty() && options.context_dim.is_some() {
        table.description().warn("the log has no context columns, so every context is zero");
    }
    let declared = |column: &usize| {
        let key = &table.columns[*column].key;
        key.starts_with("context") || key.starts_with("user_feature_") || names::is_vector(key)
    };
    let is_new = |column: &usize| !options.schema.knows(&table.columns[*column].name);
    if used.iter().any(is_new) && options.context_columns.is_empty() && !free.iter().any(declared) {
        let description = table.description();
        let note = description.notes.last().cloned().unwrap_or_default();
        description.warn(format!("{note}; if one was not known before the decision, choose with --context-columns"));
    }
    Ok(context)
}

impl LogColumns {
    pub fn choose(table: &mut Table, joined: Option<Joined>, options: &ReadOptions) -> Fallible<Self> {
        let action = table.role("action", &options.action_column, ACTION)?;
        let action = action.ok_or_else(|| table.missing("action", "action"))?;
        let reward = joined.map_or_else(|| table.reward_column(options, REWARD), |joined| Ok(Some(joined.reward)))?;
        let reward = reward.ok_or_else(|| {
            table.missing("reward", "reward") + ", or for clicks in rows of their own see --event-column and --clicks"
        })?;
        let probability = table.role("probability", &options.probability_column, PROBABILITY)?;
        require!(
            action != reward && ![Some(action), Some(reward)].contains(&probability),
            "the action, the reward and the probability need a column each"
        );
        let taken = [Some(action), Some(reward), probability];
        let id = table.event_id_column(options, &taken)?;
        let named = |name: &str| table.first_named(&[name], |_| true);
        let support = named("support").zip(named("support_probabilities"));
        let user = table.user_column(options)?.filter(|&column| column != action);
        let (slot, time) = (table.slot_column(options, &taken)?, table.time_column(options, &taken)?);
        let has_zero = |column| table.values(column).flat_map(items).any(|value| event_roles::slot(value) == Ok(0));
        let first_slot = slot.map_or(0, |column| options.first_slot.unwrap_or(usize::from(!has_zero(column))));
        let weight = table.weight_column(options, &taken)?;
        let groups = Groups::choose(table, options, false)?;
        let share =
            table.role_holding(("share", &options.share_column), &["holdout_share"], &taken, Value::is_number)?;
        let roles = [
            ("action", Some(action)),
            ("reward", Some(reward)),
            ("probability", probability),
            ("support", support.map(|support| support.0)),
            ("its probabilities", support.map(|support| support.1)),
            ("event id", id),
            ("user", user),
            ("slot", slot),
            ("time", time),
            ("weight", weight),
            ("holdout", groups.as_ref().map(|groups| groups.column)),
            ("holdout's share", share),
            ("events", joined.and_then(|joined| joined.event)),
            ("impression", joined.and_then(|joined| joined.impression)),
        ];
        table.say_roles(&roles);

        // A model keeps a feature that it was trained with, whatever else that column is taken for now.
        let has_role = |column: usize| roles.iter().any(|role| role.1 == Some(column));
        let stays_free = |c: usize| [user, slot, time].contains(&Some(c)) && table.was_feature(c, options);
        let is_outcome = |&column: &usize| {
            let mut lists = ACTION.into_iter().chain(REWARD).chain(PROBABILITY).chain([&ABOUT_DECISION[..]]);
            lists.any(|names| table.is_among(column, names))
        };
        let (mut outcomes, free): (Vec<usize>, Vec<usize>) =
            table.all().into_iter().filter(|&column| !has_role(column) || stays_free(column)).partition(is_outcome);
        outcomes.retain(|&column| !has_role(column));
        warn_of_names(table, reward, &outcomes, options);
        table.warn_of_unread_times(time, options);
        let context = choose_context(table, &free, user.is_some(), options)?;

        let mut features = context.used();
        let unused: Vec<usize> = table.all().into_iter().filter(|c| !has_role(*c) && !features.contains(c)).collect();
        table.say_unused(&unused);
        let is_new = |column: &usize| !options.schema.knows(&table.columns[*column].name) && !has_role(*column);
        features.retain(|column| options.context_columns.is_empty() && is_new(column));
        let vacancies = [
            (time.is_none() && options.time_column.is_none()).then_some(Vacancy::Time),
            (slot.is_none() && options.slot_column.is_none()).then_some(Vacancy::Slot),
            (user.is_none() && options.user_column.is_none()).then_some(Vacancy::User(None)),
        ];
        table.suspect(&vacancies, &unused, &features);
        let id_type = options.id_type;
        Ok(Self {
            action,
            reward,
            probability,
            id,
            support,
            user,
            slot,
            first_slot,
            weight,
            groups,
            share,
            time,
            context,
            id_type,
        })
    }

    pub fn read(&mut self, table: &Table, row: &mut Row) -> Fallible<Decision> {
        let numbers = |column: usize| {
            let number = |value| if cell::is_missing(value) { Ok(None) } else { cell::to_f64(value).map(Some) };
            table.blame(column, items(&row.cells[column]).iter().map(number).collect::<Fallible<Vec<_>>>())
        };
        let ids = |column: usize| {
            let ids: Fallible<Vec<Action>> = match &row.cells[column] {
                Value::Array(ids) => ids.iter().map(|id| to_id(id, self.id_type)).collect(),
                _ => row.id(column, self.id_type).map(|id| vec![id]),
            };
            table.blame(column, ids)
        };
        let mut decision = Decision::default();
        decision.actions = ids(self.action)?;
        require!(!decision.actions.is_empty(), "the row has no action");
        decision.rewards = table.rewards(row, self.reward)?;
        if let Some(column) = self.probability {
            decision.probabilities = numbers(column)?.into_iter().flatten().collect();
        }
        if let Some((actions, probabilities)) = self.support {
            decision.support = ids(actions)?;
            decision.support_probabilities = numbers(probabilities)?.into_iter().flatten().collect();
        }
        decision.id = self.id.map(|column| row.text(column).into_owned()).unwrap_or_default();
        decision.user = self.user.map(|column| table.blame(column, row.user(column))).transpose()?.flatten();
        if let Some(column) = filled(row, self.slot) {
            let slot = |value| {
                let below_first =
                    || format!("the slots were taken to count from {}; see --first-slot", self.first_slot);
                event_roles::slot(value)?.checked_sub(self.first_slot).ok_or_else(below_first)
            };
            decision.slots = Some(table.blame(column, items(&row.cells[column]).iter().map(slot).collect())?);
        }
        if let Some(column) = filled(row, self.weight) {
            decision.weight = table.blame(column, cell::to_f64(&row.cells[column]))?;
        }
        if let Some(column) = filled(row, self.share) {
            decision.holdout_share = Some(table.blame(column, cell::to_f64(&row.cells[column]))?);
        }
        decision.holdout = self.groups.as_mut().map(|groups| groups.read(table, row)).transpose()?.flatten();
        self.context.read(table, row)?.put_in(&mut decision);
        Ok(decision)
    }
}
