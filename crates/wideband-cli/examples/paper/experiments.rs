//! The paper's protocol, cut to fit an hour on two cores: fewer trials and seeds than its 59 and 32.

use crate::Table;
use std::path::Path;
use wideband::simulate::{Report, Simulation, Task, tune};
use wideband::{Catalog, Error, Matrix, ModelKind, Recipe, Result, Settings};
use wideband_cli::output::{figure, interval};
use wideband_cli::plot::Chart;
use wideband_io::{ReadOptions, read_task};

/// Appends `copies` of the last action.
fn load(data: &Path, name: &str, copies: usize) -> Result<Task> {
    let files = read_task(data.join(name), &ReadOptions::default())?;
    let actions = files.actions.ok_or_else(|| Error::Invalid(format!("{name} has no embeddings")))?;
    let rows: Vec<&[f32]> =
        actions.iter().chain(std::iter::repeat_n(actions.row(actions.rows() - 1), copies)).collect();
    Task::new(Catalog::new(Matrix::from_rows(&rows)?)?, files.contexts, files.labels)
}

/// The best of `trials` random settings of the paper's recipe. Tuning has its own seeds.
fn tuned(policy: &str, model: ModelKind, simulation: &Simulation, task: &Task, trials: usize) -> Result<Settings> {
    let mut settings = Settings::default();
    (settings.policy, settings.model, settings.recipe) = (policy.parse()?, model, Recipe::Paper);
    let best = tune(&simulation.clone().settings(settings), task, trials)?.swap_remove(0).settings;
    eprintln!("{policy}, {}: {:?}, learning rate {:?}", model.name(), best.policy, best.learning_rate);
    Ok(best)
}

fn cell(report: &Report) -> String {
    format!("{} ({})", figure(report.reward), interval(report.reward_ci))
}

fn curve(name: &str, report: &Report) -> (String, Vec<(f64, f64)>) {
    (name.to_owned(), report.curve.iter().map(|&(round, reward)| (round as f64, reward)).collect())
}

fn plot(title: &str, lines: Vec<(String, Vec<(f64, f64)>)>, path: &Path) -> Result<()> {
    Chart { title, x_label: "round", y_label: "mean reward so far", logarithmic: false, lines }.write(path)
}

/// Four policies by two models, from a cold start.
pub fn policies(data: &Path, out: &Path) -> Result<Table> {
    const ROUNDS: usize = 100_000;
    const NAMES: [&str; 5] = ["epsilon-greedy", "spanner-greedy", "squarecb", "spanner-igw", "supervised"];
    let task = load(data, "cloze-311", 0)?;
    let mut table: Table =
        ["policy"].iter().chain(&NAMES).chain(&["best constant"]).map(|&name| vec![name.to_owned()]).collect();
    for (model, trials) in [(ModelKind::Bilinear, 30), (ModelKind::Deep, 12)] {
        let (mut lines, mut constant) = (Vec::new(), 0.0);
        table[0].push(model.name().to_owned());
        for (name, row) in NAMES.into_iter().zip(&mut table[1..]) {
            let skyline = name == "supervised";
            let simulation = Simulation::default().rounds(ROUNDS).supervised(skyline);
            let (policy, trials, seeds) = if skyline { ("greedy", 6, 2) } else { (name, trials, 8) };
            let settings = tuned(policy, model, &simulation, &task, trials)?;
            let report = simulation.settings(settings).seeds(seeds).run(&task)?;
            row.push(cell(&report));
            lines.push(curve(name, &report));
            constant = report.best_constant;
        }
        table[NAMES.len() + 1].push(figure(constant));
        lines.push(("best constant".to_owned(), vec![(0.0, constant), (ROUNDS as f64, constant)]));
        plot(
            &format!("cloze-311, {} model", model.name()),
            lines,
            &out.join(format!("policies-{}.svg", model.name())),
        )?;
    }
    Ok(table)
}

/// Each policy keeps the settings that were best without copies.
pub fn duplicates(data: &Path, out: &Path) -> Result<Table> {
    const COPIES: [usize; 4] = [0, 16, 256, 1024];
    let tasks = COPIES.iter().map(|&copies| load(data, "hypernym-311", copies)).collect::<Result<Vec<_>>>()?;
    let mut table: Table = std::iter::once("copies".to_owned())
        .chain(COPIES.map(|copies| copies.to_string()))
        .map(|name| vec![name])
        .collect();
    let mut lines = Vec::new();
    for name in ["spanner-igw", "squarecb"] {
        let settings = tuned(name, ModelKind::Bilinear, &Simulation::default().seeds(2), &tasks[0], 59)?;
        let reports = tasks
            .iter()
            .map(|task| Simulation::new(settings.clone()).seeds(32).run(task))
            .collect::<Result<Vec<_>>>()?;
        table
            .iter_mut()
            .zip(std::iter::once(name.to_owned()).chain(reports.iter().map(cell)))
            .for_each(|(row, cell)| row.push(cell));
        lines.push((
            name.to_owned(),
            COPIES.iter().zip(&reports).map(|(&copies, report)| (copies as f64, report.reward)).collect(),
        ));
    }
    Chart {
        title: "hypernym-311",
        x_label: "copies of the last action",
        y_label: "mean reward",
        logarithmic: false,
        lines,
    }
    .write(&out.join("duplicates.svg"))?;
    Ok(table)
}

/// SpannerGreedy with the deep model and Hellinger embeddings, after a supervised start.
pub fn slates(data: &Path, out: &Path) -> Result<Table> {
    let (task, mut lines) = (load(data, "depends", 0)?, Vec::new());
    let mut table = vec![["slate", "reward", "best constant"].map(String::from).to_vec()];
    for (name, k, explore_slots) in [("k = 1", 1, 1), ("k = 5, r = 3", 5, 3)] {
        let simulation = Simulation::default().supervised_rounds(5000).hellinger(200).k(k).explore_slots(explore_slots);
        let settings = tuned("spanner-greedy", ModelKind::Deep, &simulation.clone().rounds(20_000), &task, 12)?;
        let report = simulation.settings(settings).seeds(4).run(&task)?;
        table.push(vec![name.to_owned(), cell(&report), figure(report.best_constant)]);
        lines.push(curve(name, &report));
    }
    plot("depends, SpannerGreedy", lines, &out.join("slates.svg"))?;
    Ok(table)
}
