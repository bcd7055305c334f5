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
    let mut rows = text.lines().map(str::split_whitespace);
    rows.find_map(|mut words| {
        words.next().filter(|word| *word == name).and(words.next())?.parse().ok()
    })
}

/// A file that holds one number. One that holds `max` has no limit.
fn number(path: PathBuf) -> Option<u64> {
    std::fs::read_to_string(path).ok()?.trim().parse().ok()
}

/// The least that any control group above us has left. Its cache of files can be taken back.
fn room_in_groups(memberships: &str, mount: &Path) -> Option<u64> {
    let room_in = |membership: &str| {
        let (controllers, group) = membership.split_once(':')?.1.split_once(':')?;
        let (root, limit, usage, cache) = match controllers {
            "" => (mount.to_owned(), "memory.max", "memory.current", ""),
            "memory" => {
                (mount.join("memory"), "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
            }
            _ => return None,
        };
        let rooms = Path::new(group.trim_start_matches('/')).ancestors().filter_map(|group| {
            let folder = root.join(group);
            let cached = ["inactive_file", "active_file"].map(|name| {
                field(folder.join("memory.stat"), &format!("{cache}{name}")).unwrap_or(0)
            });
            let used = number(folder.join(usage))?.saturating_sub(cached.iter().sum());
            Some(number(folder.join(limit))?.saturating_sub(used))
        });
        rooms.min()
    };
    memberships.lines().filter_map(room_in).min()
}

/// By the tightest of the host's memory, our control groups and our own limits.
pub(crate) fn room() -> Option<Room> {
    let under = |resource: Resource, used: &str| {
        Some(getrlimit(resource).current?.saturating_sub(1024 * field("/proc/self/status", used)?))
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
