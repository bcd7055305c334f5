use crate::support::*;

#[test]
fn a_benchmark_reports_its_ratio_to_the_baseline() {
    let folder = Folder::new();
    let result = &folder.json("bench engine-63 --report bench.html")["results"][0];
    let [ratio, ours, baseline] = ["/ratio", "/ours/median", "/baseline/median"]
        .map(|pointer| result.pointer(pointer).unwrap().as_f64().unwrap());
    assert!(result["name"] == "engine-63" && (ratio * baseline / ours - 1.0).abs() < 1e-9);
    assert!(String::from_utf8(folder.read("bench.html")).unwrap().contains("<svg"));
}

#[cfg(feature = "dpdk")]
#[test]
fn two_engines_and_two_testpmd_exchange_packets_over_memif() {
    needs!("root", "dpdk-testpmd");
    let result = &Folder::new().json("bench dpdk-memif")["results"][0];
    for pointer in ["/ours/min", "/baseline/min"] {
        assert!(result.pointer(pointer).unwrap().as_f64().unwrap() > 0.0, "{result}");
    }
}

#[test]
fn devices_outside_the_daemons_time_the_frames_that_come_through() {
    needs!("af-xdp");
    let report = Folder::new().json("bench device --duration 1s");
    let results = report["results"].as_array().unwrap();
    assert_eq!(results.len(), 5);
    for result in results {
        // No frame can come before it was sent. How soon it comes is the benchmark's to judge.
        let [samples, delay] =
            ["samples", "p50_us"].map(|key| result["details"]["delay"][key].as_f64().unwrap());
        assert!(samples > 0.0 && delay > 125.0 && result["jitter_buffer_us"].is_u64(), "{result}");
    }
}

#[test]
fn each_kind_of_circuit_is_measured_with_its_payload_verified() {
    let names = ["recovered-1008", "protected-1008", "cas-1008", "aal1-1008", "aal2-1008"];
    let report = Folder::new().json(&format!("bench {}", names.join(" ")));
    for (index, name) in names.into_iter().enumerate() {
        let result = &report["results"][index];
        assert!(result["name"] == name && result["ratio"].as_f64().unwrap() > 0.0, "{result}");
    }
}

#[test]
fn wander_is_measured_with_the_kernels_stamps_and_without() {
    let report = Folder::new().json("bench wander --duration 1s");
    let results = report["results"].as_array().unwrap();
    let names: Vec<_> = results.iter().map(|result| result["name"].as_str().unwrap()).collect();
    assert_eq!(names[..2], ["wander/udp/socket", "wander/udp/worker"]);
    if has("af-xdp") && has_xdp_stamps() {
        assert_eq!(names[2..], ["wander/af-xdp/xdp", "wander/af-xdp/worker"]);
    }
    for result in results {
        // No clock is at the source's rate from its first second on.
        let share = result["ours"]["median"].as_f64().unwrap();
        assert!(share > 0.0 && result["details"]["bit_errors"].is_u64(), "{result}");
    }
}
