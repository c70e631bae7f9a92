//! An application's traffic, read from a text file with one message a line.
//!
//! ```text
//! 0,s,514             nanoseconds, `s` if the client sent it or `r` if it received it, bytes
//! 201900000,r,514
//! ```

mod table;

use std::time::Duration;

use crate::shape::{Direction, Time};

/// Some bytes that went one way at one time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    /// When.
    pub time: Time,
    /// Which way.
    pub direction: Direction,
    /// How many.
    pub size: usize,
}

/// The messages of an application, in order of time from zero. Never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trace(Vec<Event>);

/// Why a trace was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TraceError {
    /// There is no message.
    #[error(
        "the trace has no messages; write one a line, as NANOSECONDS,s,BYTES for sent or NANOSECONDS,r,BYTES for received"
    )]
    Empty,
    /// The file is binary.
    #[error("a trace is text, and this file is not; a packet capture goes to `schlep shape learn`")]
    NotText,
    /// A line is not a message.
    #[error(
        "line {line} of the trace is {text:?}; expected whole nanoseconds, s or r, and a size from 1 byte, as in 201900000,r,514"
    )]
    Line {
        /// Counted from 1.
        line: usize,
        /// Its start.
        text: String,
    },
    /// The trace is over one of the limits in [`Trace`].
    #[error(
        "a trace may have 16 MiB of text, last an hour and carry 1 GiB, and this one is over; keep a part of it"
    )]
    TooLarge,
}

impl Trace {
    /// The size of the largest trace file, in bytes.
    pub const MAX_FILE: usize = 16 << 20;
    /// The longest time from the first message to the last.
    pub const MAX_DURATION: Duration = Duration::from_secs(3600);
    /// The most bytes in all messages.
    pub const MAX_PAYLOAD: usize = 1 << 30;

    /// Sorts `messages`, drops empty ones, and counts time from the first.
    pub fn new(mut messages: Vec<Event>) -> Result<Self, TraceError> {
        messages.retain(|message| message.size > 0);
        messages.sort_by_key(|message| message.time);
        let start = messages.first().ok_or(TraceError::Empty)?.time;
        let mut payload = 0usize;
        for message in &mut messages {
            message.time -= start;
            payload = payload.saturating_add(message.size);
            if message.time > Self::MAX_DURATION || payload > Self::MAX_PAYLOAD {
                return Err(TraceError::TooLarge);
            }
        }
        Ok(Self(messages))
    }

    /// Reads a trace file. A size of 514 is a Tor cell, and counts as the 536 bytes that it has in TLS.
    pub fn parse(file: &[u8]) -> Result<Self, TraceError> {
        if file.len() > Self::MAX_FILE {
            return Err(TraceError::TooLarge);
        }
        let file = crate::text::decode(file);
        if file.contains('\0') {
            return Err(TraceError::NotText);
        }
        Self::new(table::read(&crate::text::plain(&file))?)
    }

    /// The messages.
    pub fn messages(&self) -> &[Event] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trace_reads_alike_however_it_was_saved() {
        let expected = [(0, Direction::Up, 536), (2000, Direction::Down, 90)].map(
            |(nanos, direction, size)| Event {
                time: Time::from_nanos(nanos),
                direction,
                size,
            },
        );
        let windows =
            "\u{feff}time;way;size\r\n\r\n\"0\";\"S\";514 # a cell\r\n2000;r;90\r\n;;\r\n";
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let files: [&[u8]; 14] = [
            b"0.00E+00,s,514.0\n2.00E+03,r,90",
            b"sep=;\n1,59E+08;s;514\n159.002.000;r;90,0",
            b"```csv\n\"159,000,000\",s,514\n\"159,002,000\",r,90\n```",
            "１\u{a0}000;s;514\n3\u{202f}000;r;۹۰\n\u{1a}".as_bytes(),
            b"Size,Way,Time,Note\n514,s,0,\n90,r,2000,late",
            b",time,way,size\n0,0,s,514\n1,2000,r,90",
            b"time,way,size\n(ns),,(bytes)\n0,s,514\n2000,r,90",
            b"Time (ms);way;size\n1,5;s;514\n1,502;r;90",
            b"\"# a note, quoted\",,\n0 s 514\n2000,r 90",
            b"| time | way | size |\n|---|---|---|\n| 0 | s | 514 |\n| 2000 | r | 90 |",
            b"0,s,514\n2000,r,90",
            b"9000\tr\t90\n 7000, s, 536\n",
            windows.as_bytes(),
            &utf16,
        ];
        for file in files {
            assert_eq!(Trace::parse(file).unwrap().messages(), expected);
        }
    }

    #[test]
    fn bad_trace_is_refused_with_its_line() {
        for bad in [
            "0.5,s,514",
            "-1,s,514",
            "7,x,514",
            "7,s",
            "7,s,0",
            "7,s,1,448",
            "O,s,514",
            "1.500,s,514",
            "#REF!,s,514",
            "inf,s,514",
        ] {
            let error = Trace::parse(format!("# note\n{bad}\n9,r,1").as_bytes());
            assert_eq!(
                error,
                Err(TraceError::Line {
                    line: 2,
                    text: bad.into()
                })
            );
        }
        assert_eq!(
            Trace::parse(b"\xd4\xc3\xb2\xa1\x02\0"),
            Err(TraceError::NotText)
        );
        assert_eq!(Trace::parse(b"time,way,size\n"), Err(TraceError::Empty));
        assert_eq!(
            Trace::parse(b"0,s,1\n3600000000001,r,1"),
            Err(TraceError::TooLarge)
        );
        assert_eq!(
            Trace::parse(b"0,s,1\n0,r,1073741824"),
            Err(TraceError::TooLarge)
        );
    }
}
