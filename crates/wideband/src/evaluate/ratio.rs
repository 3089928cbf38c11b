/// A ratio of two sums over events, with its standard error by the delta method. A weighted mean is one.
#[derive(Clone, Copy, Default)]
pub(super) struct Ratio {
    count: f64,
    above: f64,
    below: f64,
    above_squares: f64,
    below_squares: f64,
    products: f64,
}

impl Ratio {
    pub fn add(&mut self, above: f64, below: f64) {
        self.count += 1.0;
        self.above += above;
        self.below += below;
        self.above_squares += above * above;
        self.below_squares += below * below;
        self.products += above * below;
    }

    /// NaN if the lower sum is 0.
    pub fn value(&self) -> f64 {
        self.above / self.below
    }

    pub fn standard_error(&self) -> f64 {
        let value = self.value();
        let squares = self.above_squares - 2.0 * value * self.products + value * value * self.below_squares;
        // What is left of equal sums is rounding.
        if squares <= 1e-13 * self.above_squares {
            return 0.0;
        }
        (squares * self.count / (self.count - 1.0).max(1.0)).sqrt() / self.below.abs()
    }

    /// Kish's effective number of events, with the lower terms as their weights.
    pub fn effective_count(&self) -> f64 {
        if self.below_squares > 0.0 { self.below * self.below / self.below_squares } else { 0.0 }
    }
}

/// A [`Ratio`] whose standard error allows for a user's events being alike. Users are hashed into a fixed number of
/// clusters, which are as independent as users are, so memory does not grow.
#[derive(Clone, Default)]
pub(super) struct ByUser {
    pub events: Ratio,
    without_user: Ratio,
    clusters: Vec<(f64, f64)>,
}

impl ByUser {
    pub fn add(&mut self, user: Option<u64>, above: f64, below: f64) {
        const CLUSTERS: usize = 4096;
        self.events.add(above, below);
        let Some(user) = user else { return self.without_user.add(above, below) };
        self.clusters.resize(CLUSTERS, (0.0, 0.0));
        let cluster = &mut self.clusters[user as usize % CLUSTERS];
        *cluster = (cluster.0 + above, cluster.1 + below);
    }

    pub fn value(&self) -> f64 {
        self.events.value()
    }

    /// The clusters that have events. Each event without a user is one more.
    fn clusters(&self) -> impl Iterator<Item = (f64, f64)> + Clone {
        self.clusters.iter().copied().filter(|sums| *sums != (0.0, 0.0))
    }

    /// Kish's effective number of users.
    pub fn effective_users(&self) -> f64 {
        let squares = self.without_user.below_squares + self.clusters().map(|(_, below)| below * below).sum::<f64>();
        self.events.below.powi(2) / squares
    }

    /// Half the width of a 90% interval: the larger of those by events and by users, since few users can give one
    /// that is too small by chance.
    ///
    /// The error by users is the jackknife's, which unlike the usual one is not too small when a user's own events
    /// make much of the mean (MacKinnon, Nielsen and Webb, 2022). Its degrees of freedom are Satterthwaite's, for
    /// users whose events are all alike.
    pub fn margin(&self) -> f64 {
        let by_events = student(self.events.count - 1.0) * self.events.standard_error();
        let (value, total, alone) = (self.value(), self.events.below, &self.without_user);
        let left_out = |(above, below): (f64, f64)| match total - below {
            rest if rest.abs() > 1e-9 * total.abs() => (above - value * below) / rest,
            _ => 0.0,
        };
        let of_users: f64 = self.clusters().map(|sums| left_out(sums).powi(2)).sum();
        if of_users <= 1e-26 * value * value {
            return by_events;
        }
        let of_others = alone.above_squares - 2.0 * value * alone.products + value * value * alone.below_squares;
        let error = (of_users + of_others.max(0.0) / (total * total)).sqrt();
        let powers = |power: i32| self.clusters().map(|(_, below)| (below / total).powi(power)).sum::<f64>();
        let others = alone.below_squares / (total * total);
        let freedom = (powers(2) + others).powi(2) / (powers(4) + others * others / alone.count.max(1.0));
        by_events.max(student(freedom) * error)
    }
}

/// The normal distribution's 95% quantile.
pub(super) const Z: f64 = 1.644_853_626_951_472_2;

/// Student's, by the first terms of its Cornish-Fisher expansion.
fn student(freedom: f64) -> f64 {
    let freedom = freedom.max(1.0);
    Z + 1.5238 / freedom + 1.4202 / freedom.powi(2) + 0.983 / freedom.powi(3)
}
