//! What a worker does for each command.

use plesio_dataplane::{LineId, Time, Uplink, UplinkId};
use plesio_nic::line::test_head::TestHead;
use plesio_nic::uplink::recorder::Recorder;
use rtrb::Consumer;
use tokio::sync::mpsc;

use super::command::Command;
use super::event::Event;
use super::worker::{Commands, Worker};

/// A worker's end of its queues.
pub(super) struct Inbox {
    pub commands: Consumer<Command>,
    pub events: mpsc::UnboundedSender<Event>,
}

impl Commands for Inbox {
    fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }

    fn execute_next(&mut self, worker: &mut Worker, now: Time) {
        let Ok(command) = self.commands.pop() else { return };
        if let Some(event) = execute(worker, command, now) {
            // Nobody listens once the daemon is stopping.
            let _ = self.events.send(event);
        }
    }
}

fn execute(worker: &mut Worker, command: Command, now: Time) -> Option<Event> {
    let engine = &mut worker.engine;
    match command {
        Command::AddLine { id, setup, driver, line_count, cost } => {
            worker.add_line(id, setup, driver, id.staggered_start(line_count, now), cost);
        }
        Command::RemoveLine(id) => return Some(Event::LineRemoved(worker.remove_line(id))),
        Command::CutLine { id, is_cut } => engine.cut_line(id, is_cut),
        Command::SetClockSource { line, source } => engine.set_clock_source(line, source),
        Command::StartLineTest { id, setting } => {
            engine.swap_line_driver(id, |driver| TestHead::attach(driver, *setting));
        }
        Command::InjectErrors { id, toward, errors } => {
            engine.swap_line_driver(id, |driver| TestHead::inject(driver, toward, errors));
        }
        Command::StopLineTest(id) => engine.swap_line_driver(id, TestHead::detach),

        Command::AddPseudowire { id, setup, cost } => worker.add_pseudowire(id, setup, cost),
        Command::RemovePseudowire { id, lines } => worker.remove_pseudowire(id, &lines),
        Command::SetForwarding { id, forwarding, begins } => {
            worker.set_forwarding(id, &forwarding, begins, now);
        }
        Command::ClearDelayVariation(id) => engine.clear_delay_variation(id),
        Command::SetCommonClock(clock) => engine.set_common_clock(clock),

        Command::ReplaceUplink { id, share } => {
            return Some(Event::UplinkReplaced { id, old: worker.replace_uplink(id, share) });
        }
        Command::SetUplinkAddress { id, address, former } => {
            with_uplink(worker, id, |driver| driver.set_address(address, former));
        }
        Command::StartRecording { id, recording, is_udp } => {
            engine.swap_uplink_driver(id, |driver| {
                (Recorder::attach(driver, *recording, is_udp), ())
            });
        }
        Command::CountRecorded => return Some(count_recorded(worker)),
        Command::EndRecording => {
            let ids = worker.uplink_ids();
            let ended =
                ids.filter_map(|id| worker.engine.swap_uplink_driver(id, Recorder::detach)?);
            return Some(Event::Recordings(ended.collect()));
        }

        Command::Read(mut readings) => {
            readings.fill(engine, now);
            return Some(Event::Readings(readings));
        }
        Command::ReadStatus => return Some(Event::Status(Box::new(worker.status(now)))),
        Command::ReadHistograms => {
            let delay = engine.line_delays(LineId(0));
            return Some(Event::Histograms { lateness: worker.lateness_counts(), delay });
        }
        Command::ReadClock => return Some(Event::Clock(engine.clock_status(LineId(0), now), now)),
        Command::Confirm => return Some(Event::Confirmed),
    }
    None
}

fn with_uplink<T>(
    worker: &mut Worker,
    id: UplinkId,
    action: impl FnOnce(&mut dyn Uplink) -> T,
) -> Option<T> {
    worker.engine.swap_uplink_driver(id, |mut driver| {
        let outcome = action(&mut *driver);
        (driver, outcome)
    })
}

fn count_recorded(worker: &mut Worker) -> Event {
    let mut packets = 0;
    let mut is_full = false;
    for id in worker.uplink_ids() {
        let progress = with_uplink(worker, id, |driver| Recorder::progress(driver)).flatten();
        if let Some((recorded, has_filled)) = progress {
            packets += recorded;
            is_full |= has_filled;
        }
    }
    Event::Recorded { packets, is_full }
}
