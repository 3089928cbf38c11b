//! What the readers refuse. Each limit lies well above real use.

/// Numbers in one embedding or context, and columns in one table.
pub const DIMENSION: usize = 1 << 16;
/// Numbers in one file that is held in memory.
pub const NUMBERS: usize = 1 << 32;
