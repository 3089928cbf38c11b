//! Who stays on the baseline.

use wideband::Decision;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The same for a user on every replica and after every restart. Without a user the decision's id decides. The
/// store's identity is the seed, so that other models hold out other users.
pub fn is_held_out(decision: &Decision, share: f64, store: i64) -> bool {
    let hash = match &decision.user {
        Some(user) => xxh3_64_with_seed(&user.key().to_le_bytes(), store as u64),
        None => xxh3_64_with_seed(decision.id.as_bytes(), store as u64),
    };
    ((hash >> 11) as f64) < share * (1u64 << 53) as f64
}
