//! The lift in the records of a test with a holdout, or in any table of an A/B test.

use crate::error::{Fallible, in_file, quote, require};
use crate::log::{Opened, repeats::Repeats};
use crate::table::clicks::Joined;
use crate::table::event_roles::{ACTION, REWARD, filled};
use crate::table::{Row, Table, cell, groups::Groups, time, unused::Vacancy};
use crate::{Data, Description, ReadOptions};
use wideband::evaluate::{Lift, LiftLog};
use wideband::{Decision, Result};

const NO_TEST: &str = "no event has both a reward and `holdout`, which a server writes when it runs with --holdout; for \
                       another test, see --group-column and --baseline";
const NO_VALUES: &str = "a lift in value needs the decision records of a test whose requests had value or cost";

/// The columns that a lift needs. The action and the slot only tell a repeat from another row of its slate.
struct Columns {
    groups: Groups,
    reward: usize,
    user: Option<usize>,
    time: Option<usize>,
    share: Option<usize>,
    weight: Option<usize>,
    id: Option<usize>,
    shown: [Option<usize>; 2],
}

impl Columns {
    fn choose(table: &mut Table, joined: Option<Joined>, options: &ReadOptions) -> Fallible<Self> {
        let groups = Groups::choose(table, options, true)?.ok_or(NO_TEST)?;
        let reward = joined.map_or_else(|| table.reward_column(options, REWARD), |joined| Ok(Some(joined.reward)))?;
        let reward = reward.ok_or_else(|| table.missing("reward", "reward"))?;
        let user = table.user_column(options)?;
        let taken = [Some(groups.column), Some(reward), user];
        require!(
            groups.column != reward && !taken[..2].contains(&user),
            "the groups, the reward and the user need a column each"
        );
        let time = table.time_column(options, &taken)?;
        let share = table.role_holding(("share", &options.share_column), &["holdout_share"], &taken, |_| true)?;
        let (weight, id) = (table.weight_column(options, &taken)?, table.event_id_column(options, &taken)?);
        let action = match options.action_column {
            Some(_) => table.role("action", &options.action_column, ACTION)?,
            None => table.first_named(&ACTION.concat(), |column| !taken.contains(&Some(column))),
        };
        let shown = [action, table.slot_column(options, &taken)?];
        let roles = [
            ("groups", Some(groups.column)),
            ("reward", Some(reward)),
            ("user", user),
            ("time", time),
            ("holdout's share", share),
            ("weight", weight),
            ("event id", id),
            ("events", joined.and_then(|joined| joined.event)),
        ];
        table.say_roles(&roles);
        let mut unused = table.all();
        unused.retain(|&column| roles.iter().all(|role| role.1 != Some(column)));
        table.say_unused(&unused);
        unused.retain(|&column| !shown.contains(&Some(column)));
        let vacancies = [
            (time.or(share).is_none() && options.time_column.is_none()).then_some(Vacancy::Time),
            (user.is_none() && options.user_column.is_none()).then_some(Vacancy::User(Some(groups.column))),
        ];
        table.suspect(&vacancies, &unused, &[]);
        Ok(Self { groups, reward, user, time, share, weight, id, shown })
    }

    /// The row as a decision, and its time.
    fn read(&mut self, table: &Table, row: &Row) -> Fallible<(Decision, Option<f64>)> {
        let number = |column| filled(row, column).map(|c| table.blame(c, cell::to_f64(&row.cells[c]))).transpose();
        let mut decision = Decision::default();
        decision.holdout = self.groups.read(table, row)?;
        decision.rewards = table.rewards(row, self.reward)?;
        require!(
            decision.rewards.iter().flatten().all(|reward| reward.abs() <= 1e15),
            "a reward is beyond the limit of 1e15"
        );
        decision.user = self.user.map(|column| table.blame(column, row.user(column))).transpose()?.flatten();
        decision.holdout_share = number(self.share)?;
        decision.weight = number(self.weight)?.unwrap_or(1.0);
        crate::log::check_shares(&decision)?;
        if let Some(column) = filled(row, self.id) {
            decision.id = row.text(column).into_owned();
            decision.actions = self.shown.into_iter().flatten().map(|column| (*row.text(column)).into()).collect();
        }
        Ok((decision, self.time.and_then(|column| time::order(&row.cells[column]))))
    }
}

/// A test's events, each once.
struct Events {
    log: LiftLog,
    repeats: Repeats,
    /// The rewarded events of the bandit, and of the baseline.
    counts: [u64; 2],
}

impl Events {
    fn new(log: LiftLog) -> Self {
        Self { log, repeats: Repeats::all(), counts: [0; 2] }
    }

    fn add(&mut self, decision: &Decision, time: Option<f64>) {
        if !self.repeats.is_repeat(decision, time) {
            self.log.add(decision, time);
            let is_rewarded = !decision.rewards.is_empty() && !decision.rewards.contains(&None);
            decision.holdout.into_iter().for_each(|group| self.counts[usize::from(group)] += u64::from(is_rewarded));
        }
    }

    fn finish(self, mut description: Description) -> (Lift, Description) {
        let (lift, warnings) = self.log.finish();
        description.warnings.extend(self.repeats.warning().into_iter().chain(warnings));
        (lift, description)
    }
}

fn read_table(table: Table, options: &ReadOptions) -> Result<(Events, Description)> {
    let (mut table, joined) = table.with_clicks(options)?;
    let mut columns = Columns::choose(&mut table, joined, options).map_err(|cause| table.error(cause))?;
    let (mut events, path, mut poll) = (Events::new(LiftLog::unordered()), table.path.clone(), options.poller());
    while let Some((place, row)) = table.next()? {
        poll()?;
        match row.and_then(|row| columns.read(&table, &row)) {
            Ok((decision, time)) => events.add(&decision, time),
            Err(cause) => table.description().bad_row(options.skip_bad_rows, &path, place, &cause)?,
        }
    }
    let named = [("--treatment", options.treatment.as_deref()), ("--baseline", columns.groups.baseline())];
    for ((flag, name), count) in named.into_iter().zip(events.counts) {
        if let Some(name) = name.filter(|_| count == 0) {
            let column = table.list(&[columns.groups.column]);
            return Err(table.error(format!("no row with a reward has {} in {column}; see {flag}", quote(name))));
        }
    }
    Ok((events, std::mem::take(table.description())))
}

/// The lift in the log of a test. The description's warnings say what was left out, and why there is no interval.
pub fn lift_in_log(data: impl Into<Data>, in_value: bool, options: &ReadOptions) -> Result<(Lift, Description)> {
    let data = data.into();
    let (events, description) = match Opened::new(&data, options)? {
        Opened::Table(_) if in_value => return Err(in_file(data.name(), NO_VALUES)),
        Opened::Table(table) => read_table(table, options)?,
        Opened::Text(mut log) => {
            let (mut events, mut has_values) = (Events::new(LiftLog::default().in_value(in_value)), false);
            while let Some(decision) = log.next().transpose()? {
                if in_value && let Err(cause) = decision.check_values() {
                    log.reject(cause)?;
                    continue;
                }
                has_values |= decision.has_values();
                events.add(&decision, log.time);
            }
            if in_value && !has_values {
                return Err(in_file(data.name(), NO_VALUES));
            }
            (events, std::mem::take(log.description()))
        }
    };
    if events.counts == [0, 0] { Err(in_file(data.name(), NO_TEST)) } else { Ok(events.finish(description)) }
}

/// The same for decisions in memory, in the order in which they were made.
pub fn lift_in_decisions<'a>(
    decisions: impl IntoIterator<Item = &'a Decision>,
    in_value: bool,
) -> Result<(Lift, Description)> {
    let mut events = Events::new(LiftLog::default().in_value(in_value));
    for decision in decisions {
        if in_value {
            decision.check_values()?;
        }
        events.add(decision, None);
    }
    Ok(events.finish(Description::default()))
}
