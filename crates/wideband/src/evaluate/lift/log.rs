//! A whole log of a test, checked for what would make its lift wrong.

use super::tally::{LiftTally, Observation};
use super::{FEWEST_UNITS, Lift, periods};
use crate::{Decision, User};
use foldhash::{HashMap, HashSet};
use std::collections::BTreeMap;
use xxhash_rust::xxh3::xxh3_64;

/// A user is very active with this share of all decisions, if that is also `TIMES_THE_MEAN` of the others.
const LARGE_SHARE: f64 = 0.01;
const TIMES_THE_MEAN: f64 = 10.0;
/// Periods are used only if this much of the smaller group has decisions of the other beside it.
const LEAST_COMPARED: f64 = 0.5;
/// How many periods or users a warning lists.
const LISTED: usize = 6;

/// The decisions of an A/B test, for one look at all of them. Its memory grows with their number.
///
/// Beyond [`LiftTally`], it finds changes of the holdout's share in records that lack it, leaves out ids that stand
/// for many people, and says what it did.
#[derive(Clone, Debug, Default)]
pub struct LiftLog {
    observations: Vec<Observation>,
    /// NaN where there is none.
    times: Vec<f64>,
    users: HashMap<u64, User>,
    is_unordered: bool,
    in_value: bool,
    outside: u64,
    unrewarded: u64,
    without_values: u64,
}

/// What one user did.
#[derive(Default)]
struct Activity {
    decisions: u64,
    /// How often they changed groups, and the last one.
    moves: usize,
    holdout: bool,
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

fn lift_of<'a>(observations: impl IntoIterator<Item = &'a Observation>) -> Lift {
    let mut tally = LiftTally::default();
    observations.into_iter().for_each(|observation| tally.observe(observation));
    tally.lift()
}

/// The number of decisions of the bandit and of the holdout.
fn sizes(observations: &[Observation]) -> [f64; 2] {
    let held_out = observations.iter().filter(|one| one.holdout).count();
    [(observations.len() - held_out) as f64, held_out as f64]
}

impl LiftLog {
    /// For a table, whose rows may be sorted by anything. Only their times are taken to show their order.
    pub fn unordered() -> Self {
        Self { is_unordered: true, ..Self::default() }
    }

    /// Whether the decisions that are added from now on count by their payoff: each reward times the value that its
    /// record has, less the cost. Those whose request had neither `value` nor `cost` are then left out.
    #[must_use]
    pub fn in_value(self, in_value: bool) -> Self {
        Self { in_value, ..self }
    }

    /// Adds a decision, with its time if that is known. Without a user, the rows that share an id make one unit.
    pub fn add(&mut self, decision: &Decision, time: Option<f64>) {
        let Some(mut observation) = Observation::of(decision, self.in_value) else {
            return *match decision.holdout {
                None => &mut self.outside,
                Some(_) if self.in_value && !decision.has_values() => &mut self.without_values,
                Some(_) => &mut self.unrewarded,
            } += 1;
        };
        if let Some((key, user)) = observation.unit.zip(decision.user.as_ref()) {
            self.users.entry(key).or_insert_with(|| user.clone());
        } else if !decision.id.is_empty() {
            observation.unit = Some(!xxh3_64(decision.id.as_bytes()));
        }
        self.observations.push(observation);
        self.times.push(time.unwrap_or(f64::NAN));
    }

    /// The lift, and warnings of what was left out, assumed or found amiss.
    pub fn finish(mut self) -> (Lift, Vec<String>) {
        let mut warnings = Vec::new();
        for (count, cause) in [
            (self.outside, "were no part of the test"),
            (self.unrewarded, "lack a reward"),
            (self.without_values, "were decided without value or cost"),
        ] {
            warnings.extend((count > 0).then(|| format!("left out {count} events that {cause}")));
        }
        let has_times = self.sort_by_time();
        warnings.extend(self.find_periods(has_times));
        let mut periods: BTreeMap<u64, [f64; 2]> = BTreeMap::new();
        self.observations
            .iter()
            .for_each(|one| periods.entry(one.period).or_default()[usize::from(one.holdout)] += 1.0);
        if periods.len() > 1 {
            let share = |&[bandit, holdout]: &[f64; 2]| {
                format!("{} of {} decisions", percent(holdout / (bandit + holdout)), bandit + holdout)
            };
            warnings.push(format!(
                "the holdout's share changed, so the groups are compared within each of {} periods ({}), and their \
                 rewards are weighted means",
                periods.len(),
                periods.values().take(LISTED).map(share).collect::<Vec<_>>().join(", ")
            ));
        }
        let busiest = self.check_users(periods.len(), &mut warnings);
        let lift = lift_of(&self.observations);
        warnings.extend(busiest.and_then(|(user, decisions)| self.influence(&lift, user, decisions)));
        warnings.extend(lift.ci.is_none().then(|| self.why_no_interval(&lift)));
        (lift, warnings)
    }

    /// Returns whether every decision has a time.
    fn sort_by_time(&mut self) -> bool {
        let has_times = !self.times.iter().any(|time| time.is_nan());
        if has_times && !self.times.is_sorted() {
            let mut timed: Vec<_> = self.times.drain(..).zip(self.observations.drain(..)).collect();
            timed.sort_by(|left, right| left.0.total_cmp(&right.0));
            (self.times, self.observations) = timed.into_iter().unzip();
        }
        has_times
    }

    /// Gives a period to the decisions that lack their share. Returns a warning if it changed and they cannot be split.
    fn find_periods(&mut self, has_times: bool) -> Option<String> {
        let lacking = self.observations.iter().zip(&self.times).filter(|(one, _)| one.period == 0);
        let (log, times): (Vec<Observation>, Vec<f64>) = lacking.unzip();
        let mut bounds = periods::starts(&log, has_times.then_some(&times));
        bounds.push(log.len());
        if bounds.len() == 2 {
            return None;
        }
        let smaller = |[bandit, holdout]: [f64; 2]| bandit.min(holdout);
        let compared = |bounds: &[usize]| {
            let [bandit, holdout] = sizes(&log[bounds[0]..bounds[1]]);
            if bandit.min(holdout) > 0.0 { [bandit, holdout] } else { [0.0; 2] }
        };
        let compared = bounds.windows(2).map(compared).fold([0.0; 2], |sum, one| [sum[0] + one[0], sum[1] + one[1]]);
        let are_apart = smaller(compared) < LEAST_COMPARED * smaller(sizes(&log));
        if are_apart {
            // Without times, that is only a file that is sorted by group.
            let warning = "the groups ran at different times, so the lift includes whatever else changed between them";
            return has_times.then(|| warning.into());
        }
        if self.is_unordered && !has_times {
            let warning = "the holdout's share changes along the table; if it changed over time, this lift is wrong, \
                           and the events' times or shares are needed: see --time-column and --share-column";
            return Some(warning.into());
        }
        for (at, one) in self.observations.iter_mut().filter(|one| one.period == 0).enumerate() {
            // These small numbers are the bits of no real share.
            one.period = bounds.partition_point(|&start| start <= at) as u64;
        }
        None
    }

    /// Leaves out very active ids that are in both groups. Returns the most active other user, if there is one.
    fn check_users(&mut self, periods: usize, warnings: &mut Vec<String>) -> Option<(u64, u64)> {
        let mut users: HashMap<u64, Activity> = HashMap::default();
        for one in &self.observations {
            let Some(user) = one.unit.filter(|unit| self.users.contains_key(unit)) else { continue };
            let activity = users.entry(user).or_default();
            activity.moves += usize::from(activity.decisions > 0 && activity.holdout != one.holdout);
            (activity.decisions, activity.holdout) = (activity.decisions + 1, one.holdout);
        }
        let all = self.observations.len() as f64;
        let units = all - users.values().map(|user| user.decisions as f64 - 1.0).sum::<f64>();
        let is_very_active = |user: &Activity| {
            let decisions = user.decisions as f64;
            decisions >= LARGE_SHARE * all && decisions * (units - 1.0) >= TIMES_THE_MEAN * (all - decisions).max(1.0)
        };
        // A new share moves a user at most once.
        let is_in_both = |user: &Activity| user.moves >= periods;
        let (mut returning, mut in_both) = (0, 0);
        for user in users.values().filter(|user| user.decisions > 1 && !is_very_active(user)) {
            (returning, in_both) = (returning + 1, in_both + usize::from(is_in_both(user)));
        }
        if in_both > 0 {
            warnings.push(format!(
                "{in_both} of {returning} returning users are in both groups, so the test was not split by user alone; \
                 what one group showed them may have changed what they did in the other"
            ));
        }
        let mut active: Vec<(&u64, &Activity)> = users.iter().filter(|(_, user)| is_very_active(user)).collect();
        active.sort_unstable_by_key(|(key, user)| (std::cmp::Reverse(user.decisions), **key));
        // Where many are in both, decisions were assigned one by one, and so were those of the most active.
        let is_by_user = in_both < LISTED || 10 * in_both < returning;
        let (shared, people): (Vec<_>, Vec<_>) =
            active.into_iter().partition(|(_, user)| is_by_user && is_in_both(user));
        for (key, user) in shared.iter().take(LISTED) {
            warnings.push(format!(
                "left out the user {:?}, who has {} of the decisions and is in both groups, as a placeholder for many \
                 people would be",
                self.users[*key].to_string(),
                percent(user.decisions as f64 / all)
            ));
        }
        warnings.extend((shared.len() > LISTED).then(|| format!("left out {} more such users", shared.len() - LISTED)));
        let shared: HashSet<u64> = shared.into_iter().map(|(key, _)| *key).collect();
        self.observations.retain(|one| one.unit.is_none_or(|unit| !shared.contains(&unit)));
        people.first().map(|(key, user)| (**key, user.decisions))
    }

    /// A warning, if the interval would be much narrower without this user.
    fn influence(&self, lift: &Lift, user: u64, decisions: u64) -> Option<String> {
        let width = |(low, high): (f64, f64)| high.ln_1p() - low.ln_1p();
        let rest = lift_of(self.observations.iter().filter(|one| one.unit != Some(user)));
        let (value, ci) = rest.lift.zip(rest.ci)?;
        lift.ci.is_none_or(|whole| width(whole) > 1.2 * width(ci)).then(|| {
            format!(
                "the user {:?} has {} of the decisions, which widens the interval; if that is a crawler, remove it, and \
                 the lift is {:+.1}% ({:+.1}% to {:+.1}%)",
                self.users[&user].to_string(),
                percent(decisions as f64 / self.observations.len() as f64),
                100.0 * value,
                100.0 * ci.0,
                100.0 * ci.1
            )
        })
    }

    fn why_no_interval(&self, lift: &Lift) -> String {
        let units = |holdout: bool| {
            let mut seen = HashSet::default();
            let group = self.observations.iter().filter(|one| one.holdout == holdout);
            group.filter(|one| one.unit.is_none_or(|unit| seen.insert(unit))).count()
        };
        let (bandit, baseline) = (units(false), units(true));
        if (bandit.min(baseline) as f64) < FEWEST_UNITS {
            format!("an interval needs {FEWEST_UNITS} users in each group, and there are {bandit} and {baseline}")
        } else if lift.lift.is_none_or(|lift| lift <= -1.0) {
            "an interval needs both groups at the same time, with mean rewards of one sign that are not 0".into()
        } else {
            "there is no interval yet, because a few users have nearly all of a group's decisions or reward".into()
        }
    }
}
