//! The calls of `dahdi/user.h` that we use. A test holds each number and offset against that header.

use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::os::fd::AsRawFd;

use rustix::ioctl::opcode::{read, read_write, write};

const CODE: u8 = 0xDA;

/// An ioctl whose argument is a `T`, in which any bytes are a value.
pub(super) struct Call<T>(u32, PhantomData<T>);

impl<T> Call<T> {
    /// Makes the call, and returns the argument as DAHDI has left it.
    pub(super) fn on(&self, device: &File, mut argument: T) -> io::Result<T> {
        // SAFETY: the number encodes the size of `T`, which is all that DAHDI reads or writes.
        if unsafe { libc::ioctl(device.as_raw_fd(), self.0 as _, &mut argument) } < 0 {
            Err(io::Error::last_os_error())
        } else {
            Ok(argument)
        }
    }
}

macro_rules! abi {
    (calls { $($call:ident: $argument:ty = $direction:ident $number:literal;)* } values { $($name:ident = $value:expr;)* }) => {
        $(pub(super) const $call: Call<$argument> = Call($direction::<$argument>(CODE, $number) as u32, PhantomData);)*
        $(pub(super) const $name: i32 = $value;)*

        #[cfg(test)]
        const NUMBERS: &[(&str, u32)] = &[$((stringify!($call), $call.0),)* $((stringify!($name), $name as u32),)*];
    };
}

abi! {
    calls {
        FLUSH: i32 = write 3;
        GET_PARAMS: Params = read_write 5;
        GETEVENT: i32 = read 8;
        SPANSTAT: SpanInfo = read_write 10;
        MAINT: [i32; 2] = write 11;
        SET_BUFINFO: BufferInfo = write 27;
        SPECIFY: i32 = write 38;
        GETRXBITS: i32 = read 43;
        SETTXBITS: i32 = write 43;
        BUFFER_EVENTS: i32 = write 105;
    }
    values {
        FLUSH_ALL = 7;
        POLICY_IMMEDIATE = 0;
        SIG_CLEAR = 1 << 7;
        GET_PARAMS_RETURN_MASTER = 1 << 30;
        SIG_CAS = 1 << 15;
        CONFIG_CCS = 1 << 8;
        ALARM_YELLOW = 1 << 2;
        ALARM_RED = 1 << 3;
        ALARM_BLUE = 1 << 4;
        ALARM_NOTOPEN = 1 << 5;
        EVENT_REMOVED = 20;
        EVENT_READ_OVERRUN = 29;
        EVENT_WRITE_UNDERRUN = 30;
        MAINT_NONE = 0;
        MAINT_LOCALLOOP = 1;
        MAINT_NETWORKLINELOOP = 2;
        MAINT_NETWORKPAYLOADLOOP = 13;
    }
}

/// What read and write fail with while an event waits.
pub(super) const EVENT_WAITS: i32 = 500;

#[repr(C)]
#[derive(Default)]
pub(super) struct Params {
    channo: i32,
    pub spanno: i32,
    chanpos: i32,
    pub sigtype: i32,
    rest: [i32; 30],
}

impl Params {
    /// The argument that asks `GET_PARAMS` about a channel.
    pub(super) fn of(channo: i32) -> Params {
        Params { channo: channo | GET_PARAMS_RETURN_MASTER, ..Params::default() }
    }

    pub(super) fn number(&self) -> i32 {
        self.channo & 0xFFFF
    }

    /// The first channel of its group.
    pub(super) fn master(&self) -> i32 {
        self.channo >> 16
    }
}

#[repr(C, packed)]
pub(super) struct SpanInfo {
    spanno: i32,
    names: [u8; 60],
    pub alarms: i32,
    counters: [i32; 13],
    numchans: i32,
    pub totalchans: i32,
    totalspans_and_lbo: [i32; 2],
    pub lineconfig: i32,
    descriptions: [u8; 164],
    linecompat: i32,
    pub spantype: [u8; 6],
}

impl SpanInfo {
    /// The argument that asks `SPANSTAT` about a span.
    pub(super) fn of(spanno: i32) -> SpanInfo {
        SpanInfo {
            spanno,
            names: [0; 60],
            alarms: 0,
            counters: [0; 13],
            numchans: 0,
            totalchans: 0,
            totalspans_and_lbo: [0; 2],
            lineconfig: 0,
            descriptions: [0; 164],
            linecompat: 0,
            spantype: [0; 6],
        }
    }
}

#[repr(C)]
#[derive(Default)]
pub(super) struct BufferInfo {
    pub txbufpolicy: i32,
    pub rxbufpolicy: i32,
    pub numbufs: i32,
    pub bufsize: i32,
    pub readbufs: i32,
    pub writebufs: i32,
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::mem::offset_of;

    use super::*;

    #[test]
    fn numbers_and_layouts_are_those_of_dahdis_header() {
        if !std::path::Path::new("/usr/include/dahdi/user.h").exists() {
            assert!(std::env::var_os("CI").is_none(), "this test needs dahdi-source");
            return io::stderr()
                .write_all(b"SKIPPED the check against DAHDI's header: needs dahdi-source\n")
                .unwrap();
        }
        macro_rules! offsets {
            ($name:literal, $ours:ty: $($field:ident)*) => {
                [$((format!("offsetof(struct dahdi_{}, {})", $name, stringify!($field)), offset_of!($ours, $field) as u32)),*]
            };
        }
        let mut claims: Vec<_> =
            NUMBERS.iter().map(|(name, value)| (format!("DAHDI_{name}"), *value)).collect();
        claims.extend(offsets!("params", Params: channo spanno chanpos sigtype));
        claims.extend(
            offsets!("spaninfo", SpanInfo: spanno alarms numchans totalchans lineconfig spantype),
        );
        claims.extend(offsets!("bufferinfo", BufferInfo: txbufpolicy rxbufpolicy numbufs bufsize readbufs writebufs));
        claims.extend([
            ("offsetof(struct dahdi_maintinfo, command)".to_owned(), 4),
            ("ELAST".to_owned(), EVENT_WAITS as u32),
        ]);
        let asserts: String = claims
            .iter()
            .map(|(theirs, ours)| format!("_Static_assert({theirs} == {ours}u, \"{theirs}\");\n"))
            .collect();
        let mut source = tempfile::Builder::new().suffix(".c").tempfile().unwrap();
        write!(source, "#include <stddef.h>\n#include <dahdi/user.h>\n{asserts}").unwrap();
        assert!(
            std::process::Command::new("cc")
                .arg("-fsyntax-only")
                .arg(source.path())
                .status()
                .unwrap()
                .success()
        );
    }
}
