//! How datagrams are laid end to end in a stream.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt};

const STUN_HEADER: usize = 20;

/// The framing of one of the UDP modes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// `transparent-UDP`: a big-endian length of two bytes, then the datagram.
    Length,
    /// `STUN`: nothing is added, since bytes 2 and 3 of a packet give the length after its header.
    Stun,
}

impl Framing {
    /// The bytes to send for `datagram`. `None` if the reader would not find its end, which would
    /// garble every datagram after it.
    pub fn frame(self, datagram: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Length => {
                let length = u16::try_from(datagram.len()).ok()?;
                Some([&length.to_be_bytes(), datagram].concat())
            }
            Self::Stun => {
                (stun_length(datagram.first_chunk()?) == datagram.len()).then(|| datagram.to_vec())
            }
        }
    }

    /// Reads the next datagram.
    pub async fn read(self, stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
        let (mut datagram, length) = match self {
            Self::Length => (Vec::new(), stream.read_u16().await?.into()),
            Self::Stun => {
                let mut header = [0; STUN_HEADER];
                stream.read_exact(&mut header).await?;
                (header.to_vec(), stun_length(&header))
            }
        };
        let start = datagram.len();
        datagram.resize(length, 0);
        stream.read_exact(&mut datagram[start..]).await?;
        Ok(datagram)
    }
}

fn stun_length(header: &[u8; STUN_HEADER]) -> usize {
    STUN_HEADER + usize::from(u16::from_be_bytes([header[2], header[3]]))
}
