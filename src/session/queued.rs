//! The application's data on its way into a write, and how a burst leaves without being copied.
//!
//! A record's text is three bytes and then the data. Those three are written over the end of the
//! piece before, which is out of the way by then:
//!
//! ```text
//! queue   | piece 1     :...| piece 2      :...| piece 3         |
//!                       |<-- stays here -->|
//! wire    | record 1 | length block | gap |...| tag | record 3, with the padding |
//! ```

use std::io::IoSlice;
use std::ops::{Deref, Range};

use super::frame;
use crate::fep::stream::Output;

/// The length of the padding, and the type of the frame.
const HEAD: usize = 3;

pub(super) enum Queued<'a> {
    Shared(&'a [u8]),
    /// What a write uses of it may be overwritten.
    Lent(&'a mut [u8], &'a mut Gaps),
}

/// The parts of a write that lie in the queue, each with the offset in the wire's buffer at which
/// it belongs.
#[derive(Default)]
pub(crate) struct Gaps(Vec<(usize, Range<usize>)>);

impl Queued<'_> {
    /// Seals `piece` where it lies, if it can. All that lies before it must be sealed already.
    pub(super) fn seal_in_place(&mut self, piece: Range<usize>, output: &mut Output) -> bool {
        let Self::Lent(data, gaps) = self else {
            return false;
        };
        if piece.start < HEAD || !output.takes_whole(1 + piece.len()) {
            return false;
        }
        let text = &mut data[piece.start - HEAD..piece.end];
        text[HEAD - 1] = frame::DATA;
        let gap = output.seal_in_place(text, piece.len());
        gaps.0.push((gap, piece.start - HEAD..piece.end - HEAD));
        true
    }
}

impl Deref for Queued<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Shared(data) => data,
            Self::Lent(data, _) => data,
        }
    }
}

impl Gaps {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The whole write, in order.
    pub(crate) fn fill<'a>(&self, wire: &'a [u8], queue: &'a [u8]) -> Vec<IoSlice<'a>> {
        let (mut pieces, mut from) = (Vec::with_capacity(2 * self.0.len() + 1), 0);
        for (gap, text) in &self.0 {
            pieces.extend([&wire[from..*gap], &queue[text.clone()]].map(IoSlice::new));
            from = *gap;
        }
        pieces.push(IoSlice::new(&wire[from..]));
        pieces
    }
}
