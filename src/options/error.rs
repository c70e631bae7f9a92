//! What can be wrong with options.

use crate::handshake::CertError;

/// A bad set of options. The message names the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum OptionError {
    /// A client was given no `cert`.
    #[error("the Bridge line has no cert; copy the whole line, cert=... included, from the bridge")]
    MissingCert,
    /// The `cert` is damaged.
    #[error(transparent)]
    Cert(#[from] CertError),
    /// No option has this name.
    #[error("unknown option {key:?}; {hint}")]
    Unknown {
        /// The name as given.
        key: String,
        /// What was probably meant.
        hint: String,
    },
    /// The option cannot have this value.
    #[error("bad value {value:?} for option {key}: expected {expected}")]
    Value {
        /// The option.
        key: &'static str,
        /// The value as given.
        value: String,
        /// The values that it can have.
        expected: String,
    },
    /// Options contradict each other, or one needs another.
    #[error("{0}")]
    Conflict(String),
    /// There are more options than anyone needs.
    #[error("more than {0} options; remove the ones that are not needed")]
    TooMany(usize),
}
