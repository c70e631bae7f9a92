//! Upstream proxies. The input is a URI, a target and the proxy's replies, with LF between them.

#![no_main]

use schlep::net::{Proxy, Target};
use schlep_fuzz::{Script, assert_showable};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut parts = input.splitn(3, |byte| *byte == b'\n');
    let mut next = || parts.next().unwrap_or_default();
    let (uri, target) = (
        String::from_utf8_lossy(next()),
        String::from_utf8_lossy(next()),
    );
    let (Ok(proxy), Ok(target)) = (
        uri.parse::<Proxy>().map_err(assert_showable),
        target.parse::<Target>().map_err(assert_showable),
    ) else {
        return;
    };
    assert_eq!(target.to_string().parse().as_ref(), Ok(&target));

    let tunnel = async |stream: &mut Script<'_>| {
        proxy.tunnel(stream, &target).await.map_err(assert_showable)
    };
    let replies = next();
    let (outcome, script) = Script::play(replies, tunnel);
    if script.written.starts_with(b"CONNECT") {
        // Neither the target nor the login can add a line to the request.
        let request = str::from_utf8(&script.written).unwrap();
        assert_eq!(request.lines().count(), 3 + usize::from(uri.contains('@')));
    }
    if outcome.is_ok() {
        // The exchange takes exactly its own bytes, and leaves the target's.
        let own = &replies[..replies.len() - script.unread.len()];
        assert!(Script::play(own, tunnel).0.is_ok());
        assert!(Script::play(&own[..own.len() - 1], tunnel).0.is_err());
    }
});
