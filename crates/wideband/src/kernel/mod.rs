//! The inner loops, in one version per instruction set, chosen at run time.
//!
//! Versions may differ in the bounds that they screen with, never in an answer: what survives is scored by
//! [`dense`], which rounds alike everywhere.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
pub(crate) mod dense;
pub(crate) mod dots;
pub(crate) mod hamming;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;

use crate::error::{Result, invalid};
use std::sync::OnceLock;

/// Rows in a block of codes. A block holds four columns of all its rows, then the next four, and so on.
pub(crate) const LANES: usize = 16;
/// Bytes in four columns of a block.
pub(crate) const QUAD: usize = 4 * LANES;
/// A quad, as one word for each row.
pub(crate) type Words = [u32; LANES];
/// A byte's top four bits pick its cutoff in [`Kernel::screen`].
pub(crate) const LEVELS: usize = 16;

const OVERRIDE: &str = "WIDEBAND_KERNEL";

/// An instruction set that this machine has. Only [`Kernel::available`] makes one, which the calls below rely on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Kernel(Level);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Level {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "aarch64")]
    Neon,
}

/// A query in bytes. A row's bound is `scale * ((codes · weights - self.offset) * step + slack) + its offset`.
#[derive(Default)]
pub(crate) struct Coded {
    pub weights: Vec<[i8; 4]>,
    pub offset: i32,
    pub step: f32,
    pub slack: f32,
}

/// Whole blocks of rows, with one scale and perhaps one offset for each row.
pub(crate) struct Blocks<'a> {
    pub codes: &'a [u8],
    pub scales: &'a [f32],
    pub offsets: Option<&'a [f32]>,
    /// Whether the codes come from main memory, so that it pays to ask for them ahead.
    pub cold: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Fold {
    Largest,
    Sum,
}

#[cfg(test)]
thread_local! {
    pub(crate) static FORCED: std::cell::Cell<Option<Kernel>> = const { std::cell::Cell::new(None) };
}

impl Kernel {
    /// Slowest first.
    pub fn available() -> Vec<Self> {
        let mut levels = vec![Level::Portable];
        #[cfg(target_arch = "x86_64")]
        {
            use std::arch::is_x86_feature_detected as has;
            levels.extend((has!("avx2") && has!("fma")).then_some(Level::Avx2));
            let avx512 = has!("avx512f") && has!("avx512bw") && has!("avx512dq") && has!("avx512vl");
            levels.extend((avx512 && has!("avx512vnni")).then_some(Level::Avx512));
        }
        #[cfg(target_arch = "aarch64")]
        levels.extend(std::arch::is_aarch64_feature_detected!("neon").then_some(Level::Neon));
        levels.into_iter().map(Self).collect()
    }

    /// The fastest kernel, or the one that the environment asks for.
    pub fn requested() -> Result<Self> {
        let available = Self::available();
        let Some(name) = std::env::var(OVERRIDE).ok().filter(|name| !name.is_empty()) else {
            return Ok(available[available.len() - 1]);
        };
        available.iter().copied().find(|kernel| kernel.name() == name).ok_or_else(|| {
            let names: Vec<_> = available.iter().map(|kernel| kernel.name()).collect();
            invalid!("{OVERRIDE} is {name:?}, but this machine has only: {}", names.join(", "))
        })
    }

    #[inline]
    pub fn active() -> Self {
        #[cfg(test)]
        if let Some(kernel) = FORCED.get() {
            return kernel;
        }
        static ACTIVE: OnceLock<Kernel> = OnceLock::new();
        // A bad override is reported when a catalog is made.
        *ACTIVE.get_or_init(|| Self::requested().unwrap_or(Self(Level::Portable)))
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            Level::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => "avx2",
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => "avx512",
            #[cfg(target_arch = "aarch64")]
            Level::Neon => "neon",
        }
    }

    /// The largest query weight that this kernel multiplies without saturating.
    pub fn weight_limit(self) -> i8 {
        #[cfg(target_arch = "x86_64")]
        if self.0 == Level::Avx2 {
            return 63;
        }
        127
    }

    /// Whether a scan waits for the cache and not for its own arithmetic, so that narrower codes make it faster.
    pub fn outruns_the_cache(self) -> bool {
        #[cfg(target_arch = "x86_64")]
        if self.0 == Level::Avx512 {
            return true;
        }
        false
    }

    /// Writes each row's bound and returns the largest. Each byte holds `PLANES` codes, the first in its lowest bits:
    /// with 4, a quad holds 16 columns.
    pub fn scan<const PLANES: usize>(self, blocks: &Blocks, query: &Coded, bounds: &mut [f32]) -> f32 {
        let rows = bounds.len();
        assert!(rows.is_multiple_of(LANES) && query.weights.len().is_multiple_of(PLANES));
        assert!(blocks.codes.len() * PLANES == rows * 4 * query.weights.len());
        assert!(blocks.scales.len() == rows && blocks.offsets.is_none_or(|offsets| offsets.len() == rows));
        match self.0 {
            Level::Portable => portable::scan::<PLANES>(blocks, query, bounds),
            // SAFETY: the machine has these instructions, and the lengths were checked above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2::scan::<PLANES>(blocks, query, bounds) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512::scan::<PLANES>(blocks, query, bounds) },
            // SAFETY: as above.
            #[cfg(target_arch = "aarch64")]
            Level::Neon => unsafe { neon::scan::<PLANES>(blocks, query, bounds) },
        }
    }

    /// For each row, a bound on the magnitudes of `its score + shift`, folded over the queries.
    pub fn peaks(self, blocks: &Blocks, queries: &[(Coded, f32)], fold: Fold, peaks: &mut [f32]) {
        let rows = peaks.len();
        assert!(rows.is_multiple_of(LANES) && blocks.scales.len() == rows);
        assert!(queries.iter().all(|(query, _)| blocks.codes.len() == rows * 4 * query.weights.len()));
        match self.0 {
            // SAFETY: the machine has these instructions, and the lengths were checked above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512::peaks(blocks, queries, fold, peaks) },
            _ => portable::peaks(self, blocks, queries, fold, peaks),
        }
    }

    /// Copies the rows whose bits are set in their block's mask, and returns their number. `codes` and `scales` need
    /// room for one block more than `blocks` has.
    pub fn pack(self, blocks: &Blocks, masks: &[u16], codes: &mut [Words], scales: &mut [f32]) -> usize {
        match self.0 {
            // SAFETY: the machine has these instructions.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512::pack(blocks, masks, codes, scales) },
            _ => portable::pack(blocks, masks, codes, scales),
        }
    }

    /// Takes one byte for each packed row back to that row's place in `spread`, which must hold zeros. `packed` needs
    /// a block to spare.
    pub fn unpack(self, packed: &[u8], masks: &[u16], spread: &mut [u8]) {
        match self.0 {
            // SAFETY: the machine has these instructions.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512::unpack(packed, masks, spread) },
            _ => portable::unpack(packed, masks, spread),
        }
    }

    /// Appends every `i` with `bounds[i] >= cutoffs[levels[i] >> 4]`.
    pub fn screen(self, bounds: &[f32], levels: &[u8], cutoffs: &[f32; LEVELS], passed: &mut Vec<u32>) {
        assert!(bounds.len() == levels.len() && bounds.len().is_multiple_of(LANES));
        match self.0 {
            // SAFETY: the machine has these instructions, and the lengths were checked above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2::screen(bounds, levels, cutoffs, passed) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512::screen(bounds, levels, cutoffs, passed) },
            _ => portable::screen(bounds, levels, cutoffs, passed),
        }
    }

    /// Sets the bounds whose bits are not set in their block's mask to −∞, and returns the largest that is left.
    pub fn mask(self, bounds: &mut [[f32; LANES]], masks: &[u16]) -> f32 {
        match self.0 {
            // SAFETY: the machine has these instructions.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512::mask(bounds, masks) },
            _ => portable::mask(bounds, masks),
        }
    }

    /// Appends every `i` with `bounds[i] >= cutoff`.
    pub fn reaching(self, bounds: &[f32], cutoff: f32, passed: &mut Vec<u32>) {
        assert!(bounds.len().is_multiple_of(LANES));
        match self.0 {
            // SAFETY: a machine with either has AVX2.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 | Level::Avx512 => unsafe { avx2::reaching(bounds, cutoff, passed) },
            _ => passed.extend((0..).zip(bounds).filter(|(_, bound)| **bound >= cutoff).map(|(at, _)| at)),
        }
    }
}

/// Runs an `#[inline(always)]` closure compiled for the widest vectors. Rust neither fuses nor reorders
/// floating-point operations, so the result has the same bits at every width.
#[inline(always)]
pub(crate) fn vectorized<R>(work: impl FnOnce() -> R) -> R {
    match Kernel::active().0 {
        // SAFETY: the machine has these instructions.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { avx2::run(work) },
        // SAFETY: as above.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { avx512::run(work) },
        _ => work(),
    }
}

/// Starts loading values that are about to be read, so that their cache misses overlap.
#[inline(always)]
pub(crate) fn prefetch<T: Copy>(values: &[T]) {
    for value in values.iter().step_by((64 / size_of::<T>()).max(1)).chain(values.last()) {
        // SAFETY: every x86-64 machine has this instruction, and it only gives a hint.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(std::ptr::from_ref(value).cast());
        }
        #[cfg(not(target_arch = "x86_64"))]
        std::hint::black_box(*value);
    }
}

/// Asks for the codes that a scan will reach in about the time that main memory takes to answer.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn read_ahead(codes: *const u8) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: every x86-64 machine has this instruction, and it takes any address.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(codes.wrapping_add(6 << 10).cast()) }
}

#[inline(always)]
pub(crate) fn push_set_bits(mut mask: u64, start: usize, passed: &mut Vec<u32>) {
    while mask != 0 {
        passed.push(start as u32 + mask.trailing_zeros());
        mask &= mask - 1;
    }
}

#[cfg(test)]
mod tests;
