use serde_json::Value;

use crate::replay::{LOOPED, config, impair};
use crate::support::*;

fn simulate(arguments: &str) -> Vec<Value> {
    Folder::new().json(&format!("sim {arguments}"))["scenarios"].as_array().unwrap().clone()
}

#[test]
fn adaptive_recovery_stays_inside_the_mask_and_16_ppb() {
    for (line, ppm, seed) in [("e1", 50, 1), ("e1", -130, 2), ("t1", -32, 3), ("t1", 130, 4)] {
        let results = simulate(&format!(
            "steady step outage-10 reroute --line {line} --ppm {ppm} --seed {seed} --duration 1200s"
        ));
        assert_eq!(results.len(), 4);
        for result in results {
            let number = |key: &str| result[key].as_f64().unwrap();
            assert!(
                number("mask_ratio") < 0.25
                    && number("frequency_error_ppb") < 16.0
                    && number("slips") == 0.0,
                "{line} {ppm}: {result}"
            );
            assert_eq!(number("bit_errors") > 0.0, number("missing") > 0.0, "{result}");
        }
    }
}

#[test]
fn adaptive_recovery_follows_a_crystal_and_knows_its_own_error() {
    let cases = [
        ("step --wander 100 --wander-period 850s", 0.5),
        ("steady --wander 1000 --wander-period 1100s", 1.0),
        ("reroute --route-change 5us --wander 100", 1.0),
        ("crystal --pauses", 1.0),
    ];
    for (line, seed) in [("e1", 5), ("t1", 6)] {
        for (case, limit) in cases {
            let result =
                &simulate(&format!("{case} --line {line} --seed {seed} --duration 1200s"))[0];
            let number = |key: &str| result[key].as_f64().unwrap();
            assert!(number("mask_ratio") < limit && result["bit_errors"] == 0, "{case}: {result}");
            let honesty = number("estimated_error_ppb") / number("rms_error_ppb");
            assert!((0.7..1.5).contains(&honesty), "{case}: {result}");
        }
    }
}

#[test]
fn a_ramp_a_slew_and_bursts_leave_a_steady_clock_alone() {
    for result in simulate("ramp slew bursts --line t1 --seed 7 --duration 1200s") {
        assert!(result["mask_ratio"].as_f64().unwrap() < 0.25 && result["slips"] == 0, "{result}");
    }
}

#[test]
fn differential_recovery_ignores_delay_variation() {
    for result in simulate(
        "step reroute --clock differential --queue fifo --reorder 0.2 --crystal --settle 60s --duration 300s",
    ) {
        assert!(
            result["mask_ratio"].as_f64().unwrap() < 0.25 && result["bit_errors"] == 0,
            "{result}"
        );
    }
}

#[test]
fn differential_recovery_follows_a_source_that_wanders_within_a_minute() {
    let arguments = "--wander 1000 --wander-period 60s --settle 60s --duration 200s";
    let result = &simulate(&format!("steady --clock differential {arguments}"))[0];
    assert!(result["mask_ratio"].as_f64().unwrap() < 0.25, "{result}");
}

#[test]
fn a_clock_that_is_not_recovered_slips_and_fails_the_mask() {
    let output =
        Folder::new().run(PLESIO, "sim steady --clock internal --settle 1s --duration 300s --json");
    let result = &serde_json::from_slice::<Value>(&output.stdout).unwrap()["scenarios"][0];
    assert!(result["slips"].as_u64() > Some(0) && result["within_mask"] == false, "{result}");
}

#[test]
fn a_seed_repeats_its_run_and_the_report_stands_alone() {
    let folder = Folder::new();
    let arguments =
        "sim step --loss 0.001 --settle 200s --duration 60s --json --report sim.html --seed";
    let [first, again, other] = [1, 1, 2].map(|seed| {
        serde_json::from_slice::<Value>(&folder.run(PLESIO, &format!("{arguments} {seed}")).stdout)
            .unwrap()["scenarios"]
            .take()
    });
    assert!(first == again && first != other);
    let page = String::from_utf8(folder.read("sim.html")).unwrap();
    assert!(page.contains("<svg") && !page.contains("src=") && !page.contains("href="));
}

#[test]
fn replay_recovers_the_clock_of_a_jittered_capture() {
    let folder = Folder::new();
    let pseudowire = format!("mode = 'satop'; {LOOPED}");
    folder.write("near.toml", config("type = 'e1'; driver = 'pattern'; ppm = 37", &pseudowire));
    folder.write(
        "far.toml",
        config("type = 'e1'; driver = 'pattern'; clock = 'adaptive'", &pseudowire),
    );
    folder.json("replay near.toml --duration 701s --tx sent.pcap");
    let mut random = fastrand::Rng::with_seed(1);
    impair(&folder, "sent.pcap", "rx.pcap", |_| {
        vec![(0..10).map(|_| random.u64(..12_000) * u64::from(random.bool())).sum()]
    });
    let report = folder.json("replay far.toml --duration 700s --rx rx.pcap --phase phase.csv");
    assert_eq!(
        (&report["lines"][0]["clock"]["state"], &report["lines"][0]["bert"]["errors"]),
        (&"locked".into(), &0.into())
    );
    let said = report["lines"][0]["clock"]["error"]["frequency_ppb"].as_f64().unwrap();
    assert!((0.01..16.0).contains(&said), "{said}");
    let csv = String::from_utf8(folder.read("phase.csv")).unwrap();
    assert!(csv.starts_with("time_s,phase_s\n"));
    let error = |row: &str| {
        let (time, phase) = row.split_once(',').unwrap();
        phase.parse::<f64>().unwrap() - 37e-6 * time.parse::<f64>().unwrap()
    };
    let mut errors: Vec<f64> = csv.lines().skip(6001).map(error).collect();
    assert!(errors.len() >= 1000 && (errors[999] - errors[0]).abs() / 100.0 < 16e-9);
    errors.sort_by(f64::total_cmp);
    assert!(errors[errors.len() - 1] - errors[0] < 2.15e-6);
}
