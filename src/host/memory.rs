//! How much more memory this process can have.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use rustix::process::{Resource, getrlimit};

use crate::text;

/// Left for reports, captures and the next reading of the config.
const RESERVE: u64 = 32 << 20;

/// The bytes that one limit still allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Room {
    pub bytes: u64,
    pub limit: &'static str,
}

/// A field of a file whose lines are a name and a number.
fn field(path: impl AsRef<Path>, name: &str) -> Option<u64> {
    let text = std::fs::read_to_string(path).ok()?;
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        if words.next()? == name { words.next()?.parse().ok() } else { None }
    })
}

/// A file that holds one number. One that holds `max` has no limit.
fn number(path: PathBuf) -> Option<u64> {
    std::fs::read_to_string(path).ok()?.trim().parse().ok()
}

/// The least free memory in our control groups and their ancestors. The page cache counts as free,
/// since the kernel can reclaim it. `memberships` is the text of `/proc/self/cgroup`.
fn room_in_groups(memberships: &str, mount: &Path) -> Option<u64> {
    let room_in = |membership: &str| {
        let (controllers, group) = membership.split_once(':')?.1.split_once(':')?;
        // Version 2 of control groups names no controller.
        let (root, limit, usage, prefix) = match controllers {
            "" => (mount.to_owned(), "memory.max", "memory.current", ""),
            "memory" => {
                (mount.join("memory"), "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
            }
            _ => return None,
        };
        let rooms = Path::new(group.trim_start_matches('/')).ancestors().filter_map(|group| {
            let folder = root.join(group);
            let cached = ["inactive_file", "active_file"].map(|name| {
                field(folder.join("memory.stat"), &format!("{prefix}{name}")).unwrap_or(0)
            });
            let used = number(folder.join(usage))?.saturating_sub(cached.iter().sum());
            Some(number(folder.join(limit))?.saturating_sub(used))
        });
        rooms.min()
    };
    memberships.lines().filter_map(room_in).min()
}

/// The tightest limit: the host's free memory, our control groups, or our resource limits.
pub(crate) fn room() -> Option<Room> {
    let under = |resource: Resource, used: &str| {
        let limit = getrlimit(resource).current?;
        let used_kib = field("/proc/self/status", used)?;
        Some(limit.saturating_sub(1024 * used_kib))
    };
    let memberships = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let rooms = [
        (field("/proc/meminfo", "MemAvailable:").map(|kib| 1024 * kib), "the host's free memory"),
        (room_in_groups(&memberships, Path::new("/sys/fs/cgroup")), "the control group's limit"),
        (under(Resource::As, "VmSize:"), "`ulimit -v`"),
        (under(Resource::Data, "VmData:"), "`ulimit -d`"),
    ];
    rooms.into_iter().filter_map(|(bytes, limit)| Some(Room { bytes: bytes?, limit })).min()
}

/// Fails if `bytes` more would not fit.
pub(crate) fn ensure_room(bytes: u64) -> Result<()> {
    // The allocator wastes a little.
    let needed = bytes + bytes / 16 + RESERVE;
    if let Some(room) = room().filter(|room| bytes > 0 && needed > room.bytes) {
        bail!(
            "this config needs about {} more memory, and {} leaves {}; \
             use fewer circuits or a smaller jitter-buffer, or give the daemon more",
            text::bytes(needed),
            room.limit,
            text::bytes(room.bytes)
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_group_of_either_version_counts_without_its_cache() {
        let mount = tempfile::tempdir().unwrap();
        for (path, text) in [
            ("a/memory.max", "1000\n"),
            ("a/memory.current", "700\n"),
            ("a/memory.stat", "anon 1\ninactive_file 150\nactive_file 50\n"),
            ("a/b/memory.max", "max\n"),
            ("a/b/memory.current", "5\n"),
            ("memory/c/memory.limit_in_bytes", "900\n"),
            ("memory/c/memory.usage_in_bytes", "800\n"),
            ("memory/c/memory.stat", "inactive_file 1\ntotal_inactive_file 20\n"),
        ] {
            let path = mount.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        let room = |memberships| room_in_groups(memberships, mount.path());
        assert_eq!(room("0::/a/b\n"), Some(500));
        assert_eq!(room("5:cpu:/a\n4:memory:/c\n0::/\n"), Some(120));
        assert_eq!(room("0::/\nnonsense"), None);
    }
}
