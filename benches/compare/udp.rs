//! Datagrams of 1,200 bytes as fast as a tunnel delivers them, each way in turn.

use std::{
    io::ErrorKind,
    net::{Ipv4Addr, UdpSocket},
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};

use crate::{
    plan::{Plan, turns},
    report::{Bound, Report},
    tunnel::{Contender, OPENING, PATIENCE, Tunnel},
};

const SIZE: usize = 1200;
/// Datagrams in flight. Flooding instead would spend the cores on packets that are dropped.
const WINDOW: usize = 32;
/// After this much silence, whatever is in flight counts as lost.
const LOSS_TIMEOUT: Duration = Duration::from_millis(20);
const DIRECTIONS: [&str; 2] = ["Upload", "Download"];

pub fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    let opened = turns(
        &plan.without(&[Contender::Release, Contender::Obfs4]),
        plan.rounds(),
    )
    .map(|who| {
        let tunnel = Tunnel::udp(plan, who)?;
        let ends = associate(&tunnel)?;
        Ok((tunnel, ends))
    })
    .collect::<Result<Vec<_>>>()?;
    sleep(OPENING);
    let speed = |direction| format!("{direction}, thousand packets/s");
    for (tunnel, (near, far)) in opened {
        for ((from, to), direction) in [(&near, &far), (&far, &near)].into_iter().zip(DIRECTIONS) {
            let (started, cpu) = (Instant::now(), tunnel.cpu()?);
            let (sent, delivered) = transfer(from, to, plan.turn())?;
            ensure!(delivered > 0.0, tunnel.blame("delivered nothing"));
            let rate = delivered / started.elapsed().as_secs_f64() / 1e3;
            let cost = (tunnel.cpu()? - cpu) * 1e6 / delivered;
            let lost = 100.0 * (1.0 - delivered / sent);
            report.record(&speed(direction), tunnel.who, rate);
            report.record(&format!("{direction}, CPU us/packet"), tunnel.who, cost);
            report.record(&format!("{direction}, % lost"), tunnel.who, lost);
        }
    }
    for direction in DIRECTIONS {
        report.target_against(
            &speed(direction),
            Contender::Shadowsocks,
            Bound::AtLeast(1.0),
        );
    }
    Ok(())
}

/// Both outer ends, connected through the tunnel, with nothing in flight.
fn associate(tunnel: &Tunnel) -> Result<(UdpSocket, UdpSocket)> {
    let (near, far) = (
        UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?,
        tunnel.datagram_exit()?,
    );
    near.connect(tunnel.entrance.address)?;
    near.set_read_timeout(Some(LOSS_TIMEOUT))?;
    far.set_read_timeout(Some(LOSS_TIMEOUT))?;
    let (started, mut buffer) = (Instant::now(), [0; SIZE]);
    while started.elapsed() < PATIENCE {
        near.send(&buffer)?;
        if let Ok((_, server)) = far.recv_from(&mut buffer) {
            far.connect(server)?;
            return Ok((near, far));
        }
    }
    bail!(tunnel.blame("carried no datagram"))
}

/// Keeps the window full for `duration`, and returns how many were sent and how many arrived.
fn transfer(from: &UdpSocket, to: &UdpSocket, duration: Duration) -> Result<(f64, f64)> {
    let (message, mut buffer) = ([0x5a; SIZE], [0; 2 * SIZE]);
    let (started, mut sent, mut delivered, mut in_flight) = (Instant::now(), 0_u32, 0_u32, 0);
    loop {
        while in_flight < WINDOW && started.elapsed() < duration {
            from.send(&message)?;
            sent += 1;
            in_flight += 1;
        }
        if in_flight == 0 {
            return Ok((sent.into(), delivered.into()));
        }
        match to.recv(&mut buffer) {
            Ok(length) if buffer[..length] == message => {
                delivered += 1;
                in_flight -= 1;
            }
            // Left over from `associate`.
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => in_flight = 0,
            Err(error) => return Err(error.into()),
        }
    }
}
