//! Notices when the store's clock jumps, by comparing it with one that cannot.

use crate::support::milliseconds;
use std::time::Instant;

const SMALLEST_JUMP_MS: i64 = 2000;

/// The store's time, read at some moment between two instants.
#[derive(Clone, Copy)]
pub struct Reading {
    pub asked: Instant,
    pub now_ms: i64,
    pub answered: Instant,
}

impl Reading {
    /// How far the clock has jumped ahead since an earlier reading. Backwards is negative.
    pub fn jump_ms(&self, earlier: &Self) -> Option<i64> {
        let (least, most) = (self.asked.duration_since(earlier.answered), self.answered.duration_since(earlier.asked));
        let passed = self.now_ms - earlier.now_ms;
        Some(passed - passed.clamp(milliseconds(least), milliseconds(most)))
            .filter(|jump| jump.abs() > SMALLEST_JUMP_MS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[test]
    fn a_slow_answer_is_no_jump() {
        let start = Instant::now();
        let at = |second| start + Duration::from_secs(second);
        let jump = |now_ms| {
            Reading { asked: at(1), now_ms, answered: at(9) }.jump_ms(&Reading {
                asked: start,
                now_ms: 0,
                answered: start,
            })
        };
        assert_eq!([1000, 9000, 69_000, -59_000].map(jump), [None, None, Some(60_000), Some(-60_000)]);
    }
}
