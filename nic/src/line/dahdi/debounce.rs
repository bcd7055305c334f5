//! Finds card drivers that hold their alarms back. Until an alarm comes, a dead line looks like
//! a valid one, and by default that is for 2.5 s.

use std::path::Path;

const DRIVERS: [&str; 4] = ["wct4xxp", "wcte12xp", "wcte13xp", "wcte43x"];
const PARAMETERS: [&str; 3] = ["alarmdebounce", "losalarmdebounce", "aisalarmdebounce"];
const HARMLESS_MILLIS: u32 = 50;

/// Returns a warning if a loaded driver debounces its alarms for too long. `modules` is
/// `/sys/module`, where only root can read some drivers' parameters.
pub(super) fn warning(modules: &Path) -> Option<String> {
    DRIVERS.into_iter().find_map(|driver| {
        let read = |name: &str| {
            let path = modules.join(driver).join("parameters").join(name);
            std::fs::read_to_string(path).ok()?.trim().parse::<u32>().ok()
        };
        let longest = PARAMETERS.into_iter().filter_map(read).max()?;
        (longest > HARMLESS_MILLIS).then(|| {
            format!(
                "{driver} holds alarms back for {longest} ms, in which a dead line is sent as valid; load it with {}=10",
                PARAMETERS.join("=10 ")
            )
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_packages_settings_pass_and_a_drivers_own_do_not() {
        let modules = tempfile::tempdir().unwrap();
        let set = |driver: &str, name: &str, value: &str| {
            let folder = modules.path().join(driver).join("parameters");
            std::fs::create_dir_all(&folder).unwrap();
            std::fs::write(folder.join(name), format!("{value}\n")).unwrap();
        };
        for driver in DRIVERS {
            for name in PARAMETERS {
                set(driver, name, "2500");
            }
        }
        assert!(warning(modules.path()).unwrap().contains("wct4xxp holds alarms back for 2500 ms"));
        let options = include_str!("../../../../packaging/modprobe.conf").lines();
        for mut words in options.filter_map(|line| Some(line.strip_prefix("options ")?.split(' ')))
        {
            let driver = words.next().unwrap();
            for (name, value) in words.filter_map(|word| word.split_once('=')) {
                set(driver, name, value);
            }
        }
        assert_eq!(warning(modules.path()), None);
    }
}
