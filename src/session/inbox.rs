//! The receiving direction: turns wire bytes into the application's data and control messages.

use std::borrow::Cow;

use super::{SessionError, frame};
use crate::fep::Key;
use crate::fep::stream::Receiver;
use crate::handshake::opening::SALT_LEN;

/// Something from the peer that the session must act on.
pub(super) enum Notice {
    /// The bridge's salt.
    Salt(Vec<u8>),
    /// A whole handshake message, without its length.
    Message(Vec<u8>),
    Switch,
    Ready,
    End,
    Abort(SessionError),
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// Under `ck1`, which is not forward secret and so carries no data.
    Handshake,
    /// Under `ck2`, in a session that is not established and may never be.
    Switched,
    Data,
    Ended,
}

#[derive(Default)]
pub(super) struct Inbox {
    /// `None` until a client has the bridge's salt.
    open: Option<(Receiver, Stage)>,
    /// The part of the salt, or of a handshake message, that has arrived.
    partial: Vec<u8>,
}

impl Inbox {
    pub(super) fn start(&mut self, receiver: Receiver) {
        self.open = Some((receiver, Stage::Handshake));
    }

    /// Moves to `ck2`. Bytes of a message that straddles the change would be a broken peer's.
    pub(super) fn switch(&mut self, key: Key) {
        if let Some((receiver, stage)) = &mut self.open {
            receiver.rekey(key);
            *stage = Stage::Switched;
            if !std::mem::take(&mut self.partial).is_empty() {
                receiver.fail();
            }
        }
    }

    pub(super) fn admit_data(&mut self) {
        if let Some((_, stage)) = &mut self.open {
            *stage = Stage::Data;
        }
    }

    pub(super) fn fail(&mut self) {
        if let Some((receiver, _)) = &mut self.open {
            receiver.fail();
        }
    }

    pub(super) fn has_failed(&self) -> bool {
        self.open
            .as_ref()
            .is_some_and(|(receiver, _)| receiver.has_failed())
    }

    /// Consumes `wire` up to the next notice, handing data to `app` on the way.
    pub(super) fn next<'w>(
        &mut self,
        wire: &mut &'w mut [u8],
        app: &mut impl FnMut(Cow<'w, [u8]>),
    ) -> Option<Notice> {
        let Some((receiver, stage)) = &mut self.open else {
            let wanted = (SALT_LEN - self.partial.len()).min(wire.len());
            self.partial
                .extend_from_slice(wire.split_off_mut(..wanted)?);
            let whole = self.partial.len() == SALT_LEN;
            return whole.then(|| Notice::Salt(std::mem::take(&mut self.partial)));
        };
        loop {
            match read_frame(receiver.next_record(wire)?, stage, &mut self.partial, app) {
                Ok(None) => {}
                Ok(notice) => return notice,
                Err(Violation) => receiver.fail(),
            }
        }
    }

    #[cfg(any(test, feature = "_fuzzing"))]
    pub(super) fn impersonate(&self) -> Option<crate::fep::stream::Sender> {
        self.open.as_ref()?.0.impersonate()
    }

    pub(super) fn shrink(&mut self) {
        if let Some((receiver, _)) = &mut self.open {
            receiver.shrink();
        }
    }
}

/// An authentic frame in the wrong place. It is treated like a bad tag.
struct Violation;

fn read_frame<'w>(
    record: Cow<'w, [u8]>,
    stage: &mut Stage,
    partial: &mut Vec<u8>,
    app: &mut impl FnMut(Cow<'w, [u8]>),
) -> Result<Option<Notice>, Violation> {
    let Some((&kind, body)) = record.split_first() else {
        return Ok(None);
    };
    Ok(match (kind, *stage) {
        (frame::DATA, Stage::Data) => {
            app(match record {
                Cow::Borrowed(record) => Cow::Borrowed(&record[1..]),
                Cow::Owned(mut record) => {
                    record.remove(0);
                    Cow::Owned(record)
                }
            });
            None
        }
        (frame::HANDSHAKE, Stage::Handshake) => gather(partial, body)?.map(Notice::Message),
        (frame::SWITCH, Stage::Handshake) => Some(Notice::Switch),
        (frame::READY, Stage::Switched | Stage::Data) => Some(Notice::Ready),
        (frame::END, Stage::Data) => {
            *stage = Stage::Ended;
            Some(Notice::End)
        }
        (frame::ABORT, _) => Some(Notice::Abort(frame::abort_reason(body))),
        (frame::HANDSHAKE..=frame::END, _) => return Err(Violation),
        // Left for later releases.
        _ => None,
    })
}

/// Adds a piece to a handshake message. A message ends where its last record does.
fn gather(partial: &mut Vec<u8>, piece: &[u8]) -> Result<Option<Vec<u8>>, Violation> {
    if partial.len() + piece.len() > 2 + frame::MAX_MESSAGE {
        return Err(Violation);
    }
    partial.extend_from_slice(piece);
    let Some((len, body)) = partial.split_first_chunk() else {
        return Ok(None);
    };
    match body.len().cmp(&u16::from_be_bytes(*len).into()) {
        std::cmp::Ordering::Less => Ok(None),
        std::cmp::Ordering::Equal => Ok(Some(std::mem::take(partial).split_off(2))),
        std::cmp::Ordering::Greater => Err(Violation),
    }
}
