mod close;
mod hostile;
mod negotiation;
mod opening;
mod pages;
mod shaping;
mod tampering;
mod vectors;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use super::sim::{Pair, Side};
use super::*;
use crate::options::{ServerOptions, WireOptions};
use crate::shape::Direction::{self, Down, Up};

const SHAPES: [&str; 4] = [
    "shape=random",
    "shape=constant size=500 interval=10ms",
    "shape=adaptive",
    "shape=off",
];

fn ms(n: u64) -> Duration {
    Duration::from_millis(n)
}

fn options(words: &str) -> WireOptions {
    let pairs = words
        .split_whitespace()
        .filter_map(|word| word.split_once('='));
    let pairs: Vec<_> = pairs
        .map(|(key, value)| (key.into(), value.into()))
        .collect();
    ServerOptions::parse(&pairs).unwrap().wire
}

/// Both sides with the same options, 10 ms apart.
fn pair(words: &str, seed: u64) -> Pair {
    Pair::new(options(words), options(words), ms(10), seed, seed)
}

fn session(side: &mut Side) -> &mut Session {
    side.session.as_mut().unwrap()
}

/// Collects the writes of one direction as they pass.
fn tap(pair: &mut Pair, direction: Direction) -> Rc<RefCell<Vec<Vec<u8>>>> {
    let writes = Rc::new(RefCell::new(Vec::new()));
    let log = writes.clone();
    pair.meddle(Box::new(move |way, _, bytes| {
        if way == direction {
            log.borrow_mut().push(bytes.clone());
        }
    }));
    writes
}

/// Runs until both sides have played their persona.
fn open(pair: &mut Pair) {
    while !pair.is_open() {
        assert!(pair.step(ms(30_000)));
    }
}

/// Runs until the client's first record has left, and returns where it ends.
fn hello_end(pair: &mut Pair) -> usize {
    let writes = tap(pair, Up);
    loop {
        assert!(pair.step(ms(30_000)));
        if let Screening::Caller(caller) = pair.judge(&writes.borrow().concat()) {
            return caller.consumed();
        }
    }
}

fn flip(offset: usize, bytes: &mut [u8], at: usize) {
    if let Some(byte) = at
        .checked_sub(offset)
        .and_then(|index| bytes.get_mut(index))
    {
        *byte ^= 1 << (at % 8);
    }
}

fn flip_on_the_way(pair: &mut Pair, direction: Direction, at: usize) {
    pair.meddle(Box::new(move |way, offset, bytes| {
        if way == direction {
            flip(offset, bytes, at);
        }
    }));
}

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|n| (n % 251) as u8).collect()
}
