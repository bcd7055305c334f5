use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use plesio_dataplane::{
    ClockMode, Line, LineFormat, LineId, LineSetup, LineType, Payload, PseudowireId,
    PseudowireSetup, Service, Time, Treatment, Uplink, UplinkStatus,
};
use plesio_nic::uplink::Port;

use super::*;
use crate::control_socket::{Client, Request};
use crate::forwarder::{self, Command, Forwarder};
use crate::report::{Report, Topic};

fn add_line(id: LineId, line_type: LineType, driver: Doomed) -> Command {
    let setup = LineSetup::new(LineFormat::unframed(line_type), ClockMode::Internal);
    Command::AddLine { id, setup, driver: Box::new(driver), line_count: 1, cost: 0.0 }
}

/// Brings its worker down once it is told to.
struct Doomed(Arc<AtomicBool>);

impl Line for Doomed {
    fn read(&mut self, _: &mut [u8], _: Time) -> bool {
        assert!(!self.0.load(Ordering::Relaxed), "this worker is meant to die");
        false
    }

    fn write(&mut self, _: &[u8], _: Time) {}
}

/// With graceful restart, a daemon that merely vanished would leave its labels standing.
fn config(host: u8) -> String {
    let net = format!("127.{}.{}", 1 + std::process::id() / 256 % 255, std::process::id() % 256);
    format!(
        "router-id = '{net}.{host}'\nsocket = '{host}.sock'\nuplink.core.driver = 'udp'\n\
         ldp = {{ port = 6460, graceful-restart = true }}\n\
         [line.a]\ntype = 'e1'\ndriver = 'pattern'\n\
         [pseudowire.a]\nline = 'a'\nmode = 'satop'\nid = 1\npeer = '{net}.{}'\n",
        3 - host
    )
}

fn spawn(folder: &Path, host: u8, doomed: Doomed) -> (oneshot::Sender<()>, JoinHandle<Result<()>>) {
    let path = folder.join(format!("{host}.toml"));
    let (stop, stopped) = oneshot::channel();
    std::fs::write(&path, config(host)).unwrap();
    let thread = thread::spawn(move || {
        let add =
            |node: &mut Node| node.forwarder.send(0, add_line(LineId(1), LineType::E1, doomed));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(run_with(&path, stopped, add))
    });
    (stop, thread)
}

#[test]
fn a_dead_worker_ends_the_daemon_with_an_error_and_the_peer_hears_of_it() {
    let folder = tempfile::tempdir().unwrap();
    let is_time = Arc::new(AtomicBool::new(false));
    let (_running, near) = spawn(folder.path(), 1, Doomed(is_time.clone()));
    let (stop, far) = spawn(folder.path(), 2, Doomed(Arc::default()));
    let wait_until_far_end_has_label = |has_label: bool| {
        let request = Request::Show { topic: Some(Topic::Pseudowire), name: None };
        let client = Client::of(folder.path().join("2.sock"));
        let start = Instant::now();
        let has_it = |report: Report| report.pseudowires.unwrap()[0].out_label.is_some();
        while client.ask(&request).map(has_it).ok() != Some(has_label) {
            assert!(
                start.elapsed() < Duration::from_secs(90),
                "{:?}",
                client.ask::<serde_json::Value>(&request)
            );
            thread::sleep(Duration::from_millis(20));
        }
    };

    wait_until_far_end_has_label(true);
    is_time.store(true, Ordering::Relaxed);
    assert_eq!(near.join().unwrap().unwrap_err().to_string(), "worker 0 has died");
    wait_until_far_end_has_label(false);
    stop.send(()).unwrap();
    far.join().unwrap().unwrap();
}

/// Counts the turns of its engine, and reports them as foreign frames.
struct Watched(u64);

impl Uplink for Watched {
    fn reserve(&mut self, _: usize) -> Option<&mut [u8]> {
        None
    }

    fn flush(&mut self) -> bool {
        false
    }

    fn receive(&mut self, _: &mut dyn FnMut(&[&[u8]])) -> bool {
        self.0 += 1;
        false
    }

    fn status(&self) -> UplinkStatus {
        let mut status = UplinkStatus::default();
        status.foreign = self.0;
        status
    }
}

#[tokio::test]
async fn a_worker_keeps_turning_while_it_adds_a_deep_buffer() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pe.toml");
    std::fs::write(&path, config(1)).unwrap();
    let config = Config::load(&path).unwrap();
    let settings = forwarder::Settings {
        workers: &config.workers,
        priority: None,
        must_poll: false,
        owners: Arc::default(),
    };
    let uplink = Port { driver: Box::new(Watched(0)), wakers: Vec::new() };
    let (sender, mut events) = mpsc::unbounded_channel();
    let mut forwarder = Forwarder::start(settings, vec![vec![uplink]], &sender).unwrap();
    let line_type = LineType::E3;
    let payload = Payload::Satop { line_type, bytes: 1024, octet_aligned: false };
    let service = Service::new(payload, None, 1400).unwrap();
    let mut treatment = Treatment::default_for(&service, line_type);
    treatment.jitter_buffer = *service.jitter_buffers().end();
    let setup = PseudowireSetup::new(service, vec![LineId(0)], treatment, 1);

    forwarder.send(0, add_line(LineId(0), line_type, Doomed(Arc::default())));
    forwarder.send(0, Command::ReadStatus);
    forwarder.send(0, Command::AddPseudowire { id: PseudowireId(0), setup, cost: 0.1 });
    forwarder.send(0, Command::ReadStatus);
    forwarder.flush();
    let mut turns_so_far = async || match events.recv().await {
        Some(Event::Status(status)) => status.uplinks[0].foreign,
        _ => panic!("the worker has not answered"),
    };
    let before = turns_so_far().await;
    assert!(turns_so_far().await > before + 100);
}
