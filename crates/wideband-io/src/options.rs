use serde::Serialize;

/// Settles what a file leaves open. The default works everything out from the file.
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// The length of the vector that named or sparse features are hashed to, and that other contexts must have.
    pub context_dim: Option<usize>,
}

/// How a file was understood.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Description {
    /// The format, such as `npy` or `csv`.
    pub format: String,
    /// What was found and how it is used, one fact each, for `inspect`.
    pub notes: Vec<String>,
    /// Choices that the user may not expect. Every command prints these.
    pub warnings: Vec<String>,
}
