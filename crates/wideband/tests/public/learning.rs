use crate::world::*;
use wideband::{
    Actions, Bandit, Catalog, Decision, Loss, Matrix, ModelKind, Prior, Recipe, Request, Space, SpannerIgw,
};

#[test]
fn every_policy_recipe_and_network_learns() {
    let (catalog, contexts) = (catalog(300), unit_rows(4000, DIM, 2));
    for policy in policies().filter(|policy| policy.name() != "greedy") {
        for (recipe, model) in [Recipe::Auto, Recipe::Paper]
            .into_iter()
            .flat_map(|recipe| [(recipe, ModelKind::Bilinear), (recipe, ModelKind::Deep)])
        {
            let mut bandit = Bandit::builder(&catalog, DIM).policy(policy).recipe(recipe).model(model).build().unwrap();
            let reward = late_reward(&play(&mut bandit, contexts.iter(), alignment));
            assert!(reward > 0.75, "{} {recipe:?} {model:?}: {reward}", policy.name());
        }
    }
}

#[test]
fn square_loss_learns() {
    let mut bandit = Bandit::builder(catalog(300), DIM).recipe(Recipe::Paper).loss(Loss::Square).build().unwrap();
    assert!(late_reward(&play(&mut bandit, unit_rows(6000, DIM, 2).iter(), alignment)) > 0.85);
}

#[test]
fn the_deep_model_beats_the_bilinear_one_where_reward_is_not_linear_in_the_context() {
    let (catalog, contexts) = (catalog(100), unit_rows(30_000, 12, 3));
    // The best action depends on which of two numbers is larger in magnitude, whatever their signs.
    let reward = |decision: &Decision| {
        let side = (decision.context[0].abs() - decision.context[1].abs()).signum();
        f64::from(0.5 + 0.5 * side * shown(decision)[0])
    };
    for recipe in [Recipe::Auto, Recipe::Paper] {
        let [bilinear, deep] = [ModelKind::Bilinear, ModelKind::Deep].map(|model| {
            mean_over_seeds(|seed| {
                let mut bandit = Bandit::builder(&catalog, 12).recipe(recipe).model(model).seed(seed).build().unwrap();
                late_reward(&play(&mut bandit, contexts.iter(), reward))
            })
        });
        assert!(deep > bilinear + 0.05, "{recipe:?}: deep {deep}, bilinear {bilinear}");
    }
}

#[test]
fn the_linear_bandit_learns_from_a_fresh_matrix_each_round() {
    let mut bandit = Bandit::builder(Actions::per_request(DIM), 0).model(ModelKind::Linear).build().unwrap();
    let requests = (0..3000).map(|round| Request::new(&[]).candidates(unit_rows(40, DIM, round)));
    let decisions = play(&mut bandit, requests, |decision| f64::from(0.5 + 0.5 * shown(decision)[2]));
    assert!(late_reward(&decisions) > 0.85);
}

#[test]
fn one_hot_embeddings_make_a_finite_action_bandit() {
    let one_hot = Matrix::new((0..25).map(|at| f32::from(at % 6 == 0)).collect(), 5).unwrap();
    let mut bandit = Bandit::new(Catalog::new(one_hot).unwrap(), DIM).unwrap();
    let is_largest = |decision: &Decision| {
        f64::from(decision.context.iter().all(|&value| value <= dot(shown(decision), &decision.context)))
    };
    assert!(late_reward(&play(&mut bandit, unit_rows(5000, DIM, 4).iter(), is_largest)) > 0.7);
}

#[test]
fn the_default_model_learns_on_a_ball() {
    let mut bandit = Bandit::new(Space::ball(DIM, 1.0).unwrap(), DIM).unwrap();
    assert!(late_reward(&play(&mut bandit, unit_rows(6000, DIM, 5).iter(), alignment)) > 0.8);
}

#[test]
fn a_learned_bias_finds_the_action_that_embeddings_cannot_explain() {
    let line = Catalog::new(Matrix::new(vec![-1.0, 0.0, 1.0], 1).unwrap()).unwrap();
    let builder =
        Bandit::builder(line, 1).recipe(Recipe::Paper).policy(wideband::EpsilonGreedy::new(0.1)).action_bias(true);
    let middle = |decision: &Decision| f64::from(decision.action().as_int() == Some(1));
    assert!(late_reward(&play(&mut builder.build().unwrap(), [&[1.0]; 2000], middle)) > 0.85);
}

#[test]
fn a_prior_sets_the_first_ranking() {
    let (catalog, contexts) = (catalog(300), unit_rows(20, DIM, 6));
    for recipe in [Recipe::Auto, Recipe::Paper] {
        let bandit = Bandit::builder(&catalog, DIM).recipe(recipe).prior(Prior::Identity).build().unwrap();
        for context in contexts.iter() {
            let decision = bandit.decide(Request::new(context).explore_slots(0)).unwrap();
            assert_eq!(decision.action().as_int(), Some(catalog.top_k(context, 1).unwrap().0[0] as i64), "{recipe:?}");
        }
    }
}

#[test]
fn a_given_gamma_acts_on_gaps_in_the_units_of_the_rewards() {
    let (catalog, contexts) = (catalog(300), unit_rows(200, DIM, 7));
    let [narrow, wide] = [1.0, 64.0].map(|width| {
        let builder = Bandit::builder(&catalog, DIM).recipe(Recipe::Paper).policy(SpannerIgw::new(6400.0 / width));
        let decisions = play(&mut builder.reward_range(0.0, width).build().unwrap(), contexts.iter(), |decision| {
            width * alignment(decision)
        });
        decisions.into_iter().map(|decision| decision.probabilities).collect::<Vec<_>>()
    });
    assert_eq!(narrow, wide);
}

#[test]
fn a_longer_horizon_explores_less() {
    let (catalog, contexts) = (catalog(300), unit_rows(1000, DIM, 7));
    for policy in policies().filter(|policy| policy.name() != "greedy") {
        let [short, long] = [10_000, 1 << 36].map(|horizon| {
            let mut bandit =
                Bandit::builder(&catalog, DIM).recipe(Recipe::Paper).policy(policy).horizon(horizon).build().unwrap();
            play(&mut bandit, contexts.iter(), alignment)[999].support_probabilities[0]
        });
        assert!(short < 0.6 && long > 0.8, "{}: {short}, {long}", policy.name());
    }
}
