//! The state of a few circuits, as a form that the control thread makes and a worker fills in.
//! The worker so has no large block of memory to get, or to free.

use plesio_dataplane::{
    Alarm, ClockStatus, Engine, LineId, LineStatus, PseudowireId, PseudowireStatus, Time,
};

/// Who has asked.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reader {
    /// The monitor, in this round.
    Monitor(u32),
    /// The request that is being answered.
    Request,
}

pub(crate) struct Readings {
    pub reader: Reader,
    pub pseudowires: Vec<PseudowireReading>,
    pub lines: Vec<LineReading>,
}

/// What can be read of a line without asking its driver.
#[derive(Clone, Copy)]
pub(crate) struct LineHealth {
    pub alarm: Option<Alarm>,
    pub clock: ClockStatus,
    pub lacks_crc4: bool,
}

pub(crate) struct PseudowireReading {
    pub id: PseudowireId,
    /// Its first line, if that is to be read too, and whether that has a device.
    line: Option<(LineId, bool)>,
    pub status: Option<PseudowireStatus>,
    pub line_health: Option<LineHealth>,
    /// What the line's device has been seen to add.
    pub device_delay_us: Option<f64>,
}

pub(crate) struct LineReading {
    pub id: LineId,
    /// A pattern's status costs far more than its health.
    wants_status: bool,
    pub health: Option<LineHealth>,
    pub status: Option<LineStatus>,
}

impl PseudowireReading {
    pub(crate) fn new(id: PseudowireId, line: Option<(LineId, bool)>) -> PseudowireReading {
        PseudowireReading { id, line, status: None, line_health: None, device_delay_us: None }
    }

    fn fill(&mut self, engine: &Engine, now: Time) {
        self.status = engine.pseudowire_status(self.id, now);
        let Some((line, has_device)) = self.line else { return };
        self.line_health = health(engine, line, now);
        if has_device {
            let device = engine.line_status(line, now).and_then(|line| line.driver.device);
            self.device_delay_us = device.and_then(|device| device.delay_us);
        }
    }
}

impl LineReading {
    pub(crate) fn new(id: LineId, wants_status: bool) -> LineReading {
        LineReading { id, wants_status, health: None, status: None }
    }

    fn fill(&mut self, engine: &Engine, now: Time) {
        self.health = health(engine, self.id, now);
        if self.wants_status {
            self.status = engine.line_status(self.id, now);
        }
    }
}

fn health(engine: &Engine, id: LineId, now: Time) -> Option<LineHealth> {
    let clock = engine.clock_status(id, now)?;
    Some(LineHealth { alarm: engine.line_alarm(id), clock, lacks_crc4: engine.line_lacks_crc4(id) })
}

impl Readings {
    pub(super) fn fill(&mut self, engine: &Engine, now: Time) {
        for reading in &mut self.pseudowires {
            reading.fill(engine, now);
        }
        for reading in &mut self.lines {
            reading.fill(engine, now);
        }
    }
}
