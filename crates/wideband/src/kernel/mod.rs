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

/// A query in bytes. A row's bound is `scale * ((codes · weights - offset) * step + slack) + bias`.
#[derive(Default)]
pub(crate) struct Coded {
    pub weights: Vec<[i8; 4]>,
    pub offset: i32,
    pub step: f32,
    pub slack: f32,
}

/// Whole blocks of rows, with one scale and perhaps one bias for each row.
pub(crate) struct Blocks<'a> {
    pub codes: &'a [u8],
    pub scales: &'a [f32],
    pub biases: Option<&'a [f32]>,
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

    /// Writes each row's bound and returns the largest.
    pub fn scan(self, blocks: &Blocks, query: &Coded, bounds: &mut [f32]) -> f32 {
        let rows = bounds.len();
        assert!(rows.is_multiple_of(LANES) && blocks.codes.len() == rows * 4 * query.weights.len());
        assert!(blocks.scales.len() == rows && blocks.biases.is_none_or(|biases| biases.len() == rows));
        match self.0 {
            Level::Portable => portable::scan(blocks, query, bounds),
            // SAFETY: the machine has these instructions, and the lengths were checked above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2::scan(blocks, query, bounds) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512::scan(blocks, query, bounds) },
            // SAFETY: as above.
            #[cfg(target_arch = "aarch64")]
            Level::Neon => unsafe { neon::scan(blocks, query, bounds) },
        }
    }

    /// For each row, a bound on the largest magnitude of `its score + shift` over the queries. Returns false if this
    /// kernel has no way to do that which beats a matrix product in `f32`.
    pub fn peaks(self, blocks: &Blocks, queries: &[(Coded, f32)], peaks: &mut [f32]) -> bool {
        let rows = peaks.len();
        assert!(rows.is_multiple_of(LANES) && blocks.scales.len() == rows);
        assert!(queries.iter().all(|(query, _)| blocks.codes.len() == rows * 4 * query.weights.len()));
        #[cfg(target_arch = "x86_64")]
        if self.0 == Level::Avx512 {
            // SAFETY: the machine has these instructions, and the lengths were checked above.
            unsafe { avx512::peaks(blocks, queries, peaks) };
            return true;
        }
        false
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

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn push_set_bits(mut mask: u64, start: usize, passed: &mut Vec<u32>) {
    while mask != 0 {
        passed.push(start as u32 + mask.trailing_zeros());
        mask &= mask - 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{Rng, SeedableRng};

    #[test]
    fn every_kernel_matches_the_portable_one() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        for kernel in Kernel::available() {
            for (quads, rows, extreme) in [(1, 16, false), (13, 112, false), (200, 80, false), (200, 64, true)] {
                let limit = kernel.weight_limit();
                let codes: Vec<u8> = (0..rows * quads * 4).map(|_| if extreme { 255 } else { rng.random() }).collect();
                let mut weight = |_| if extreme { limit } else { rng.random_range(-limit..=limit) };
                let weights: Vec<[i8; 4]> = (0..quads).map(|_| std::array::from_fn(&mut weight)).collect();
                let offset = 128 * weights.iter().flatten().map(|&weight| i32::from(weight)).sum::<i32>();
                let query = Coded { weights, offset, step: 0.01, slack: 0.5 };
                let scales: Vec<f32> = (0..rows).map(|_| rng.random()).collect();
                for biases in [None, Some(&scales[..])] {
                    let blocks = Blocks { codes: &codes, scales: &scales, biases };
                    let (mut fast, mut plain) = (vec![0.0; rows], vec![0.0; rows]);
                    assert_eq!(kernel.scan(&blocks, &query, &mut fast), portable::scan(&blocks, &query, &mut plain));
                    assert_eq!(fast, plain, "{kernel:?}");
                }
                let cutoffs = std::array::from_fn(|_| rng.random());
                let (mut fast, mut plain) = (Vec::new(), Vec::new());
                kernel.screen(&scales, &codes[..rows], &cutoffs, &mut fast);
                portable::screen(&scales, &codes[..rows], &cutoffs, &mut plain);
                assert_eq!(fast, plain, "{kernel:?}");
            }
        }
    }
}
