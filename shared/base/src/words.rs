//! Enums that people and the database spell as words.

/// Declares an enum that is written, and parsed, as one word per variant.
#[macro_export]
macro_rules! word_enum {
    ($(#[$meta:meta])* pub enum $name:ident { $($(#[$variant_meta:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
        pub enum $name { $($(#[$variant_meta])* #[serde(rename = $word)] $variant,)+ }

        impl $name {
            pub const WORDS: &[&str] = &[$($word),+];

            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word,)+ }
            }

            /// Reads the value of `argument`, in any letter case.
            pub fn parse(argument: &str, text: &str) -> $crate::Result<Self> {
                match text.trim().to_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)+
                    _ => Err($crate::Error::invalid(
                        argument,
                        format!("`{}` is not one of {}", $crate::text::shorten(text, 60), Self::WORDS.join(", ")),
                    )),
                }
            }
        }
    };
}

word_enum! {
    /// The two version control systems.
    pub enum Vcs {
        Git = "git",
        Hg = "hg",
    }
}
