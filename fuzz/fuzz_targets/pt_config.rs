//! A managed proxy's environment and flags. Each line of the input is a variable or an argument.

#![no_main]

use std::ffi::OsString;

use schlep::pt::config::{Config, Inputs, LogConfig, Mode, Role};
use schlep::pt::version::{self, Version};

fn os(bytes: &[u8]) -> OsString {
    #[cfg(unix)]
    return std::os::unix::ffi::OsStringExt::from_vec(bytes.to_vec());
    #[cfg(not(unix))]
    return String::from_utf8_lossy(bytes).into_owned().into();
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (mut args, mut env) = (Vec::new(), std::collections::BTreeMap::new());
    for line in input
        .split(|byte| *byte == b'\n')
        .filter(|line| !line.is_empty())
    {
        match line.iter().position(|byte| *byte == b'=') {
            Some(at) if line.starts_with(b"TOR_") => {
                env.insert(os(&line[..at]), os(&line[at + 1..]));
            }
            _ => args.push(os(line)),
        }
    }
    let proxy = env
        .get(&os(b"TOR_PT_PROXY"))
        .is_some_and(|uri| !uri.is_empty());
    let inputs = Inputs::new(&args, env);
    // The fuzzer must open no file of this machine.
    if inputs.flags.has("optionsFile") {
        return;
    }
    let offer = inputs.offer();
    let Some((token, version)) = version::negotiate(offer.as_deref()) else {
        return;
    };
    assert!(offer.is_none_or(|offer| offer.contains(token)));
    if let Ok(log) = LogConfig::read(&inputs, version) {
        assert_eq!(log.unscrubbed, inputs.flags.has("unsafeLogging"));
    }
    let config = match Config::read(&inputs, version) {
        Ok(config) => config,
        Err(error) => return assert!(!error.to_string().is_empty()),
    };
    assert!(inputs.flags.error.is_none() && !config.transports.is_empty());
    assert!(config.mode == Mode::Socks5 || version != Version::V1);
    match config.role {
        Role::Client(client) => {
            assert_eq!(
                config.proxied,
                proxy || inputs.flags.has("proxy"),
                "a direct fallback"
            );
            assert_eq!(client.bridge.is_none(), config.mode == Mode::Socks5);
            let chosen = ["proxylistenaddr", "proxylistenhost"].map(|flag| inputs.flags.has(flag));
            assert!(client.listen.ip().is_loopback() || chosen.contains(&true));
        }
        Role::Server(server) => {
            assert!(!config.proxied && server.upstream.target.port() != 0);
            assert!(server.upstream.cookie_file.is_none() || !matches!(config.mode, Mode::Udp(_)));
        }
    }
});
