use crate::world::*;
use wideband::{Action, ActionSpace, Actions, Bandit, Error, Loader, Model, ModelKind, Request, Result};

/// Stochastic gradient descent on `g = W x`, which fails on a context that starts with 9.
#[derive(Default)]
struct Descent([[f32; DIM]; DIM]);

impl Model for Descent {
    fn predict(&self, context: &[f32]) -> Result<Vec<f32>> {
        if context[0] == 9.0 {
            return Err(Error::Callback(Box::new(std::fmt::Error)));
        }
        Ok(self.0.iter().map(|row| dot(row, context)).collect())
    }

    fn learn(&mut self, context: &[f32], embedding: &[f32], reward: f64) -> Result<()> {
        let error = reward as f32 - dot(&self.predict(context)?, embedding);
        for (row, value) in self.0.iter_mut().zip(embedding) {
            row.iter_mut().zip(context).for_each(|(weight, input)| *weight += 0.5 * error * value * input);
        }
        Ok(())
    }
}

/// Picks one number of the context, whose embedding is that number in its own column.
struct Coordinates;

impl ActionSpace for Coordinates {
    fn dim(&self) -> usize {
        DIM
    }

    fn argmax(&self, theta: &[f64], context: &[f32]) -> Result<Action> {
        let value = |axis: &usize| theta[*axis] * f64::from(context[*axis]);
        Ok(Action::Int((0..DIM).max_by(|left, right| value(left).total_cmp(&value(right))).unwrap() as i64))
    }

    fn embedding(&self, action: &Action, context: &[f32]) -> Result<Vec<f32>> {
        Ok((0..DIM).map(|axis| if action.as_int() == Some(axis as i64) { context[axis] } else { 0.0 }).collect())
    }
}

#[test]
fn an_own_model_learns_in_the_units_of_the_rewards_and_its_errors_come_through() {
    let mut bandit = Bandit::builder(catalog(200), DIM)
        .custom_model(Descent::default())
        .reward_range(-100.0, 100.0)
        .build()
        .unwrap();
    assert!(matches!(bandit.decide(&[9.0; DIM]), Err(Error::Callback(error)) if error.is::<std::fmt::Error>()));
    let decisions = play(&mut bandit, unit_rows(4000, DIM, 2).iter(), |decision| 200.0 * alignment(decision) - 100.0);
    assert!(late_reward(&decisions) > 75.0);
    let saved = bandit.to_bytes().unwrap();
    assert_refused(Loader::new().load_bytes(&saved), "your own model");
    assert_eq!(Loader::new().custom_model(Descent::default()).load_bytes(&saved).unwrap().decisions(), 4000);
}

#[test]
fn an_own_space_is_given_the_context() {
    let mut bandit = Bandit::builder(Actions::custom(Coordinates), DIM).model(ModelKind::Linear).build().unwrap();
    let decisions = play(&mut bandit, unit_rows(3000, DIM, 2).iter(), |decision| {
        f64::from(0.5 + 0.5 * shown(decision).iter().sum::<f32>())
    });
    assert!(late_reward(&decisions) > 0.72);
    assert_refused(bandit.decide(Request::new(&[1.0; DIM]).k(2)), "no top_k");
    let saved = bandit.to_bytes().unwrap();
    assert_refused(Loader::new().load_bytes(&saved), "your own action space");
    let loaded = Loader::new().custom_space(Coordinates).load_bytes(&saved).unwrap();
    assert_eq!(loaded.decide(&[0.3; DIM]).unwrap(), bandit.decide(&[0.3; DIM]).unwrap());
}
