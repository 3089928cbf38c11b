//! Notices when the store's clock jumps, by comparing it with one that cannot.

use crate::support::milliseconds;
use std::time::{Duration, Instant};

const SMALLEST_JUMP_MS: i64 = 2000;

/// The store's time, read at some moment between two instants.
#[derive(Clone, Copy)]
pub struct Reading {
    pub asked: Instant,
    pub now_ms: i64,
    pub answered: Instant,
}

#[derive(Default)]
pub struct ClockWatch {
    last: Option<Reading>,
    jumped_ahead: Option<Instant>,
}

impl ClockWatch {
    /// How far the clock has jumped since the last reading, if it has.
    pub fn note(&mut self, reading: Reading) -> Option<i64> {
        let jump_ms = reading.jump_ms(&self.last.replace(reading)?)?;
        if jump_ms > 0 {
            self.jumped_ahead = Some(reading.asked);
        }
        Some(jump_ms)
    }

    /// The age at which a decision may close. A jump ahead would cut the open windows short, so for the length of one
    /// none may.
    pub fn closing_age(&self, window: Duration, now: Instant) -> Duration {
        if self.jumped_ahead.is_some_and(|jumped| now.duration_since(jumped) < window) { Duration::MAX } else { window }
    }
}

impl Reading {
    /// How far the clock has jumped ahead since an earlier reading. Backwards is negative.
    fn jump_ms(&self, earlier: &Self) -> Option<i64> {
        let (least, most) = (self.asked.duration_since(earlier.answered), self.answered.duration_since(earlier.asked));
        let passed = self.now_ms - earlier.now_ms;
        Some(passed - passed.clamp(milliseconds(least), milliseconds(most)))
            .filter(|jump| jump.abs() > SMALLEST_JUMP_MS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_jump_ahead_holds_the_windows_open_and_only_for_one() {
        let (mut watch, start, window) = (ClockWatch::default(), Instant::now(), Duration::from_secs(600));
        let ages =
            [(0, 0), (1, -9000), (2, 86_400), (601, 86_999), (602, 87_000)].map(|(second, clock): (u64, i64)| {
                let now = start + Duration::from_secs(second);
                watch.note(Reading { asked: now, now_ms: 1000 * clock, answered: now });
                watch.closing_age(window, now)
            });
        assert_eq!(ages, [window, window, Duration::MAX, Duration::MAX, window]);
    }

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
