use crate::kernel::{Kernel, LANES, push_set_bits, vectorized};

fn count_ones(words: &[u64]) -> usize {
    vectorized(
        #[inline(always)]
        || words.iter().map(|word| word.count_ones() as usize).sum(),
    )
}

/// A set of rows.
#[derive(Clone, Default)]
pub(crate) struct RowSet {
    words: Vec<u64>,
    len: usize,
}

impl RowSet {
    /// The rows `0..count`.
    pub fn all(count: usize) -> Self {
        let mut words = vec![u64::MAX; count / 64];
        words.push((1 << (count % 64)) - 1);
        Self { words, len: count }
    }

    /// With room for the rows `0..count`.
    pub fn none(count: usize) -> Self {
        Self { words: vec![0; count.div_ceil(64)], len: 0 }
    }

    pub fn from_words(words: Vec<u64>) -> Self {
        Self { len: count_ones(&words), words }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn contains(&self, row: u32) -> bool {
        self.words.get(row as usize / 64).is_some_and(|word| word >> (row % 64) & 1 == 1)
    }

    /// Returns whether the row is new to the set.
    #[inline]
    pub fn insert(&mut self, row: u32) -> bool {
        let (word, new) = (row as usize / 64, !self.contains(row));
        if word >= self.words.len() {
            self.words.resize(word + 1, 0);
        }
        self.words[word] |= 1 << (row % 64);
        self.len += usize::from(new);
        new
    }

    #[inline]
    pub fn remove(&mut self, row: u32) {
        if self.contains(row) {
            self.words[row as usize / 64] &= !(1 << (row % 64));
            self.len -= 1;
        }
    }

    /// Keeps the rows that `other` has too.
    pub fn intersect(&mut self, other: &Self) {
        self.words.truncate(other.words.len());
        self.words.iter_mut().zip(&other.words).for_each(|(word, other)| *word &= other);
        self.len = count_ones(&self.words);
    }

    pub fn subtract(&mut self, other: &Self) {
        self.words.iter_mut().zip(&other.words).for_each(|(word, other)| *word &= !other);
        self.len = count_ones(&self.words);
    }

    /// Sets the values of the rows that it lacks to −∞, and returns the largest. The values are whole blocks, and start
    /// at a multiple of 64.
    pub fn mask(&self, first: usize, values: &mut [f32]) -> f32 {
        let blocks = bytemuck::cast_slice::<_, u16>(self.words.get(first / 64..).unwrap_or_default());
        let (values, beyond) = values.split_at_mut(values.len().min(blocks.len() * LANES));
        beyond.fill(f32::NEG_INFINITY);
        Kernel::active().mask(values.as_chunks_mut().0, blocks)
    }

    /// Row `i` is bit `i % 64` of word `i / 64`.
    pub fn words(&self) -> &[u64] {
        &self.words
    }

    /// In ascending order.
    pub fn to_vec(&self) -> Vec<u32> {
        let mut rows = Vec::with_capacity(self.len);
        self.words.iter().enumerate().for_each(|(index, &word)| push_set_bits(word, 64 * index, &mut rows));
        rows
    }

    /// In ascending order.
    pub fn iter(&self) -> impl Iterator<Item = u32> {
        self.words.iter().zip(0u32..).flat_map(|(&word, index)| {
            let rests = std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
            rests.take_while(|&rest| rest != 0).map(move |rest| 64 * index + rest.trailing_zeros())
        })
    }

    /// The `rank`th smallest row, counted from 0.
    pub fn nth(&self, mut rank: usize) -> Option<u32> {
        for (&word, index) in self.words.iter().zip(0u32..) {
            if rank < word.count_ones() as usize {
                return Some(64 * index + (0..rank).fold(word, |rest, _| rest & (rest - 1)).trailing_zeros());
            }
            rank -= word.count_ones() as usize;
        }
        None
    }
}
