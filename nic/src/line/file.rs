//! A line that sends a recording, and records what it is played.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use plesio_dataplane::{DriverStatus, Line, LineType, Time};
use rtrb::{Consumer, Producer, RingBuffer};

use crate::Error;
use crate::scheduling::SMALL_STACK;

const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The first thing to go wrong with either file.
pub type Trouble = Arc<OnceLock<String>>;

enum Source {
    Ended,
    Direct(BufReader<File>),
    Ring(Consumer<u8>),
}

enum Sink {
    None,
    Direct(BufWriter<File>),
    Ring(Producer<u8>),
}

pub struct FileLine {
    source: Source,
    sink: Sink,
    has_recording: bool,
    is_carried: bool,
    lost_bytes: usize,
    trouble: Trouble,
    /// What keeps the helper from reading or writing at present.
    obstacle: Arc<Mutex<Option<String>>>,
    helper: Option<JoinHandle<()>>,
}

impl FileLine {
    /// Reads and writes in the engine's own turn, which only virtual time allows.
    pub fn open(rx: Option<&Path>, tx: Option<&Path>) -> Result<FileLine, Error> {
        let open = |path: &Path| {
            // Opening a FIFO would wait for its other end.
            let is_file = path
                .metadata()
                .map_err(|cause| Error::io(format_args!("read {}", path.display()), cause))?
                .is_file();
            let file = if is_file {
                File::open(path)
            } else {
                Err(io::Error::other("not a regular file; see driver = \"stream\""))
            };
            file.map_err(|cause| Error::io(format_args!("read {}", path.display()), cause))
        };
        let create = |path: &Path| {
            File::create(path)
                .map_err(|cause| Error::io(format_args!("write {}", path.display()), cause))
        };
        Ok(FileLine {
            source: rx
                .map(open)
                .transpose()?
                .map_or(Source::Ended, |file| Source::Direct(BufReader::new(file))),
            sink: tx
                .map(create)
                .transpose()?
                .map_or(Sink::None, |file| Sink::Direct(BufWriter::new(file))),
            has_recording: rx.is_some(),
            is_carried: false,
            lost_bytes: 0,
            trouble: Trouble::default(),
            obstacle: Arc::default(),
            helper: None,
        })
    }

    /// Outlives the line, and so also tells of a failure to write its last bytes.
    pub fn trouble(&self) -> Trouble {
        self.trouble.clone()
    }

    /// Moves the I/O to a thread, behind two seconds of buffer each way.
    pub fn in_background(mut self, line_type: LineType) -> FileLine {
        let capacity = line_type.bit_rate() as usize / 4;
        let mut helper = Helper {
            reader: None,
            writer: None,
            trouble: self.trouble(),
            obstacle: self.obstacle.clone(),
        };
        if let Source::Direct(file) = std::mem::replace(&mut self.source, Source::Ended) {
            let (producer, consumer) = RingBuffer::new(capacity);
            helper.reader = Some((file.into_inner(), producer));
            self.source = Source::Ring(consumer);
        }
        if let Sink::Direct(file) = std::mem::replace(&mut self.sink, Sink::None) {
            let (producer, consumer) = RingBuffer::new(capacity);
            helper.writer = Some((file.into_parts().0, consumer));
            self.sink = Sink::Ring(producer);
        }
        helper.exchange();
        let builder = thread::Builder::new().name("file".to_owned()).stack_size(SMALL_STACK);
        let spawned = builder.spawn(move || helper.run());
        self.helper =
            spawned.map_err(|cause| note(&self.trouble, "start a thread for the", cause)).ok();
        self
    }
}

/// Moves the bits between the rings and the files. What fails is tried again.
struct Helper {
    reader: Option<(File, Producer<u8>)>,
    writer: Option<(File, Consumer<u8>)>,
    trouble: Trouble,
    obstacle: Arc<Mutex<Option<String>>>,
}

fn note(trouble: &Trouble, doing: &str, cause: io::Error) {
    trouble.get_or_init(|| format!("can't {doing} file: {cause}"));
}

impl Helper {
    fn read_ahead(&mut self) -> io::Result<()> {
        let Some((file, ring)) = &mut self.reader else { return Ok(()) };
        let room = ring.slots() as u64;
        let copied = io::copy(&mut file.take(room), ring);
        if ring.is_abandoned() || copied.as_ref().is_ok_and(|len| *len < room) {
            self.reader = None;
        }
        copied.map(drop)
    }

    /// Bits leave the ring only once they are written, so a short failure loses none.
    fn write_behind(&mut self) -> io::Result<()> {
        let Some((file, ring)) = &mut self.writer else { return Ok(()) };
        let is_last = ring.is_abandoned();
        let mut write_all = || {
            while let Ok(chunk) = ring.read_chunk(ring.slots())
                && !chunk.is_empty()
            {
                match file.write(chunk.as_slices().0)? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    len => chunk.commit(len),
                }
            }
            Ok(())
        };
        let outcome = write_all();
        if is_last {
            self.writer = None;
        }
        outcome
    }

    fn exchange(&mut self) {
        let read = self.read_ahead().map_err(|cause| format!("can't read the rx file: {cause}"));
        let written =
            self.write_behind().map_err(|cause| format!("can't write the tx file: {cause}"));
        let obstacle = read.and(written).err();
        if let Some(obstacle) = &obstacle {
            self.trouble.get_or_init(|| obstacle.clone());
        }
        if let Ok(mut shared) = self.obstacle.lock() {
            *shared = obstacle;
        }
    }

    fn run(mut self) {
        while self.reader.is_some() || self.writer.is_some() {
            thread::park_timeout(POLL_INTERVAL);
            self.exchange();
        }
    }
}

impl Line for FileLine {
    fn read(&mut self, bits: &mut [u8], _: Time) -> bool {
        let len = match &mut self.source {
            _ if !self.is_carried => return false,
            Source::Ended => return false,
            Source::Direct(file) => io::copy(&mut file.take(bits.len() as u64), &mut &mut *bits)
                .map_or_else(
                    |cause| (note(&self.trouble, "read the rx", cause), 0).1,
                    |len| len as usize,
                ),
            // A slow disk pauses the recording, and loses none of it.
            Source::Ring(ring) if !ring.is_abandoned() && ring.slots() < bits.len() => {
                return false;
            }
            Source::Ring(ring) => ring.read(bits).unwrap_or(0),
        };
        bits[len..].fill(0xFF);
        if len == 0 && matches!(self.source, Source::Direct(_)) {
            self.source = Source::Ended;
        }
        len > 0
    }

    fn write(&mut self, bits: &[u8], _: Time) {
        match &mut self.sink {
            Sink::None => {}
            Sink::Direct(file) => file
                .write_all(bits)
                .unwrap_or_else(|cause| note(&self.trouble, "write the tx", cause)),
            Sink::Ring(ring) => self.lost_bytes += bits.len() - ring.write(bits).unwrap_or(0),
        }
    }

    fn carrying(&mut self) {
        self.is_carried = true;
    }

    fn status(&self) -> DriverStatus {
        let has_ended = match &self.source {
            Source::Ring(ring) => ring.is_abandoned() && ring.is_empty(),
            source => matches!(source, Source::Ended),
        };
        let mut status = DriverStatus::default();
        let obstacle = match self.helper {
            Some(_) => self.obstacle.try_lock().ok().and_then(|obstacle| obstacle.clone()),
            None => self.trouble.get().cloned(),
        };
        status.reason = match obstacle {
            Some(obstacle) => Some(obstacle),
            None if self.lost_bytes > 0 => Some(format!(
                "the disk was full or too slow: the tx file lacks {} bytes",
                self.lost_bytes
            )),
            None if !self.has_recording => Some("there is no rx file".to_owned()),
            None if !self.is_carried => Some("the rx file waits for its pseudowire".to_owned()),
            None => has_ended.then(|| "the rx file has ended".to_owned()),
        };
        status
    }
}

impl Drop for FileLine {
    fn drop(&mut self) {
        if let Sink::Direct(file) = &mut self.sink {
            file.flush().unwrap_or_else(|cause| note(&self.trouble, "write the tx", cause));
        }
        self.source = Source::Ended;
        self.sink = Sink::None;
        if let Some(helper) = self.helper.take() {
            helper.thread().unpark();
            let _ = helper.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recording_waits_to_be_carried_and_loses_no_byte_at_its_end() {
        let folder = tempfile::tempdir().unwrap();
        let rx = folder.path().join("rx");
        let tx = folder.path().join("tx");
        std::fs::write(&rx, [7; 300]).unwrap();
        for is_live in [false, true] {
            let line = FileLine::open(Some(&rx), Some(&tx)).unwrap();
            let mut line = if is_live { line.in_background(LineType::E1) } else { line };
            let mut bits = [0; 256];
            assert!(!line.read(&mut bits, Time::ZERO));
            line.carrying();
            while line.read(&mut bits, Time::ZERO) {
                line.write(&bits, Time::ZERO);
            }
            assert_eq!(line.status().reason.unwrap(), "the rx file has ended");
            drop(line);
            assert_eq!(std::fs::read(&tx).unwrap(), [&[7; 300][..], &[0xFF; 212]].concat());
        }
    }
}
