//! Constants that are saved with each model, which so goes on as it began when a later release changes a default.
//!
//! Each is marked with where its value came from:
//!
//! - `tuned` by experiment on the worlds, cases and tasks of `docs/reward.md`;
//! - `chosen` by judgement, as a bound on cost or harm or as a size that results hardly depend on;
//! - `derived` as its comment says.
//!
//! Variances are on the scale of log odds. *Information* is Fisher's: the sum of the loss's curvatures, which is about
//! one for each click at low click rates.

/// Declares a file's `Params`. A saved model that lacks one of them gets its default.
macro_rules! params {
    ($($(#[doc = $doc:literal])+ $origin:ident $field:ident: $kind:ty = $value:expr,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
        #[serde(default)]
        pub(crate) struct Params {
            $($(#[doc = $doc])+ pub $field: $kind,)+
        }

        impl Default for Params {
            fn default() -> Self {
                $($crate::params::params!($origin);)+
                Self { $($field: $value,)+ }
            }
        }
    };
    (tuned) => {};
    (chosen) => {};
    (derived) => {};
}
pub(crate) use params;
