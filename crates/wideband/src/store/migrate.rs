//! From the format versions 1 and 2 to the present one.
//!
//! Both kept what was learned of an item under rows: the first with its id, and the first with its embedding. Those
//! numbers become its keys. The paper's recipe, the linear model and a user's own go on bit for bit, and so does the
//! default recipe of version 2. That of version 1 keeps its weights, memory and counts, and drops its bonus.

use super::form::Form;
use super::{v1, v2, v3};
use crate::Settings;
use crate::bandit::{items::Items, keys::Keys};
use crate::history::Histories;
use crate::item::ItemKey;
use crate::model::auto::blend::{Blend, SATURATION, UNSATURATED};
use crate::model::auto::sources::{LAYOUT, item_bias, item_trend::Trend, prior::Prior, slot::SlotEffects};
use crate::model::auto::{Auto, KeptReward, Running, effect::Effect, rewards::Rewards};
use crate::model::labels::{ItemList, LabelBiases};
use crate::model::paper::{ActionBias, Paper};
use crate::policy::Exploration;
use crate::recent::Recent;
use crate::schema::{Schema, Spelling};
use crate::space::live::LiveCatalog;
use std::sync::Arc;

/// Version 1 took an item's factor on the odds to be gamma distributed, with a prior worth this many successes.
const PRIOR_COUNT: f64 = 2.0;

fn keys(catalog: Option<&LiveCatalog>, separate_copies: bool) -> Keys {
    let Some(LiveCatalog { table, .. }) = catalog else { return Keys::new(0, separate_copies) };
    let mut keys = Keys::new(table.rows(), separate_copies);
    for row in table.base_rows() as u32..table.rows() as u32 {
        let own = table.first_row(row);
        keys.place(table, row, ItemKey { own, shared: if separate_copies { own } else { table.leader(row) } });
    }
    keys
}

pub(super) fn from_v2(old: v2::State, catalog: Option<&LiveCatalog>) -> v3::State {
    let v2::State {
        settings,
        dim,
        context_dim,
        feature_hash,
        has_embeddings,
        decisions,
        updates,
        annotation,
        actions,
        ..
    } = old;
    let (keys, mut exploration) = (keys(catalog, settings.separate_copies), Exploration::default());
    let (learner, has_prior) = match old.learner {
        v2::Learner::Auto(old) => {
            let is_present =
                |key: &&ItemKey| catalog.is_some_and(|catalog| keys.row(&catalog.table, key.own).is_some());
            old.items.newcomers.iter().filter(is_present).for_each(|&key| exploration.trials.start(key));
            let has_prior = !old.prior.0.is_empty();
            (v3::Learner::Auto(Box::new(auto_of_v2(*old))), has_prior)
        }
        v2::Learner::Paper(paper) => {
            let has_prior = !paper.network.prior.is_empty();
            (v3::Learner::Paper(paper), has_prior)
        }
        v2::Learner::Newton(newton, tally) => (v3::Learner::Newton(newton, tally), false),
        v2::Learner::Custom(tally) => (v3::Learner::Custom(tally), false),
    };
    // A model that was trained on names which it hashed into the prior's numbers must go on doing so.
    let schema: Schema = old.schema.restore();
    let was_hashed = schema.spelling() == Spelling::Original || schema.has_names() && schema.columns() == 0;
    v3::State {
        histories: Histories::new(settings.max_users, settings.max_interactions),
        settings,
        dim,
        context_dim,
        feature_hash,
        schema: Form::of(&schema),
        guards_prior: has_prior && !was_hashed,
        leads: Default::default(),
        has_embeddings,
        decisions,
        updates,
        learned: Default::default(),
        annotation,
        learner,
        actions,
        keys,
        exploration,
        embedding_model: None,
        remote: None,
    }
}

fn auto_of_v2(old: v2::Auto) -> Auto {
    let (prior, v2::Running { rounds, information, linear, bilinear_weight, offset_prior }) =
        (Prior::new(&old.prior.0, old.basis.dim()), old.running);
    let mut auto = Auto::of_parts(old.link, old.encoder, old.basis, old.bilinear, prior, old.rewards);
    let mut blend = Blend::new(v2::WEIGHTS.map(str::to_owned).into_iter().zip(old.blend.hyperpriors).collect());
    (blend.weights, blend.covariance) = (old.blend.weights.to_vec(), old.blend.covariance.concat());
    (blend.for_offsets, blend.recent_error) = (blend.weights.clone(), old.blend.recent_error);
    auto.blend = blend.arranged(auto.blend.named.to_vec());
    let for_offsets = [offset_prior.mean, offset_prior.variance.ln(), offset_prior.exposure];
    auto.blend.for_offsets[LAYOUT.item_bias].copy_from_slice(&for_offsets);
    (auto.running, auto.counted, auto.waiting) =
        (Running { rounds, information, linear, ..Running::default() }, old.counted, old.waiting);

    let (sources, v2::ItemEffects { keys, numbers, tastes }) = (&mut auto.sources, old.items.effects);
    (sources.bilinear.rounds, sources.bilinear.earlier_weight) = (rounds, bilinear_weight);
    (sources.memory.cells, sources.labels, sources.slot.effects) =
        (old.memory, old.label_biases, SlotEffects(old.slots));
    (sources.user.users, sources.user.spread) = (old.users, old.taste_spread);
    for (key, numbers) in keys.0.into_iter().zip(numbers.0) {
        let effect = |at: usize| Effect { evidence: numbers[at], information: numbers[at + 1] };
        sources.item_bias.effects.set(key as usize, effect(0));
        sources.item_trend.trends.set(key as usize, Trend { effect: effect(2), seen_at: numbers[4] });
    }
    sources.item_taste.count = tastes.len();
    sources.item_taste.tastes = tastes.into_iter().map(|(key, taste)| (key as usize, Some(Arc::new(taste)))).collect();
    auto
}

pub(super) fn from_v1(old: v1::State, catalog: Option<&LiveCatalog>) -> v3::State {
    let v1::State { settings, dim, context_dim, feature_hash, decisions, updates, annotation, learner, actions } = old;
    let (actions, biases) = match actions {
        v1::Actions::Catalog(biases) => (v2::Actions::Catalog { offset_peaks: biases.peaks.clone() }, biases),
        v1::Actions::Argmax { builtin, spanner } => (v2::Actions::Argmax { builtin, spanner }, v1::Biases::default()),
        v1::Actions::PerRequest => (v2::Actions::PerRequest, v1::Biases::default()),
    };
    let keys = keys(catalog, false);
    let histories = Histories::default();
    let items = catalog.map(|catalog| Items { catalog, keys: &keys, histories: &histories });
    let learner = match learner {
        v1::Learner::Auto(old) => v3::Learner::Auto(Box::new(auto_of_v1(*old, &biases, items, &settings))),
        v1::Learner::Paper(old) => v3::Learner::Paper(Box::new(Form::of(&paper(*old, &biases, items)))),
        v1::Learner::Newton(newton, tally) => v3::Learner::Newton(newton, tally),
        v1::Learner::Custom((tally,)) => v3::Learner::Custom(tally),
    };
    v3::State {
        leads: Default::default(),
        histories: Histories::new(settings.max_users, settings.max_interactions),
        settings,
        dim,
        context_dim,
        feature_hash,
        schema: Form::of(&Schema::new(Spelling::Original)),
        guards_prior: false,
        has_embeddings: true,
        decisions,
        updates,
        learned: Default::default(),
        annotation,
        learner,
        actions,
        keys,
        exploration: Exploration::default(),
        embedding_model: None,
        remote: None,
    }
}

fn label_biases(biases: &v1::Biases, items: Option<Items>, scale: f32) -> LabelBiases {
    let of_row = |row: u32| biases.frozen.0.get(row as usize).unwrap_or(&biases.newcomer) / scale;
    let items = items.filter(|_| !biases.frozen.0.is_empty());
    items.map(|items| LabelBiases::new(&items, biases.newcomer / scale, of_row)).unwrap_or_default()
}

fn paper(old: v1::Paper, biases: &v1::Biases, items: Option<Items>) -> Paper {
    let v1::Paper { network, adam, link, learning_rate, action_bias, contexts, embeddings, targets } = old;
    Paper {
        network,
        adam,
        link,
        learning_rate,
        action_bias,
        label_biases: label_biases(biases, items, 1.0),
        action_biases: biases
            .notes
            .0
            .iter()
            .map(|&[bias, squares, ..]| ActionBias { bias, squares })
            .enumerate()
            .collect(),
        contexts,
        embeddings,
        targets,
    }
}

fn auto_of_v1(old: v1::Auto, biases: &v1::Biases, items: Option<Items>, settings: &Settings) -> Auto {
    let (prior, (low, high)) = (Prior::new(&old.prior.0, old.basis.dim()), settings.reward_range);
    let rewards = rewards(&old.rewards, settings.reward_range, old.labelled > 0);
    let mut auto = Auto::of_parts(old.link, old.encoder, old.basis, old.bilinear, prior, rewards);
    let named = |name: &&str| auto.blend.named.iter().find(|(own, _)| own == name).cloned();
    let mut blend = Blend::new(v2::WEIGHTS[..old.blend.weights.len()].iter().filter_map(named).collect());
    (blend.weights, blend.covariance) = (old.blend.weights.to_vec(), old.blend.covariance.concat());
    auto.blend = blend.arranged(auto.blend.named.to_vec());
    auto.blend.set(SATURATION, UNSATURATED, 1.0);
    auto.blend.set(LAYOUT.item_bias.start + item_bias::MEAN, 0.0, 0.1);
    auto.blend.set(LAYOUT.item_bias.start + item_bias::VARIANCE, -PRIOR_COUNT.ln(), 0.1);
    auto.blend.for_offsets = auto.blend.weights.clone();
    auto.running.rounds = old.rewards.rounds as u64 + old.labelled as u64;
    auto.sources.labels = label_biases(biases, items, auto.scale() as f32);

    let sources = &mut auto.sources;
    (sources.bilinear.rounds, sources.bilinear.earlier_weight) =
        (auto.running.rounds, auto.blend.weights[LAYOUT.bilinear.start]);
    sources.user.users.0 = Recent::new(settings.max_users);
    for (key, notes) in biases.notes.0.iter().enumerate().filter(|(_, notes)| notes[1..] != [0.0; 3]) {
        let [_, successes, expected, labels] = notes.map(f64::from);
        let (prior, information) = (PRIOR_COUNT + labels, successes.max(expected.min(1.0)) + labels);
        let bias = ((successes + prior) / (expected + prior)).ln();
        sources.item_bias.effects.set(key, Effect::with_mean(bias, information, 1.0 / PRIOR_COUNT));
    }
    sources.memory.cells = old.memory;
    sources.memory.cells.renumber(|row| items.map(|items| items.key(row).own));
    let kept = |(context, embedding, share): (Vec<f32>, Vec<f32>, f64)| KeptReward {
        earlier: None,
        context,
        user: None,
        embedding,
        slot: 0,
        reward: low + share * (high - low),
        weight: 1.0,
    };
    (auto.counted, auto.waiting) = (old.counted, old.waiting.map(|waiting| waiting.into_iter().map(kept).collect()));
    auto
}

fn rewards(old: &v1::Rewards, (low, high): (f64, f64), has_labels: bool) -> Rewards {
    let have_varied = old.most - old.least > 1e-30;
    let scale = if have_varied { (low + old.least * (high - low), low + old.most * (high - low)) } else { (low, high) };
    Rewards {
        has_scale: have_varied || has_labels,
        // The scale counts as settled, so that the next few rewards do not replace it.
        unusual_seen: if have_varied { Rewards::SETTLED } else { 0 },
        count: old.rounds,
        mean: old.mean,
        spread: old.mean - old.mean_square,
        squared_error: old.squared_error,
        ..Rewards::new(scale)
    }
}
