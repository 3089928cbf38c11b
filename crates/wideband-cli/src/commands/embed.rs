use crate::failure::in_file;
use crate::output::{check_writable, print, warn};
use crate::reading::{LogFlags, ReadFlags, warn_about};
use serde_json::json;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use wideband::{Action, Error, Matrix, Result, embed};
use wideband_io::{read_embeddings, read_interactions, read_labels, write_npy};

const ITEM_KEYS: [&str; 2] = ["id", "embedding"];

#[derive(clap::Subcommand)]
pub enum Method {
    /// Reduce vectors to their top singular directions, with the longest of length 1
    Svd {
        /// One vector per action
        vectors: PathBuf,
        /// Also write the directions as .npy: the --prior for contexts in the vectors' space
        #[arg(long, value_name = "FILE")]
        prior_out: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
        #[command(flatten)]
        read: Box<ReadFlags>,
    },
    /// Make item and user vectors from a table of who liked what, for --prior identity
    Interactions {
        /// A table with a column of users, one of items, and perhaps one of clicks or ratings; - is standard input
        log: PathBuf,
        /// The folder for items.jsonl and users.jsonl
        #[arg(short, long, value_name = "DIR")]
        out: PathBuf,
        /// The length of a vector
        #[arg(long, default_value_t = 32)]
        dim: usize,
        /// The least click or rating that is a like [default: any above 0]
        #[arg(long, allow_negative_numbers = true, value_name = "R")]
        min_reward: Option<f64>,
        /// Fixes the random sketch
        #[arg(long, value_name = "S", default_value_t = 0)]
        seed: u64,
        #[command(flatten)]
        read: Box<LogFlags>,
    },
    /// Embed labels by Hellinger PCA of how they occur together
    Hellinger {
        /// A file with each example's labels on a line, or a task
        labels: PathBuf,
        /// Use only the first N examples
        #[arg(long, value_name = "N")]
        supervised_rounds: Option<usize>,
        /// Fixes the random sketch
        #[arg(long, value_name = "S", default_value_t = 0)]
        seed: u64,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(clap::Args)]
pub struct Output {
    /// The length of an embedding
    #[arg(long, default_value_t = 50)]
    dim: usize,
    /// Where to write them: .npy, or .jsonl, which keeps ids
    #[arg(short, long, value_name = "FILE")]
    out: PathBuf,
}

impl Output {
    fn keeps_ids(&self) -> Result<bool> {
        check_writable(&self.out)?;
        match self.out.extension().and_then(|extension| extension.to_str()) {
            Some("npy") => Ok(false),
            Some("jsonl") => Ok(true),
            _ => Err(Error::Invalid(format!("{}: the name must end in .npy or .jsonl", self.out.display()))),
        }
    }

    fn write(&self, embeddings: &Matrix, ids: Option<&[Action]>, json: bool) -> Result<()> {
        if self.keeps_ids()? {
            write_jsonl(&self.out, ITEM_KEYS, embeddings, ids)
        } else {
            write_npy(&self.out, embeddings)
        }?;
        let result = json!({"actions": embeddings.rows(), "dim": self.dim, "out": self.out.to_string_lossy()});
        print(json, &result, || {
            format!("Wrote {} embeddings of {} numbers to {}.", embeddings.rows(), self.dim, self.out.display())
        })
    }
}

pub fn run(method: Method, json: bool) -> Result<()> {
    match method {
        Method::Svd { vectors, prior_out, output, read } => {
            let keeps_ids = output.keeps_ids()?;
            prior_out.as_deref().map_or(Ok(()), check_writable)?;
            let input = read_embeddings(&vectors, &read.options())?;
            warn_about(&input.description);
            warn(
                (input.ids.is_some() && !keeps_ids)
                    .then_some(".npy has no place for the ids; write .jsonl to keep them"),
            );
            let embed::Svd { embeddings, directions, .. } =
                embed::svd(&input.matrix, output.dim).map_err(in_file(&vectors))?;
            prior_out.map_or(Ok(()), |path| write_npy(&path, &directions))?;
            output.write(&embeddings, input.ids.as_deref(), json)
        }
        Method::Interactions { log, out, dim, min_reward, seed, read } => {
            if out.exists() && !out.is_dir() {
                return Err(Error::Invalid(format!("{} is a file, but --out names a folder", out.display())));
            }
            let table = read_interactions(&log, &read.options(), min_reward)?;
            warn_about(&table.description);
            let (item_vectors, user_vectors) = table.embed(dim, seed).map_err(in_file(&log))?;
            std::fs::create_dir_all(&out).map_err(|error| Error::io(&out, error))?;
            let (items, users) = (out.join("items.jsonl"), out.join("users.jsonl"));
            write_jsonl(&items, ITEM_KEYS, &item_vectors, Some(&table.items))?;
            write_jsonl(&users, ["user_id", "context"], &user_vectors, Some(&table.users))?;
            let (item_count, user_count, likes) = (table.items.len(), table.users.len(), table.pairs.len());
            let result = json!({"actions": item_count, "users": user_count, "likes": likes, "dim": dim, "out": out.to_string_lossy()});
            print(json, &result, || {
                let (items, users) = (items.display(), users.display());
                format!("From {likes} likes, wrote {item_count} items to {items} and {user_count} users to {users}.")
            })
        }
        Method::Hellinger { labels: path, supervised_rounds, seed, output } => {
            let (keeps_ids, labels) = (output.keeps_ids()?, read_labels(&path)?);
            let used = &labels[..supervised_rounds.unwrap_or(usize::MAX).min(labels.len())];
            let catalog = embed::hellinger(used, output.dim, seed).map_err(in_file(&path))?;
            let rows = labels.iter().flatten().max().map_or(0, |&label| label as usize + 1);
            if keeps_ids || rows == catalog.len() {
                return output.write(catalog.embeddings(), catalog.ids(), json);
            }
            warn([format!(
                "{} labels never occur and get rows of zeros; write .jsonl to leave them out",
                rows - catalog.len()
            )]);
            output.write(&by_label(catalog.embeddings(), catalog.ids().unwrap_or_default(), rows)?, None, json)
        }
    }
}

/// Puts each embedding in the row that its label names.
fn by_label(embeddings: &Matrix, labels: &[Action], rows: usize) -> Result<Matrix> {
    const MAX_NUMBERS: usize = 1 << 32;
    let dim = embeddings.columns();
    if rows * dim > MAX_NUMBERS {
        return Err(Error::Invalid(format!(
            "the largest label is {}, too large to be a row number; write .jsonl",
            rows - 1
        )));
    }
    let mut values = vec![0.0; rows * dim];
    for (label, embedding) in labels.iter().filter_map(Action::as_int).zip(embeddings.iter()) {
        values[label as usize * dim..][..dim].copy_from_slice(embedding);
    }
    Matrix::new(values, dim)
}

/// `keys` are those of the id and of the vector.
fn write_jsonl(path: &Path, keys: [&str; 2], vectors: &Matrix, ids: Option<&[Action]>) -> Result<()> {
    let write = || -> std::io::Result<()> {
        let mut out = BufWriter::new(File::create(path)?);
        for (row, vector) in vectors.iter().enumerate() {
            let id = serde_json::to_string(&ids.map_or(Action::Int(row as i64), |ids| ids[row].clone()))?;
            writeln!(out, r#"{{"{}":{id},"{}":{}}}"#, keys[0], keys[1], serde_json::to_string(vector)?)?;
        }
        out.flush()
    };
    write().map_err(|error| Error::io(path, error))
}
