use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::thread::{self, JoinHandle};

use plesio_dataplane::{
    ClockMode, Framing, Line, LineFormat, LineId, LineSetup, LineType, Payload, PseudowireId,
    PseudowireSetup, Service, Time, Treatment, Uplink,
};

use super::*;
use crate::control_socket::Client;
use crate::report::Topic;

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
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let (daemon, inputs) = Daemon::start(&path, stopped).await?;
            daemon.workers.tell(0, |worker, _| {
                worker.engine.swap_line_driver(LineId(0), |_| Box::new(doomed))
            });
            daemon.run(inputs).await
        })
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
        while !client
            .ask(&request)
            .is_ok_and(|all| all["pseudowires"][0]["out_label"].is_number() == has_label)
        {
            assert!(start.elapsed() < Duration::from_secs(90), "{:?}", client.ask(&request));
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

/// Counts the turns of its engine.
struct Watched(Arc<AtomicU32>);

impl Uplink for Watched {
    fn reserve(&mut self, _: usize) -> Option<&mut [u8]> {
        None
    }

    fn flush(&mut self) -> bool {
        false
    }

    fn receive(&mut self, _: &mut dyn FnMut(&[&[u8]])) -> bool {
        self.0.fetch_add(1, Ordering::Relaxed);
        false
    }
}

#[tokio::test]
async fn a_worker_keeps_turning_while_it_adds_a_deep_buffer() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pe.toml");
    std::fs::write(&path, config(1)).unwrap();
    let workers =
        Workers::start(&Config::load(&path).unwrap().workers, None, vec![vec![]], false).unwrap();
    let turns = workers.ask(0, |worker, now| {
        let turns = Arc::new(AtomicU32::new(0));
        let line_type = LineType::E3;
        worker.engine.add_uplink(Box::new(Watched(turns.clone())));
        let format = LineFormat::new(line_type, Framing::Unframed, false).unwrap();
        let line = LineSetup::new(format, ClockMode::Internal);
        let driver = Doomed(Arc::default());
        worker.engine.add_line(LineId(0), line, Box::new(driver), now).unwrap();
        let payload = Payload::Satop { line_type, bytes: 1024, octet_aligned: false };
        let service = Service::new(payload, None, 1400).unwrap();
        let mut treatment = Treatment::default_for(&service, line_type);
        treatment.jitter_buffer = *service.jitter_buffers().end();
        let setup = PseudowireSetup::new(service, vec![LineId(0)], treatment, 1);
        worker.add_pseudowire(PseudowireId(0), setup, 0.1);
        turns.load(Ordering::Relaxed)
    });
    assert!(turns.await.unwrap() > 100);
}
