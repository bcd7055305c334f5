//! The error for a service or a line format that can't exist.

/// Why a service can't exist, and the config key to change.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct ServiceError {
    /// The config key, such as `payload-bytes`.
    pub key: &'static str,
    /// What is wrong with its value, in an operator's words.
    pub message: String,
}

impl ServiceError {
    pub(crate) fn new(key: &'static str, message: impl Into<String>) -> ServiceError {
        ServiceError { key, message: message.into() }
    }
}
