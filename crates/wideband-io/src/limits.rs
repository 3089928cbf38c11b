//! What the readers refuse. Each limit lies well above real use.

/// Numbers in one embedding or context, and columns in one table.
pub const DIMENSION: usize = 1 << 16;
/// Numbers in one file that is held in memory.
pub const NUMBERS: usize = 1 << 32;
/// Numbers in the action matrix of one event.
pub const EVENT_NUMBERS: usize = 1 << 26;
/// Bytes in one line, or in one quoted row that spans lines.
pub const LINE_BYTES: usize = 64 << 20;
/// Values in one line.
pub const LINE_VALUES: usize = 1 << 22;
/// Empty lines in a row.
pub const EMPTY_LINES: u64 = 1 << 21;
/// Bytes that compressed data may always expand to.
pub const FREE_EXPANSION: u64 = 256 << 20;
/// How many times its own size compressed data may expand to, beyond [`FREE_EXPANSION`].
pub const EXPANSION: u64 = 500;
/// Bytes of a Parquet or .npz file that is piped or gzipped, and so must be held in memory.
pub const BUFFERED_BYTES: u64 = 1 << 30;
/// Categories in one column of a catalog.
pub const CATEGORIES: usize = 4096;

pub(crate) fn check_expansion(compressed: u64, expanded: u64) -> Result<(), String> {
    crate::error::require!(
        expanded <= FREE_EXPANSION.max(compressed.saturating_mul(EXPANSION)),
        "the data expands past the limit of {EXPANSION} times its size; if it is sound, save it uncompressed"
    );
    Ok(())
}

pub(crate) fn check_dimension(length: usize) -> Result<(), String> {
    crate::error::require!(length <= DIMENSION, "rows of {length} numbers pass the limit of {DIMENSION}");
    Ok(())
}
