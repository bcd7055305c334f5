//! Keeps a command from writing over what it reads, or over what it has just written.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::UsageError;

/// A device such as `/dev/null` may be named any number of times.
fn is_same_file(one: &Path, other: &Path) -> bool {
    match (one.metadata(), other.metadata()) {
        (Ok(one), Ok(other)) => {
            one.is_file() && (one.dev(), one.ino()) == (other.dev(), other.ino())
        }
        _ => std::path::absolute(one).ok() == std::path::absolute(other).ok(),
    }
}

/// Fails if an output is one of the `taken` files, or if two outputs are the same file.
pub(super) fn check<'a>(
    mut taken: Vec<&'a PathBuf>,
    outputs: &[&'a Option<PathBuf>],
) -> Result<()> {
    for path in outputs.iter().copied().flatten() {
        if let Some(other) = taken.iter().find(|other| is_same_file(path, other)) {
            bail!(UsageError(format!(
                "{} is also named as an output, and would be overwritten",
                other.display()
            )));
        }
        taken.push(path);
    }
    Ok(())
}
