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

/// Holds the first error with either file, once there has been one.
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

/// A line whose PSN-bound bits come from one file, and whose CE-bound bits go to another. Both hold
/// raw bits, the first in the top of the byte.
pub struct FileLine {
    source: Source,
    sink: Sink,
    has_recording: bool,
    is_carried: bool,
    lost_bytes: usize,
    first_error: Trouble,
    /// Why the background thread can't read or write at present.
    current_error: Arc<Mutex<Option<String>>>,
    thread: Option<JoinHandle<()>>,
}

impl FileLine {
    /// Opens `rx`, which is sent once when a pseudowire can carry it, and creates or empties `tx`.
    ///
    /// The line then blocks on its files, which suits only virtual time. A live engine needs
    /// [`in_background`](Self::in_background).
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
            first_error: Trouble::default(),
            current_error: Arc::default(),
            thread: None,
        })
    }

    /// Where the first error will be. It outlives the line, and so also shows a failure to write
    /// the last bytes.
    pub fn trouble(&self) -> Trouble {
        self.first_error.clone()
    }

    /// Moves the I/O to a thread, behind two seconds of buffer each way.
    pub fn in_background(mut self, line_type: LineType) -> FileLine {
        let capacity = line_type.bit_rate() as usize / 4;
        let mut background = BackgroundIo {
            reader: None,
            writer: None,
            first_error: self.trouble(),
            current_error: self.current_error.clone(),
        };
        if let Source::Direct(file) = std::mem::replace(&mut self.source, Source::Ended) {
            let (producer, consumer) = RingBuffer::new(capacity);
            background.reader = Some((file.into_inner(), producer));
            self.source = Source::Ring(consumer);
        }
        if let Sink::Direct(file) = std::mem::replace(&mut self.sink, Sink::None) {
            let (producer, consumer) = RingBuffer::new(capacity);
            background.writer = Some((file.into_parts().0, consumer));
            self.sink = Sink::Ring(producer);
        }
        background.exchange();
        let builder = thread::Builder::new().name("file".to_owned()).stack_size(SMALL_STACK);
        let spawned = builder.spawn(move || background.run());
        match spawned {
            Ok(thread) => self.thread = Some(thread),
            Err(cause) => {
                self.thread = None;
                keep_first_error(&self.first_error, "start a thread for the", cause);
            }
        }
        self
    }
}

/// Moves the bits between the rings and the files. What fails is tried again.
struct BackgroundIo {
    reader: Option<(File, Producer<u8>)>,
    writer: Option<(File, Consumer<u8>)>,
    first_error: Trouble,
    current_error: Arc<Mutex<Option<String>>>,
}

fn keep_first_error(first_error: &Trouble, doing: &str, cause: io::Error) {
    first_error.get_or_init(|| format!("can't {doing} file: {cause}"));
}

impl BackgroundIo {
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
        let current_error = read.and(written).err();
        if let Some(current_error) = &current_error {
            self.first_error.get_or_init(|| current_error.clone());
        }
        if let Ok(mut shared) = self.current_error.lock() {
            *shared = current_error;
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
            Source::Direct(file) => {
                match io::copy(&mut file.take(bits.len() as u64), &mut &mut *bits) {
                    Ok(len) => len as usize,
                    Err(cause) => {
                        keep_first_error(&self.first_error, "read the rx", cause);
                        0
                    }
                }
            }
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
            Sink::Direct(file) => {
                if let Err(cause) = file.write_all(bits) {
                    keep_first_error(&self.first_error, "write the tx", cause);
                }
            }
            Sink::Ring(ring) => {
                let written = ring.write(bits).unwrap_or(0);
                self.lost_bytes += bits.len() - written;
            }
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
        let current_error = match self.thread {
            Some(_) => {
                self.current_error.try_lock().ok().and_then(|current_error| current_error.clone())
            }
            None => self.first_error.get().cloned(),
        };
        status.reason = match current_error {
            Some(current_error) => Some(current_error),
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
        if let Sink::Direct(file) = &mut self.sink
            && let Err(cause) = file.flush()
        {
            keep_first_error(&self.first_error, "write the tx", cause);
        }
        // Dropping the rings tells the thread to write what is left, and to end.
        self.source = Source::Ended;
        self.sink = Sink::None;
        if let Some(background) = self.thread.take() {
            background.thread().unpark();
            let _ = background.join();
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
