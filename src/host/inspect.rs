//! Reads the host's settings that bear on deadlines, and says which to change.

use std::path::{Path, PathBuf};

use plesio_nic::clock::{self, Reason, TimeBase};
use plesio_nic::netlink::Netlink;
use plesio_nic::{ethtool, scheduling};
use serde::Serialize;

use super::RealTime;
use crate::config::{Config, UplinkConfig, UplinkDriver};
use crate::report::TimeBaseReport;
use crate::report::render::cell_of;
use crate::text;

const CPU_FOLDER: &str = "/sys/devices/system/cpu";
/// A core that takes longer than this to wake, or a card to interrupt, adds to a circuit's jitter.
const HARMLESS_MICROS: u32 = 50;
/// The tolerance of a T1's rate, which is tighter than an E1's.
const LINE_TOLERANCE_PPM: f64 = 32.0;

#[derive(Debug, PartialEq, Serialize)]
pub(crate) struct Setting {
    pub name: String,
    pub value: String,
    /// What to change, if anything.
    pub advice: Option<String>,
}

fn setting(name: impl Into<String>, value: impl Into<String>, advice: Option<String>) -> Setting {
    Setting { name: name.into(), value: value.into(), advice }
}

fn read(path: PathBuf) -> Option<String> {
    Some(std::fs::read_to_string(path).ok()?.trim().to_owned())
}

fn governor(cpu_folder: &Path, cores: &[usize]) -> Setting {
    let governor_of =
        |core: &usize| read(cpu_folder.join(format!("cpu{core}/cpufreq/scaling_governor")));
    let mut governors: Vec<String> = cores.iter().filter_map(governor_of).collect();
    governors.sort();
    governors.dedup();
    let is_slow = governors.iter().any(|governor| governor != "performance");
    let value = if governors.is_empty() { "none".to_owned() } else { governors.join(", ") };
    let advice = "a slowed core is late to catch up: run `cpupower frequency-set -g performance`";
    setting("governor", value, is_slow.then(|| advice.to_owned()))
}

fn idle_states(cpu_folder: &Path, cores: &[usize]) -> Setting {
    let folders = cores
        .iter()
        .filter_map(|core| cpu_folder.join(format!("cpu{core}/cpuidle")).read_dir().ok());
    let enabled = folders.flatten().flatten().filter_map(|state| {
        let micros: u32 = read(state.path().join("latency"))?.parse().ok()?;
        let is_enabled = read(state.path().join("disable"))? == "0";
        let name = read(state.path().join("name"))?;
        is_enabled.then_some((micros, name))
    });
    let Some((micros, name)) = enabled.max() else { return setting("C-states", "none", None) };
    let advice = format!("turn the deep ones off: run `cpupower idle-set -D {HARMLESS_MICROS}`");
    let value = format!("down to {name}, which takes {micros} µs to leave");
    setting("C-states", value, (micros > HARMLESS_MICROS).then_some(advice))
}

fn throttle(config: &Config) -> Setting {
    let value = match scheduling::real_time_pause() {
        Some(pause) => {
            format!("{} in each period; a sleeping worker stays clear of it", text::duration(pause))
        }
        None => "off".to_owned(),
    };
    setting("real-time throttle", value, config.workers.throttling_warning())
}

fn real_time(granted: &RealTime) -> Setting {
    let priority = granted
        .worker_priority
        .map_or("ordinary priority".to_owned(), |priority| format!("SCHED_FIFO {priority}"));
    let memory = if granted.locks_memory { "memory locked" } else { "memory not locked" };
    setting("real time", format!("{priority}, {memory}"), granted.shortfall.clone())
}

fn time_base(configured: clock::Setting) -> Setting {
    let status = TimeBase::preview(configured);
    let report = TimeBaseReport::new(configured, status);
    let value = format!("{}: {}", cell_of(&report.source), report.reason);
    let error_ppm = status.system_ppm.map(|ppm| ppm - status.correction_ppm);
    setting("time base", value, time_base_advice(status.reason, error_ppm))
}

/// `error_ppm` is how much faster the system clock is than the time base.
fn time_base_advice(reason: Reason, error_ppm: Option<f64>) -> Option<String> {
    if reason == Reason::Unreadable {
        return Some(
            "let the sandbox call adjtimex and clock_adjtime, or set time-base".to_owned(),
        );
    }
    let error_ppm = error_ppm.map(f64::abs).filter(|ppm| *ppm > LINE_TOLERANCE_PPM)?;
    Some(format!(
        "it is {error_ppm:.0} ppm from the system clock, beyond a T1's tolerance: unless a slew is \
         under way, give no line clock = \"internal\", or set time-base = \"system\""
    ))
}

fn on_or_off(is_on: Option<bool>) -> &'static str {
    match is_on {
        Some(true) => "on",
        Some(false) => "off",
        None => "not offered",
    }
}

fn port(port: &str, uplink: &UplinkConfig, workers: usize) -> Vec<Setting> {
    let is_xdp = matches!(uplink.driver, UplinkDriver::AfXdp { .. });
    let queues = ethtool::receive_queues(port).unwrap_or(1);
    let fewer_queues =
        format!("spare queues have small rings: run `ethtool -L {port} combined {workers}`");

    let coalescing = ethtool::coalescing(port);
    let holds_packets =
        coalescing.is_some_and(|it| it.is_adaptive || it.rx_micros > HARMLESS_MICROS);
    let coalescing = match coalescing {
        None => "not offered".to_owned(),
        Some(it) if it.is_adaptive => "adaptive".to_owned(),
        Some(it) => format!("{} µs", it.rx_micros),
    };
    let no_coalescing =
        format!("it holds packets back: run `ethtool -C {port} adaptive-rx off rx-usecs 0`");

    let obeys_pauses = ethtool::obeys_pause_frames(port);
    let no_pauses =
        format!("a busy switch can stop the circuits: run `ethtool -A {port} rx off tx off`");

    let strips_tags = ethtool::strips_vlan_tags(port);
    let offloads =
        format!("VLAN {}, GRO {}", on_or_off(strips_tags), on_or_off(ethtool::has_gro(port)));
    let hides_vlan = is_xdp && uplink.vlan.is_some() && strips_tags == Some(true);
    let keep_tags =
        format!("XDP can't see the VLAN: the daemon tries `ethtool -K {port} rxvlan off`");
    vec![
        setting(
            format!("{port} queues"),
            queues.to_string(),
            (is_xdp && queues as usize > workers).then_some(fewer_queues),
        ),
        setting(format!("{port} coalescing"), coalescing, holds_packets.then_some(no_coalescing)),
        setting(
            format!("{port} pause frames"),
            on_or_off(obeys_pauses),
            (obeys_pauses == Some(true)).then_some(no_pauses),
        ),
        setting(format!("{port} offloads"), offloads, hides_vlan.then_some(keep_tags)),
    ]
}

pub(crate) fn inspect(config: &Config, granted: &RealTime, cores: &[usize]) -> Vec<Setting> {
    let cpu_folder = Path::new(CPU_FOLDER);
    let mut settings = vec![
        real_time(granted),
        governor(cpu_folder, cores),
        idle_states(cpu_folder, cores),
        throttle(config),
        time_base(config.time_base),
    ];
    for (name, uplink) in &config.uplinks {
        // DPDK's ports are hidden from the kernel, and are set up by the daemon.
        let is_kernel_interface = !matches!(uplink.driver, UplinkDriver::Dpdk(_));
        let Some(interface) = uplink.interface.as_ref().filter(|_| is_kernel_interface) else {
            continue;
        };
        match Netlink::open().and_then(|netlink| netlink.interface(interface)) {
            Ok(_) => settings.extend(port(interface, uplink, config.workers.count)),
            Err(error) => {
                settings.push(setting(format!("uplink {name}"), "absent", Some(error.to_string())))
            }
        }
    }
    settings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_oscillator_outside_a_lines_tolerance_gets_advice() {
        assert_eq!(time_base_advice(Reason::Undisciplined, Some(-20.0)), None);
        assert!(time_base_advice(Reason::Undisciplined, Some(-60.0)).unwrap().contains("60 ppm"));
    }

    #[test]
    fn only_the_workers_cores_and_their_enabled_states_are_judged() {
        let folder = tempfile::tempdir().unwrap();
        let write = |path: String, text: &str| {
            let path = folder.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, format!("{text}\n")).unwrap();
        };
        for (core, governor, deep_is_disabled) in [(0, "performance", "1"), (1, "powersave", "0")] {
            write(format!("cpu{core}/cpufreq/scaling_governor"), governor);
            for (state, name, latency, disable) in
                [(1, "C1", "2", "0"), (2, "C6", "133", deep_is_disabled)]
            {
                for (file, text) in [("name", name), ("latency", latency), ("disable", disable)] {
                    write(format!("cpu{core}/cpuidle/state{state}/{file}"), text);
                }
            }
        }
        let judge = |cores: &[usize]| {
            [governor(folder.path(), cores), idle_states(folder.path(), cores)]
                .map(|it| (it.value, it.advice.is_some()))
        };
        assert_eq!(
            judge(&[0]),
            [
                ("performance".into(), false),
                ("down to C1, which takes 2 µs to leave".into(), false)
            ]
        );
        assert_eq!(
            judge(&[0, 1]),
            [
                ("performance, powersave".into(), true),
                ("down to C6, which takes 133 µs to leave".into(), true)
            ]
        );
        assert_eq!(judge(&[2]), [("none".into(), false), ("none".into(), false)]);
    }
}
