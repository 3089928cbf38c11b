//! Saved forms: types that only describe what is on disk, and how they turn into the types that run.
//!
//! A field of a running type can be renamed or moved freely. The compiler then points here, and the format stays.

use crate::link::Link;
use crate::model::{adam::Adam, labels::LabelBiases, network::Network};
pub(super) use crate::packed::Packed;
use crate::spanner::levels::Levels;
use bytemuck::Pod;

/// The saved form of `Live`.
pub(super) trait Form<Live> {
    fn of(live: &Live) -> Self;

    fn restore(self) -> Live;
}

/// Defines saved structs whose fields are forms of the running struct's fields. `saved = live` names one apart.
macro_rules! forms {
    ($($(#[$doc:meta])* $form:ident for $live:path { $($field:ident $(= $live_field:ident)?: $kind:ty),+ $(,)? })+) => {$(
        $(#[$doc])*
        #[derive(serde::Serialize, serde::Deserialize)]
        pub(super) struct $form {
            $(pub $field: $kind,)+
        }

        const _: () = {
            use $live as Live;

            impl Form<Live> for $form {
                fn of(live: &Live) -> Self {
                    forms!(@of live [] $($field $($live_field)? ,)+)
                }

                fn restore(self) -> Live {
                    let saved = self;
                    forms!(@restore saved [] $($field $($live_field)? ,)+)
                }
            }
        };
    )+};
    (@$way:ident $from:ident [$($done:tt)*] $field:ident, $($rest:tt)*) => {
        forms!(@$way $from [$($done)* ($field $field)] $($rest)*)
    };
    (@$way:ident $from:ident [$($done:tt)*] $field:ident $live:ident, $($rest:tt)*) => {
        forms!(@$way $from [$($done)* ($field $live)] $($rest)*)
    };
    (@of $from:ident [$(($field:ident $live:ident))+]) => { Self { $($field: Form::of(&$from.$live),)+ } };
    (@restore $from:ident [$(($field:ident $live:ident))+]) => { Live { $($live: $from.$field.restore(),)+ } };
}

/// Defines a saved enum with the same variants as a running one that holds no data.
macro_rules! enum_form {
    ($form:ident for $live:path { $($variant:ident),+ }) => {
        #[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
        pub(super) enum $form {
            $($variant,)+
        }

        const _: () = {
            use $live as Live;

            impl Form<Live> for $form {
                fn of(live: &Live) -> Self {
                    match live {
                        $(Live::$variant => Self::$variant,)+
                    }
                }

                fn restore(self) -> Live {
                    match self {
                        $(Self::$variant => Live::$variant,)+
                    }
                }
            }
        };
    };
}

pub(super) use {enum_form, forms};

macro_rules! saved_as_they_are {
    ($($kind:ty),+) => {$(
        impl Form<$kind> for $kind {
            fn of(live: &Self) -> Self {
                live.clone()
            }

            fn restore(self) -> Self {
                self
            }
        }
    )+};
}

saved_as_they_are!(bool, u32, u64, usize, f32, f64, (f32, f32), crate::Action);
// These save themselves, since the default model has them too.
saved_as_they_are!(Link, Adam, Network, LabelBiases);

impl<Live, Saved: Form<Live>> Form<Vec<Live>> for Vec<Saved> {
    fn of(live: &Vec<Live>) -> Self {
        live.iter().map(Saved::of).collect()
    }

    fn restore(self) -> Vec<Live> {
        self.into_iter().map(Saved::restore).collect()
    }
}

impl<Live, Saved: Form<Live>> Form<Option<Live>> for Option<Saved> {
    fn of(live: &Option<Live>) -> Self {
        live.as_ref().map(Saved::of)
    }

    fn restore(self) -> Option<Live> {
        self.map(Saved::restore)
    }
}

impl<T: Pod> Form<Vec<T>> for Packed<T> {
    fn of(live: &Vec<T>) -> Self {
        Self(live.clone())
    }

    fn restore(self) -> Vec<T> {
        self.0
    }
}

impl Form<Levels> for Packed<u8> {
    fn of(live: &Levels) -> Self {
        Self(live.to_vec())
    }

    fn restore(self) -> Levels {
        self.0.into()
    }
}
