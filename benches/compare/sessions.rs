//! Both outer ends of connections through a tunnel.

use std::{
    io::{Read, Write},
    net::TcpStream,
    thread::sleep,
};

use anyhow::{Context, Result, ensure};

use crate::{
    plan::{Plan, turns},
    tunnel::{CELL, Entrance, Tunnel},
};

/// Connections that were opened together. Handshakes may finish in any order, so `near[i]` need
/// not lead to `far[i]`; every operation therefore covers the whole batch.
pub struct Batch {
    pub near: Vec<TcpStream>,
    pub far: Vec<TcpStream>,
}

impl Batch {
    /// Opens `count` connections and echoes one cell on each.
    pub fn open(tunnel: &Tunnel, count: usize) -> Result<Self> {
        Self::open_at(&tunnel.entrance, tunnel, count)
    }

    pub fn open_at(entrance: &Entrance, tunnel: &Tunnel, count: usize) -> Result<Self> {
        let cell = [0xa5; CELL];
        let near: Vec<_> = (0..count)
            .map(|_| entrance.connect())
            .collect::<Result<_>>()?;
        // Shadowsocks dials its upstream only once it has data.
        send(&near, &cell)?;
        let far: Vec<_> = (0..count).map(|_| tunnel.accept()).collect::<Result<_>>()?;
        expect(&far, &cell)
            .and_then(|()| send(&far, &cell))
            .and_then(|()| expect(&near, &cell))
            .with_context(|| tunnel.blame("did not echo"))?;
        Ok(Self { near, far })
    }

    /// Sends `length` bytes up every connection, and then down. They must fit the socket buffers.
    pub fn echo(&self, length: usize) -> Result<()> {
        echo(std::slice::from_ref(self), length)
    }
}

/// [`Batch::echo`] on many batches at once.
pub fn echo(batches: &[Batch], length: usize) -> Result<()> {
    let message = vec![0x5a; length];
    batches
        .iter()
        .try_for_each(|batch| send(&batch.near, &message))?;
    for batch in batches {
        expect(&batch.far, &message)?;
        send(&batch.far, &message)?;
    }
    batches
        .iter()
        .try_for_each(|batch| expect(&batch.near, &message))
}

/// One connection for each turn of each round, past its opening, in the order of play. Each has
/// its own server, since schlep and obfs4 draw a distribution of sizes for each bridge.
pub fn one_per_turn(plan: &Plan) -> Result<Vec<(Tunnel, Batch)>> {
    let opened = turns(&plan.contenders, plan.rounds())
        .map(|who| {
            let tunnel = Tunnel::tcp(plan, who)?;
            let batch = Batch::open(&tunnel, 1)?;
            Ok((tunnel, batch))
        })
        .collect::<Result<_>>()?;
    let openings = plan.contenders.iter().map(|who| who.opening());
    sleep(openings.max().unwrap_or_default());
    Ok(opened)
}

fn send(streams: &[TcpStream], message: &[u8]) -> Result<()> {
    for mut stream in streams {
        stream
            .write_all(message)
            .context("writing into the tunnel")?;
    }
    Ok(())
}

fn expect(streams: &[TcpStream], message: &[u8]) -> Result<()> {
    let mut received = vec![0; message.len()];
    for mut stream in streams {
        stream
            .read_exact(&mut received)
            .context("reading from the tunnel")?;
        ensure!(received == message, "the tunnel changed the bytes");
    }
    Ok(())
}
