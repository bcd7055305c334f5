//! The life of a port: it starts with its first span, and ends with its last.

use std::collections::HashMap;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Weak};
use std::time::Duration;

use plesio_dataplane::{Line, LineFormat, Mac};

use super::device::{Device, SpanSlot};
use super::options::TdmoeOptions;
use super::span::Span;
use crate::Error;
use crate::line::bridge::{self, DeviceSetup, DeviceThread, ThreadHandle, Timing};

/// The longest that dropping a line waits for the port's thread to give up its span.
const RELEASE_TIMEOUT: Duration = Duration::from_millis(100);

/// The TDMoE devices that are in use. The spans of a multi-span device must all be opened through
/// the same one, so that they share its frames.
///
/// A port lasts as long as any of its lines, even if this is dropped first.
#[derive(Default)]
pub struct TdmoePorts {
    /// By interface and remote address.
    multi_span: HashMap<(String, Mac), Weak<Port>>,
}

impl TdmoePorts {
    /// Returns the line for a span, and starts its device's port unless that is running. A port's
    /// thread keeps the priority that its first span asked for.
    ///
    /// A missing interface or a silent device is no error: the line's status gives the reason, and
    /// the port keeps trying. The line may be dropped on any thread, and the other spans play on.
    pub fn open_span(
        &mut self,
        options: &TdmoeOptions,
        format: LineFormat,
        setup: DeviceSetup,
    ) -> Result<Box<dyn Line>, Error> {
        let port = self.port_for(options, setup.priority)?;
        Ok(port.add_span(options, format, setup))
    }

    fn port_for(
        &mut self,
        options: &TdmoeOptions,
        priority: Option<u8>,
    ) -> Result<Arc<Port>, Error> {
        self.multi_span.retain(|_, port| port.strong_count() > 0);
        if options.spans.is_none() {
            return Port::start(options, priority);
        }
        let key = (options.interface.clone(), options.remote);
        if let Some(port) = self.multi_span.get(&key).and_then(Weak::upgrade) {
            return Ok(port);
        }
        let port = Port::start(options, priority)?;
        self.multi_span.insert(key, Arc::downgrade(&port));
        Ok(port)
    }
}

/// One device, as its lines hold it. Dropping it stops the thread, which closes the socket.
struct Port {
    thread: ThreadHandle,
    new_spans: Sender<SpanSlot>,
}

impl Port {
    fn start(options: &TdmoeOptions, priority: Option<u8>) -> Result<Arc<Port>, Error> {
        let (new_spans, receiver) = mpsc::channel();
        let device = Device::new(options.interface.clone(), options.remote, receiver);
        let thread = DeviceThread::new(priority)?.spawn(|thread| device.run(thread))?;
        Ok(Arc::new(Port { thread, new_spans }))
    }

    fn add_span(
        self: Arc<Port>,
        options: &TdmoeOptions,
        format: LineFormat,
        setup: DeviceSetup,
    ) -> Box<dyn Line> {
        let timing = Timing::of_span(format, setup, setup.buffer / 2).without_slip_buffer();
        let (worker_end, device_end) = bridge::connect(timing, self.thread.doorbell());
        let span = Box::new(Span::new(options.clone(), format, setup.buffer, device_end));
        let (release, released) = mpsc::sync_channel(1);
        // This can't fail, for the thread runs as long as the port is held.
        let _ = self.new_spans.send(SpanSlot { span, release });
        self.thread.doorbell().ring();
        worker_end.into_line(Membership { released, _port: self })
    }
}

/// A line's hold on its port.
struct Membership {
    released: Receiver<Box<Span>>,
    _port: Arc<Port>,
}

impl Drop for Membership {
    fn drop(&mut self) {
        // Free the span's rings here. On the port's thread, that could hold up the other spans.
        drop(self.released.recv_timeout(RELEASE_TIMEOUT));
    }
}

#[cfg(test)]
mod tests {
    use plesio_dataplane::LineType;

    use super::*;

    /// The interface does not exist, so nothing is sent.
    fn open(ports: &mut TdmoePorts, device: u8, subaddress: u16) -> Box<dyn Line> {
        let options = TdmoeOptions {
            interface: "no-such-port".to_owned(),
            remote: Mac([device; 6]),
            subaddress,
            spans: Some(2),
        };
        let format = LineFormat::unframed(LineType::E1);
        ports.open_span(&options, format, DeviceSetup::default()).unwrap()
    }

    fn wait_for_reason(line: &dyn Line, words: &str) {
        for _ in 0..9000 {
            if line.status().reason.is_some_and(|reason| reason.contains(words)) {
                return;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        panic!("the reason is {:?}", line.status().reason);
    }

    #[test]
    fn a_port_lasts_from_its_first_span_to_its_last_and_each_has_its_reason() {
        let mut ports = TdmoePorts::default();
        let first = open(&mut ports, 2, 0);
        wait_for_reason(&*first, "there is no interface");
        let second = open(&mut ports, 2, 1);
        wait_for_reason(&*second, "there is no interface");
        let port = ports.multi_span.values().next().unwrap().clone();
        assert_eq!(port.strong_count(), 2);

        std::thread::spawn(|| drop(first)).join().unwrap();
        assert_eq!(port.strong_count(), 1);
        drop(second);
        assert_eq!(port.strong_count(), 0);

        let _on_another_device = open(&mut ports, 4, 0);
        assert_eq!(ports.multi_span.len(), 1);
    }
}
