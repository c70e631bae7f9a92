//! A parent's SOCKS5 request.

#![no_main]

use schlep::net::Target;
use schlep::pt::socks::{Request, SocksError};
use schlep_fuzz::{Script, assert_showable};

type Parsed = (Vec<(String, String)>, Target);

async fn parse(stream: &mut Script<'_>) -> Result<Parsed, String> {
    let text = |error: SocksError| error.to_string();
    let request = Request::read(stream).await.map_err(text)?;
    let target = request.target(stream).await.map_err(text)?;
    Ok((request.pairs, target))
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (outcome, script) = Script::play(input, parse);
    match script.written[..] {
        [] => assert!(outcome.is_err()),
        [5, method] | [5, method @ 2, 1, 0] => {
            assert!(input[2..][..input[1].into()].contains(&method));
        }
        _ => panic!("answered {:?}", script.written),
    }
    let Ok((_, target)) = outcome.as_ref().inspect_err(|error| assert_showable(error)) else {
        return;
    };
    assert_eq!(target.to_string().parse().as_ref(), Ok(target));
    // The request takes exactly its own bytes, and leaves the payload.
    let request = &input[..input.len() - script.unread.len()];
    assert_eq!(Script::play(request, parse).0, outcome);
    assert!(
        Script::play(&request[..request.len() - 1], parse)
            .0
            .is_err()
    );
});
