//! From the rewards that a decision received to the one that each of its actions learns.

/// What to do with several rewards for one shown action.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Combine {
    First,
    Sum,
}

/// One acknowledged reward.
pub struct Reward {
    pub slot: usize,
    pub value: f64,
    pub id: Option<String>,
    /// Whether it came after the window had closed.
    pub late: bool,
    pub time_ms: i64,
}

#[derive(Clone, Copy)]
pub struct Rule {
    pub combine: Combine,
    pub default_reward: f64,
}

impl Rule {
    /// For each of `slots`, its rewards combined and held within `range`, or `None` if it has none.
    pub fn combined<'a>(
        self,
        rewards: impl Iterator<Item = &'a Reward>,
        slots: usize,
        range: (f64, f64),
    ) -> Vec<Option<f64>> {
        let mut totals: Vec<Option<f64>> = vec![None; slots];
        for reward in rewards.filter(|reward| reward.slot < slots) {
            let total = &mut totals[reward.slot];
            *total = Some(
                total.map_or(reward.value, |sum| if self.combine == Combine::Sum { sum + reward.value } else { sum }),
            );
        }
        totals.into_iter().map(|total| total.map(|total| total.clamp(range.0, range.1))).collect()
    }
}
