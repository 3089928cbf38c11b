//! How often each 90% interval misses the truth, in worlds that strain it. docs/evaluation.md has the table.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::{LogNormal, weighted::WeightedAliasIndex};
use wideband::evaluate::{Evaluation, Lift, LiftLog, LiftTally};
use wideband::{Catalog, Decision};

/// Fails if a true rate of 10% would give this many misses less than once in a hundred times.
#[track_caller]
fn assert_keeps_promise(name: &str, misses: usize, runs: u64) {
    let runs = runs as f64;
    assert!(misses as f64 <= 0.1 * runs + 2.33 * (0.09 * runs).sqrt(), "{name}: {misses} misses in {runs} runs");
}

fn percent(count: usize, runs: u64) -> String {
    format!("{:.1}%", 100.0 * count as f64 / runs as f64)
}

/// A number with a mean of 1.
fn lognormal(random: &mut ChaCha8Rng, sigma: f64) -> f64 {
    random.sample(LogNormal::new(-sigma * sigma / 2.0, sigma).unwrap())
}

#[derive(Clone, Copy)]
enum Rewards {
    Clicks,
    /// Lognormal, with σ = 1.5.
    Skewed,
    /// The same, but only for a click.
    Purchases,
}

impl Rewards {
    fn draw(self, random: &mut ChaCha8Rng, mean: f64) -> f64 {
        match self {
            Self::Clicks => f64::from(random.random::<f64>() < mean),
            Self::Skewed => mean * lognormal(random, 1.5),
            Self::Purchases => Self::Clicks.draw(random, mean) * lognormal(random, 1.5),
        }
    }
}

#[derive(Clone, Copy)]
enum Visitors {
    Once,
    Equal(usize),
    /// The user of rank n comes 1/n as often as the first.
    Zipf(usize),
    /// Equal users, and one who has 3% of the visits and never clicks.
    WithCrawler(usize),
}

/// Users, each with a factor on their rewards that has a mean of 1, and a lot that decides their group.
struct Population {
    visits: Option<WeightedAliasIndex<f64>>,
    users: Vec<(f64, f64)>,
}

impl Population {
    fn new(visitors: Visitors, random: &mut ChaCha8Rng) -> Self {
        let activity: Vec<f64> = match visitors {
            Visitors::Once => Vec::new(),
            Visitors::Equal(count) => vec![1.0; count],
            Visitors::Zipf(count) => (1..=count).map(|rank| 1.0 / rank as f64).collect(),
            Visitors::WithCrawler(count) => [vec![0.03 / 0.97 * count as f64], vec![1.0; count]].concat(),
        };
        let mut users: Vec<(f64, f64)> = activity.iter().map(|_| (lognormal(random, 0.5), random.random())).collect();
        if let Visitors::WithCrawler(_) = visitors {
            users[0].0 = 0.0;
        }
        Self { visits: WeightedAliasIndex::new(activity).ok(), users }
    }

    /// Sets the decision's user, and returns their factor and lot.
    fn visit(&self, decision: &mut Decision, random: &mut ChaCha8Rng) -> (f64, f64) {
        let user = self.visits.as_ref().map(|visits| random.sample(visits));
        decision.user = user.map(|user| (user as i64).into());
        user.map_or_else(|| (1.0, random.random()), |user| self.users[user])
    }
}

/// An A/B test, in which the mean reward is 0.05 unless the share changes.
struct AbTest {
    name: &'static str,
    rewards: Rewards,
    visitors: Visitors,
    /// The holdout's share in each half. Where they differ, rewards triple in the second for both groups.
    shares: [f64; 2],
    records_have_shares: bool,
    lift: f64,
}

const fn ab_test(name: &'static str, rewards: Rewards, visitors: Visitors, share: f64) -> AbTest {
    AbTest { name, rewards, visitors, shares: [share; 2], records_have_shares: true, lift: 0.0 }
}

const CHANGING: AbTest =
    AbTest { shares: [0.5, 0.1], ..ab_test("a changing share", Rewards::Clicks, Visitors::Equal(2000), 0.0) };

const AB_TESTS: [AbTest; 12] = [
    ab_test("clicks", Rewards::Clicks, Visitors::Once, 0.5),
    ab_test("clicks", Rewards::Clicks, Visitors::Once, 0.05),
    ab_test("skewed rewards", Rewards::Skewed, Visitors::Once, 0.5),
    ab_test("skewed rewards", Rewards::Skewed, Visitors::Once, 0.05),
    AbTest { lift: 0.2, ..ab_test("skewed rewards, a lift of 20%", Rewards::Skewed, Visitors::Once, 0.05) },
    ab_test("purchases", Rewards::Purchases, Visitors::Once, 0.05),
    ab_test("Zipf users", Rewards::Clicks, Visitors::Zipf(5000), 0.5),
    ab_test("Zipf users", Rewards::Clicks, Visitors::Zipf(5000), 0.1),
    ab_test("Zipf users, skewed rewards", Rewards::Skewed, Visitors::Zipf(5000), 0.1),
    ab_test("a crawler", Rewards::Clicks, Visitors::WithCrawler(5000), 0.1),
    CHANGING,
    AbTest { name: "a changing share that records lack", records_have_shares: false, ..CHANGING },
];

impl AbTest {
    /// The lift at each look: after every 200 decisions, or 10 times where the whole log must be searched.
    fn looks(&self, seed: u64, decisions: usize) -> Vec<Lift> {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let population = Population::new(self.visitors, &mut random);
        let (mut tally, mut log, mut decision) = (LiftTally::default(), LiftLog::default(), Decision::default());
        let mut looks = Vec::new();
        for count in 1..=decisions {
            let share = self.shares[usize::from(2 * count > decisions)];
            let (factor, lot) = population.visit(&mut decision, &mut random);
            let mean =
                if share == self.shares[0] { 0.05 } else { 0.15 } * if lot < share { 1.0 } else { 1.0 + self.lift };
            decision.holdout = Some(lot < share);
            decision.rewards = vec![Some(self.rewards.draw(&mut random, factor * mean))];
            if self.records_have_shares {
                decision.holdout_share = Some(share);
                tally.add(&decision);
                looks.extend((count % 200 == 0).then(|| tally.lift()));
            } else {
                log.add(&decision, None);
                looks.extend((count % (decisions / 10) == 0).then(|| log.clone().finish().0));
            }
        }
        looks
    }
}

fn lifts_keep_their_promise(runs: u64, decisions: usize) {
    let mut results = Vec::new();
    for test in &AB_TESTS {
        let (mut misses, mut too_high, mut with_interval) = (0, 0, 0);
        for seed in 0..runs {
            let looks = test.looks(seed, decisions);
            let intervals = || looks.iter().filter_map(|lift| lift.ci);
            misses += usize::from(intervals().any(|(low, high)| low > test.lift || high < test.lift));
            too_high += usize::from(intervals().any(|(low, _)| low > test.lift));
            with_interval += usize::from(looks.last().unwrap().ci.is_some());
        }
        let rates = [misses, too_high, with_interval].map(|count| percent(count, runs));
        println!(
            "{}, holdout {:?}: ever missed, ever too high, ends with an interval: {rates:?}",
            test.name, test.shares
        );
        results.push((test.name, misses, with_interval));
    }
    for (name, misses, with_interval) in results {
        assert_keeps_promise(name, misses, runs);
        assert!(with_interval as f64 >= 0.99 * runs as f64, "{name}: {with_interval} intervals");
    }
}

#[test]
fn the_lift_keeps_its_promise() {
    lifts_keep_their_promise(100, 10_000);
}

#[test]
#[ignore = "takes a few minutes; docs/evaluation.md reports its output"]
fn the_lift_keeps_its_promise_at_full_size() {
    lifts_keep_their_promise(1000, 50_000);
}

#[derive(Clone, Copy, PartialEq)]
enum Gap {
    None,
    /// The last two items.
    Fixed,
    /// Two items, which differ from event to event.
    Moving,
}

/// A table log of ten items, without supports, on which the uniform policy is valued. The logger shows item 0 most,
/// and each other one with a chance of `rare`. An item earns 0.2, or 0.7 where it cannot be shown.
struct Log {
    name: &'static str,
    rewards: Rewards,
    visitors: Visitors,
    gap: Gap,
    rare: f64,
    events: usize,
}

const CLICKS: Log = Log {
    name: "clicks",
    rewards: Rewards::Clicks,
    visitors: Visitors::Once,
    gap: Gap::None,
    rare: 0.08,
    events: 2000,
};

const LOGS: [Log; 8] = [
    CLICKS,
    Log { name: "skewed rewards", rewards: Rewards::Skewed, ..CLICKS },
    Log { name: "purchases", rewards: Rewards::Purchases, ..CLICKS },
    Log { name: "10 users", visitors: Visitors::Equal(10), ..CLICKS },
    Log { name: "30 Zipf users", visitors: Visitors::Zipf(30), ..CLICKS },
    Log { name: "1,000 Zipf users", visitors: Visitors::Zipf(1000), ..CLICKS },
    Log { name: "two items never shown", gap: Gap::Fixed, rare: 0.02, events: 800, ..CLICKS },
    Log { name: "two items impossible in each event", gap: Gap::Moving, rare: 0.02, events: 800, ..CLICKS },
];

impl Log {
    fn draw(&self, seed: u64) -> Vec<Decision> {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let population = Population::new(self.visitors, &mut random);
        let others = if self.gap == Gap::None { 9 } else { 7 };
        let event = |_| {
            let mut decision = Decision::default();
            let (factor, _) = population.visit(&mut decision, &mut random);
            let first = if self.gap == Gap::Moving { random.random_range(0..9) } else { 0 };
            let (item, probability) = match (random.random::<f64>() / self.rare) as i64 {
                other if other < others => (1 + (first + other) % 9, self.rare),
                _ => (0, 1.0 - others as f64 * self.rare),
            };
            (decision.actions, decision.probabilities) = (vec![item.into()], vec![probability]);
            decision.rewards = vec![Some(self.rewards.draw(&mut random, 0.2 * factor))];
            decision
        };
        (0..self.events).map(event).collect()
    }
}

fn estimates_keep_their_promise(runs: u64) {
    let evaluation = Evaluation::uniform_over(&Catalog::from_ids(0..10).unwrap());
    let mut results = Vec::new();
    for log in &LOGS {
        let truth = if log.gap == Gap::None { 0.2 } else { 0.3 };
        let reports: Vec<_> = (0..runs).map(|seed| evaluation.run(&log.draw(seed)).unwrap()).collect();
        for name in ["ips", "snips", "dr"] {
            let estimates = || reports.iter().map(|report| &report.estimates[name]);
            let missed = || estimates().filter(|estimate| !(estimate.ci.0..=estimate.ci.1).contains(&truth));
            let (trusted, misled) = (estimates().filter(|e| e.trusted).count(), missed().filter(|e| e.trusted).count());
            let rates = [missed().count(), trusted, misled].map(|count| percent(count, runs));
            println!("{}, {name}: missed, trusted, trusted and missed: {rates:?}", log.name);
            results.push((log.name, missed().count()));
        }
    }
    results.into_iter().for_each(|(name, misses)| assert_keeps_promise(name, misses, runs));
}

#[test]
fn the_estimates_keep_their_promise() {
    estimates_keep_their_promise(100);
}

#[test]
#[ignore = "docs/evaluation.md reports its output"]
fn the_estimates_keep_their_promise_at_full_size() {
    estimates_keep_their_promise(1000);
}
