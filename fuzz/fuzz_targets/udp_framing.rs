//! Datagrams laid end to end in a stream, as `transparent-UDP` and `STUN` carry them.

#![no_main]

use schlep::pt::config::Framing;
use schlep_fuzz::Script;

async fn read_all(framing: Framing, stream: &mut Script<'_>) -> Vec<Vec<u8>> {
    let mut datagrams = Vec::new();
    while let Ok(datagram) = framing.read(stream).await {
        datagrams.push(datagram);
    }
    datagrams
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for framing in [Framing::Length, Framing::Stun] {
        let read = |stream: &[u8]| Script::play(stream, async |s| read_all(framing, s).await).0;
        let framed = read(input)
            .into_iter()
            .map(|one| framing.frame(&one).unwrap());
        assert!(input.starts_with(&framed.collect::<Vec<_>>().concat()));
        // A datagram that is let in cannot garble the next.
        if let Some(framed) = framing.frame(input) {
            assert_eq!(read(&framed.repeat(2)), [input, input]);
        }
    }
});
