//! A macro for the library's plain results: private fields, each with a getter.

/// Declares a struct and its getters. `name: T` returns a copy; `name: T => via -> U` returns
/// `self.name.via()`.
#[doc(hidden)]
#[macro_export]
macro_rules! record {
    (
        $(#[$meta:meta])*
        pub struct $name:ident {
            $( $(#[$doc:meta])* $field:ident: $type:ty $(=> $via:ident -> $out:ty)?, )*
        }
        $( hidden { $( $hidden:ident: $hidden_type:ty, )* } )?
    ) => {
        $(#[$meta])*
        pub struct $name {
            $( pub(crate) $field: $type, )*
            $($( pub(crate) $hidden: $hidden_type, )*)?
        }

        impl $name {
            $( $crate::record!(@getter $(#[$doc])* $field: $type $(=> $via -> $out)?); )*
        }
    };
    (@getter $(#[$doc:meta])* $field:ident: $type:ty) => {
        $(#[$doc])*
        pub fn $field(&self) -> $type {
            self.$field
        }
    };
    (@getter $(#[$doc:meta])* $field:ident: $type:ty => borrow -> $out:ty) => {
        $(#[$doc])*
        pub fn $field(&self) -> $out {
            &self.$field
        }
    };
    (@getter $(#[$doc:meta])* $field:ident: $type:ty => $via:ident -> $out:ty) => {
        $(#[$doc])*
        pub fn $field(&self) -> $out {
            self.$field.$via()
        }
    };
}
