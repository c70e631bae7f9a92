//! What the system knows of a TCP connection.

use std::any::Any;
use std::io::ErrorKind;
use std::time::Duration;

use tokio::net::TcpStream;

#[derive(Debug, Default)]
pub(super) struct Vitals {
    /// The peer has closed or reset it, or the system has given it up.
    pub(super) ended: bool,
    /// The send queue is not empty.
    pub(super) unacknowledged: bool,
    /// The bytes of it that have not even left.
    pub(super) unsent: usize,
    /// Counts whatever comes from the peer, its keepalives too.
    pub(super) segments: u32,
    /// The time since data or an acknowledgement came.
    pub(super) quiet: Duration,
}

impl Vitals {
    /// `None` for any stream but TCP. Only Linux tells more than whether it has ended.
    pub(super) fn of(socket: &dyn Any) -> Option<Self> {
        #[cfg(test)]
        if let Some(model) = socket.downcast_ref::<super::tests::tcp::End>() {
            return Some(model.vitals());
        }
        let tcp = socket.downcast_ref::<TcpStream>()?;
        let peer = tcp.peer_addr();
        #[cfg(target_os = "linux")]
        if let (Ok(local), Ok(peer)) = (tcp.local_addr(), &peer)
            && let Some(vitals) = linux::ask(local, *peer)
        {
            return Some(vitals);
        }
        Some(Self {
            ended: peer.is_err_and(|error| error.kind() == ErrorKind::NotConnected)
                || !matches!(tcp.take_error(), Ok(None)),
            // For all we know, so ask again.
            unacknowledged: cfg!(target_os = "linux"),
            ..Self::default()
        })
    }
}

/// Asks through `sock_diag(7)`, as `ss` does. `getsockopt` would give the same, but takes `unsafe`.
#[cfg(target_os = "linux")]
mod linux {
    use std::io::Read;
    use std::net::{IpAddr, SocketAddr};

    use nix::libc::{AF_INET, AF_INET6, AF_NETLINK, IPPROTO_TCP, NETLINK_SOCK_DIAG, NLM_F_REQUEST};
    use socket2::{Socket, Type};

    use super::{Duration, Vitals};

    const SOCK_DIAG_BY_FAMILY: u16 = 20;
    const INET_DIAG_INFO: u16 = 2;
    const REQUEST_LEN: u32 = 72;
    /// `nlmsghdr` and `inet_diag_msg`. Attributes follow.
    const REPLY_HEAD: usize = 88;

    pub(super) fn ask(local: SocketAddr, peer: SocketAddr) -> Option<Vitals> {
        let kind = Type::DGRAM.nonblocking();
        let mut kernel =
            Socket::new(AF_NETLINK.into(), kind, Some(NETLINK_SOCK_DIAG.into())).ok()?;
        kernel.send(&request(local, peer)).ok()?;
        let mut reply = [0; 1024];
        let len = kernel.read(&mut reply).ok()?;
        parse(&reply[..len])
    }

    /// `nlmsghdr` and `inet_diag_req_v2`.
    fn request(local: SocketAddr, peer: SocketAddr) -> Vec<u8> {
        let address = |address: SocketAddr| match address.ip() {
            IpAddr::V4(ip) => [&ip.octets()[..], &[0; 12]].concat(),
            IpAddr::V6(ip) => ip.octets().to_vec(),
        };
        let (family, interface) = match peer {
            SocketAddr::V4(_) => (AF_INET, 0),
            SocketAddr::V6(peer) => (AF_INET6, peer.scope_id()),
        };
        let (any_state, any_cookie) = ([0xff; 4], [0xff; 8]);
        [
            &REQUEST_LEN.to_ne_bytes()[..],
            &SOCK_DIAG_BY_FAMILY.to_ne_bytes(),
            &(NLM_F_REQUEST as u16).to_ne_bytes(),
            &[0; 8],
            &[
                family as u8,
                IPPROTO_TCP as u8,
                1 << (INET_DIAG_INFO - 1),
                0,
            ],
            &any_state,
            &local.port().to_be_bytes(),
            &peer.port().to_be_bytes(),
            &address(local),
            &address(peer),
            &interface.to_ne_bytes(),
            &any_cookie,
        ]
        .concat()
    }

    fn parse(reply: &[u8]) -> Option<Vitals> {
        let short = |bytes: &[u8], at| Some(u16::from_ne_bytes(*bytes.get(at..)?.first_chunk()?));
        let word = |bytes: &[u8], at| Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?));
        if short(reply, 4)? != SOCK_DIAG_BY_FAMILY {
            return None;
        }
        let mut attributes = reply.get(REPLY_HEAD..)?;
        while short(attributes, 2)? != INET_DIAG_INFO {
            let len = usize::from(short(attributes, 0)?).max(4);
            attributes = attributes.get(len.next_multiple_of(4)..)?;
        }
        // `tcp_info`, of which Linux 4.6 has all of these.
        let info = attributes.get(4..short(attributes, 0)?.into())?;
        let [
            unacked,
            last_data_recv,
            last_ack_recv,
            segs_in,
            notsent_bytes,
        ] = [24, 52, 56, 140, 144].map(|at| word(info, at));
        let unsent = notsent_bytes? as usize;
        Some(Vitals {
            // Neither ESTABLISHED, FIN_WAIT1 nor FIN_WAIT2.
            ended: !matches!(info[0], 1 | 4 | 5),
            unacknowledged: unsent > 0 || unacked? > 0,
            unsent,
            segments: segs_in?,
            quiet: Duration::from_millis(last_data_recv?.min(last_ack_recv?).into()),
        })
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    async fn until(tcp: &TcpStream, holds: impl Fn(Vitals) -> bool) {
        let wait = async {
            while !Vitals::of(tcp).is_some_and(&holds) {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        let waited = tokio::time::timeout(Duration::from_secs(60), wait).await;
        assert!(waited.is_ok(), "{:?}", Vitals::of(tcp));
    }

    #[tokio::test]
    async fn kernel_tells_of_silence_a_closed_window_a_fin_and_a_reset() {
        for (listen, dial) in [
            ("127.0.0.1:0", "127.0.0.1"),
            ("[::1]:0", "::1"),
            ("[::ffff:127.0.0.1]:0", "127.0.0.1"),
        ] {
            let listener = crate::net::listen(listen.parse().unwrap()).unwrap();
            let port = listener.local_addr().unwrap().port();
            let mut peer = TcpStream::connect((dial, port)).await.unwrap();
            let (tcp, _) = listener.accept().await.unwrap();
            until(&tcp, |v| {
                v.quiet.as_millis() > 20 && !v.ended && !v.unacknowledged
            })
            .await;
            let before = Vitals::of(&tcp).unwrap().segments;
            while tcp.try_write(&[0; 1 << 16]).is_ok() {}
            until(&tcp, |v| {
                v.unsent > 0 && v.unacknowledged && v.segments > before && !v.ended
            })
            .await;
            if dial == "::1" {
                peer.shutdown().await.unwrap();
            } else {
                drop(peer);
            }
            until(&tcp, |v| v.ended).await;
        }
    }
}
