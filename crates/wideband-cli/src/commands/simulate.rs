use crate::failure::in_file;
use crate::options::{BanditFlags, SlateFlags};
use crate::output::{Bar, check_writable, facts, figure, interval, print, warn, write_line};
use crate::plot::Chart;
use crate::reading::ReadFlags;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use wideband::simulate::{Report, Simulation, Task};
use wideband::{Catalog, Decision, Error, Result};
use wideband_io::{ReadOptions, read_task};

/// What `simulate` and `tune` both need to play a task.
#[derive(clap::Args)]
pub struct Play {
    /// A folder with actions.npy, contexts.npy and labels.txt, or a file in the Extreme Classification format
    task: PathBuf,
    /// Run this many seeds, starting at --seed
    #[arg(long, value_name = "N", default_value_t = 1)]
    seeds: u64,
    /// Stop after this many rounds, the supervised ones included
    #[arg(long, value_name = "N")]
    rounds: Option<usize>,
    /// Show the labels of the first N rounds, and leave them out of the score
    #[arg(long, value_name = "N", default_value_t = 0)]
    supervised_rounds: usize,
    /// Replace the embeddings by Hellinger PCA of the supervised rounds' labels, of this dimension
    #[arg(long, value_name = "DIM")]
    hellinger: Option<usize>,
    /// How many numbers named or sparse features are hashed to [default: 64 if named, 512 if sparse]
    #[arg(long, value_name = "M")]
    context_dim: Option<usize>,
    #[command(flatten)]
    slate: SlateFlags,
    #[command(flatten)]
    bandit: BanditFlags,
    #[command(flatten)]
    read: ReadFlags,
}

impl Play {
    pub fn prepare(&self, bar: &Bar) -> Result<(Simulation, Task)> {
        let mut simulation = Simulation::new(self.bandit.settings()?)
            .seeds(self.seeds)
            .rounds(self.rounds.unwrap_or(usize::MAX))
            .supervised_rounds(self.supervised_rounds)
            .k(self.slate.k)
            .explore_slots(self.slate.explore_slots)
            .supervised(self.bandit.is_skyline())
            .progress(bar.progress());
        if let Some(prior) = self.bandit.prior(&self.read.options())? {
            simulation = simulation.prior(prior);
        }
        if let Some(dim) = self.hellinger {
            simulation = simulation.hellinger(dim);
        }
        let files = read_task(&self.task, &ReadOptions { context_dim: self.context_dim, ..self.read.options() })?;
        warn(&files.warnings);
        let catalog = files.actions.map(Catalog::new).transpose().map_err(in_file(&self.task))?;
        let catalog = catalog.map(|catalog| catalog.progress(bar.progress()));
        Ok((simulation, Task::new(catalog, files.contexts, files.labels).map_err(in_file(&self.task))?))
    }
}

#[derive(clap::Args)]
pub struct Args {
    /// Write the decision records here, one seed after another
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,
    /// Write an SVG of reward over time here
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    play: Play,
}

/// Created at the first record, so that a run that is refused leaves an older log alone.
struct Log {
    path: PathBuf,
    file: Mutex<Option<BufWriter<File>>>,
}

impl Log {
    fn write(&self, decision: &Decision) -> Result<()> {
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        let file = match &mut *file {
            Some(file) => file,
            none => {
                none.insert(BufWriter::new(File::create(&self.path).map_err(|error| Error::io(&self.path, error))?))
            }
        };
        write_line(file, &self.path, decision)
    }

    fn flush(&self) -> Result<()> {
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        file.as_mut().map_or(Ok(()), Write::flush).map_err(|error| Error::io(&self.path, error))
    }
}

fn is_part_of(task: &Path, path: &Path) -> bool {
    let (Ok(task), Ok(file)) = (task.canonicalize(), path.canonicalize()) else { return false };
    let is_input =
        ["actions", "contexts", "labels"].iter().any(|stem| path.file_prefix().is_some_and(|own| own == *stem));
    file == task || is_input && file.parent() == Some(&task)
}

pub fn run(args: Args, json: bool) -> Result<()> {
    for path in args.log.iter().chain(&args.plot) {
        check_writable(path)?;
        if is_part_of(&args.play.task, path) {
            return Err(Error::Invalid(format!("cannot write {}: it is a file of the task", path.display())));
        }
    }
    let bar = Bar::default();
    let (mut simulation, task) = args.play.prepare(&bar)?;
    let log = args.log.map(|path| Arc::new(Log { path, file: Mutex::default() }));
    if let Some(log) = log.clone() {
        simulation = simulation.log(move |decision| log.write(decision));
    }
    let report = simulation.run(&task)?;
    drop(bar);
    log.map_or(Ok(()), |log| log.flush())?;
    if let Some(path) = &args.plot {
        plot(&report, &args.play.task, path)?;
    }
    print(json, &report, || {
        let seeds = format!(" (90% interval over {} seeds: {})", report.rewards.len(), interval(report.reward_ci));
        facts(&[
            ("reward", figure(report.reward) + if report.reward_ci.is_some() { &seeds } else { "" }),
            ("best constant", figure(report.best_constant)),
            ("rounds", report.rounds.to_string()),
            ("actions", report.actions.to_string()),
            ("seconds", format!("{:.1}", report.seconds)),
        ])
    })
}

fn plot(report: &Report, task: &Path, path: &Path) -> Result<()> {
    let earned = report.curve.iter().map(|&(round, reward)| (round as f64, reward)).collect();
    let constant = vec![(0.0, report.best_constant), (report.rounds as f64, report.best_constant)];
    Chart {
        title: &task.file_name().unwrap_or_default().to_string_lossy(),
        x_label: "round",
        y_label: "mean reward so far",
        logarithmic: false,
        lines: vec![("bandit".to_owned(), earned), ("best constant".to_owned(), constant)],
    }
    .write(path)
}
