//! From estimates to masses, and the one place that draws from them. Only a policy explores. It holds no model and
//! does no I/O.
//!
//! Each policy is a file of its own that implements [`Explore`], and a line in the list in [`kinds`].

mod distribution;
pub(crate) mod draw;
mod epsilon_greedy;
mod floor;
mod greedy;
mod kinds;
mod posterior_igw;
mod repaired;
pub(crate) mod schedule;
mod slate;
mod spanner_greedy;
mod spanner_igw;
mod squarecb;
mod trials;

pub use distribution::Distribution;
pub use epsilon_greedy::EpsilonGreedy;
pub(crate) use floor::FLOOR_DEPTH;
pub use greedy::Greedy;
pub use kinds::Policy;
pub(crate) use posterior_igw::PosteriorIgw;
pub(crate) use slate::Slate;
pub use spanner_greedy::SpannerGreedy;
pub use spanner_igw::{Rule, SpannerIgw};
pub use squarecb::SquareCb;

use crate::error::Result;
use crate::link::Link;
use crate::model::belief::Estimate;
use crate::random::Random;
use crate::search::top::Candidate;
use crate::space::scored::Scored;
use crate::spanner::{pool::Need, weights::Gaps};
use schedule::Schedule;
use serde::{Deserialize, Serialize};

/// What the policies keep between decisions. It is saved.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Exploration {
    pub params: posterior_igw::Params,
    pub trials: trials::Trials,
}

/// An action with the model's estimate for it.
#[derive(Clone, Copy)]
pub(crate) struct Rated {
    pub candidate: Candidate,
    pub estimate: Estimate,
    /// The least prior variance that it counts as having, if it is on trial.
    pub trial_variance: Option<f64>,
}

impl Rated {
    /// With the search's score as its estimate.
    pub fn by_score(candidate: Candidate) -> Self {
        Self { candidate, estimate: Estimate { mean: candidate.score, ..Estimate::default() }, trial_variance: None }
    }
}

/// Whether a request's rules let an action join these others in a slate.
pub(crate) type Admits<'a> = &'a dyn Fn(&[u32], u32) -> bool;

/// All that a policy sees of one request.
pub(crate) struct Choice<'a> {
    pub space: &'a mut dyn Scored,
    /// The best actions by the model's estimates, best first. There are at least as many as the slate has slots.
    pub shortlist: &'a [Rated],
    /// The first of those, which are the greedy slate.
    pub top: Vec<Candidate>,
    /// The items whose turn it is for a trial. None is in the shortlist.
    pub on_trial: &'a [Rated],
    pub link: Link,
    /// By the search's scores.
    pub gaps: Gaps,
    pub slate: Slate,
    /// `None` without rules. Only the draw reads it.
    pub admits: Option<Admits<'a>>,
    pub schedule: Schedule,
    /// If not, a policy whose support is the whole catalog may leave it out. The draw is the same.
    pub with_support: bool,
}

/// How a policy would explore. The greedy slate keeps what is left.
#[derive(Default)]
pub(crate) struct Masses {
    pub shape: Shape,
    pub spanner: Vec<u32>,
    /// Whether the spanner may fall short of C.
    pub is_relaxed: bool,
}

#[derive(Default)]
pub(crate) enum Shape {
    #[default]
    None,
    /// The probability with which one slot explores each of these actions.
    Each(Vec<(u32, f64)>),
    /// A slot explores with probability ε, uniformly among these actions, or all that are eligible.
    Uniform { among: Option<Vec<u32>>, epsilon: f64 },
    /// Each of the K eligible actions has `1 / (K + γ gap)`.
    InverseGaps { gamma: f64 },
}

impl Masses {
    fn new(shape: Shape) -> Self {
        Self { shape, ..Self::default() }
    }

    fn each(masses: Vec<(u32, f64)>) -> Self {
        Self::new(Shape::Each(masses))
    }

    fn of_spanner(self, spanner: &[Candidate]) -> Self {
        Self { spanner: spanner.iter().map(|member| member.index).collect(), ..self }
    }
}

/// The number that a user may give in place of the schedule's.
pub(crate) enum Parameter<'a> {
    Gamma(&'a mut Option<f64>),
    Epsilon(&'a mut Option<f64>),
    None,
}

pub(crate) trait Explore {
    /// `random` is for picking a spanner.
    fn masses(&self, choice: &mut Choice, random: &mut Random) -> Result<Masses>;

    fn parameter(&mut self) -> Parameter<'_> {
        Parameter::None
    }

    /// The spanners that a catalog must prepare for it.
    fn need(&self) -> Option<Need> {
        None
    }

    /// Whether it must be able to count through the actions.
    fn needs_list(&self) -> bool {
        self.need().is_none()
    }
}
