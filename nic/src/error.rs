//! Why a device could not be opened, and what to do about it.

use std::io;

/// A failure in words that an operator can act on. It is for showing, not for matching.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(crate) fn new(message: impl Into<String>) -> Error {
        Error(message.into())
    }

    pub(crate) fn io(doing: impl std::fmt::Display, cause: impl Into<io::Error>) -> Error {
        Error(format!("can't {doing}: {}", cause.into()))
    }

    /// Says "can't `doing`: `cause`". If permission was denied, it adds how to grant the binary
    /// these `capabilities`, which are written as for `setcap`.
    pub fn privileged(
        doing: impl std::fmt::Display,
        cause: impl Into<io::Error>,
        capabilities: &str,
    ) -> Error {
        let cause = cause.into();
        if cause.kind() != io::ErrorKind::PermissionDenied {
            return Error::io(doing, cause);
        }
        Error(format!(
            "can't {doing}: {cause}; run as root, or `sudo setcap {capabilities}+ep` on the binary"
        ))
    }
}
