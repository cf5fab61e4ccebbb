//! Enums whose variants have stable words, in the store, on the command line and in JSON.

macro_rules! codes {
    ($(#[$doc:meta])* $visibility:vis enum $name:ident { $($(#[$meta:meta])* $variant:ident = $code:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
        $visibility enum $name {
            $($(#[$meta])* #[serde(rename = $code)] $variant,)*
        }

        impl $name {
            $visibility fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $code,)*
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            /// Ignores case and punctuation.
            fn from_str(text: &str) -> Result<Self, String> {
                $(if $crate::codes::letters(text).eq($crate::codes::letters($code)) {
                    return Ok(Self::$variant);
                })*
                Err(format!("expected one of {}", [$($code),*].join(", ")))
            }
        }

        impl $crate::store::Column for $name {
            fn read(value: $crate::store::Value<'_>) -> Option<Self> {
                <String as $crate::store::Column>::read(value)?.parse().ok()
            }
        }
    };
}

pub(crate) fn letters(text: &str) -> impl Iterator<Item = char> {
    text.chars().filter(|letter| letter.is_alphanumeric()).map(|letter| letter.to_ascii_lowercase())
}
