use std::time::Duration;

use super::*;
use crate::handshake::Identity;
use crate::shape::{Constant, Pace, Shape};

fn pairs(words: &str) -> Vec<(String, String)> {
    let pairs = words.split(' ').filter_map(|word| word.split_once('='));
    pairs
        .map(|(key, value)| (key.into(), value.into()))
        .collect()
}

fn server(words: &str) -> Result<WireOptions, String> {
    ServerOptions::parse(&pairs(words))
        .map(|options| options.wire)
        .map_err(|error| error.to_string())
}

fn cert() -> String {
    format!("cert={}", Identity::from_bytes(&[1; 64]).cert())
}

#[test]
fn values_are_read_as_people_type_them() {
    let pace = |size, micros| Pace::new(size, Duration::from_micros(micros)).unwrap();
    let expected = Constant {
        up: pace(1024, 2500),
        down: pace(1500, 1_500_000),
    };
    let options = server(
        "Shape=Constant size=1KiB interval=\"2.5MS\" down-size=1.5k down-interval=1.5s size=1KiB",
    );
    assert_eq!(options.unwrap().shape, Some(Shape::Constant(expected)));
    for rate in "2000000 2M 2000kB/s 2000kb 2MBps 2MBytes ２M 16Mbit 16Mb 16Mb/s 16Mbps 16mbps 16000kb/s 16Mbit/s .016Gbps".split(' ') {
        assert_eq!(
            server(&format!("max-rate={rate}")).unwrap().max_rate,
            2_000_000,
            "{rate}"
        );
    }
    for time in ["1d", "24h", "23h60m", "23.5hours30min", "1Day", "۱d"] {
        let timeout = server(&format!("idle-timeout={time}"))
            .unwrap()
            .idle_timeout;
        assert_eq!(timeout, Some(Duration::from_secs(86_400)), "{time}");
    }
}

#[test]
fn bad_options_name_cause_and_remedy() {
    for (words, message) in [
        ("shpe=off", "unknown option \"shpe\"; did you mean shape?"),
        ("idle_timeout=5s", "did you mean idle-timeout?"),
        ("maxrate=1", "did you mean max-rate?"),
        ("metric=1", "did you mean metrics?"),
        ("iat-mode=0", "belongs to obfs4"),
        ("zzz=1", "the options are shape,"),
        ("shape=constnat", "expected random, constant,"),
        (
            "shape=constant interval=10",
            "bad value \"10\" for option interval: expected a time with its unit",
        ),
        ("shape=constant size=0", "from 1 to 65535"),
        ("shape=constant size=1.5", "from 1 to 65535"),
        ("shape=constant up-size=-1", "option up-size"),
        ("max-rate=500.000", "option max-rate"),
        ("max-rate=8MBPS", "2MB/s for bytes or 16Mb/s for bits"),
        ("idle-timeout=1h30", "option idle-timeout"),
        ("idle-timeout=5m5m", "option idle-timeout"),
        ("size=100", "option size works only with shape=constant"),
        ("shape=off epoch=1s", "only with shape=adaptive"),
        ("top-rate=1M", "only with shape=pages"),
        ("shape=pages rate=39k", "from 40k to 10M"),
        ("shape=pages rate=2M top-rate=1M", "raise top-rate"),
        ("shape=mimic", "needs profile=FILE"),
        ("shape=off shape=random", "given twice"),
        ("close-every=5000", "only with close=boundary"),
        ("close=boundary close-every=10", "from 1000"),
        ("shape=constant size=5 prefix=printable", "raise size"),
        ("metrics=0", "a port from 1"),
        ("cert=x", "belongs in a client's Bridge line"),
        (&"a=b ".repeat(65), "more than 64 options"),
    ] {
        let error = server(words).unwrap_err();
        assert!(error.contains(message), "{words}: {error}");
    }
}

#[test]
fn client_needs_a_cert_and_only_warns_of_unknown_options() {
    assert_eq!(
        ClientOptions::parse(&pairs("shape=off")).unwrap_err(),
        OptionError::MissingCert
    );
    assert!(matches!(
        ClientOptions::parse(&pairs("cert=abc")),
        Err(OptionError::Cert(_))
    ));
    let (options, warnings) = ClientOptions::parse(&pairs(&format!("{} prefx=1", cert()))).unwrap();
    assert_eq!(
        warnings,
        ["ignoring unknown option \"prefx\"; did you mean prefix?"]
    );
    assert!(!format!("{options:?}").contains(&cert()[5..20]));
}

#[test]
fn bridges_options_reach_the_client_through_its_line() {
    for words in [
        "",
        "shape=off",
        "shape=adaptive epoch=1.25s",
        "shape=pages",
        "shape=pages rate=5M",
        "shape=pages top-rate=50k",
        "shape=constant",
        "shape=constant up-size=65535 down-interval=1.001ms prefix=printable close=boundary mtu=1300",
        &format!(
            "prefix=persona persona={}",
            crate::shape::Persona::derive(&[1; 32])
        ),
    ] {
        let bridge = server(words).unwrap();
        let line = [pairs(&cert()), bridge.client_pairs()].concat();
        assert!(
            line.iter()
                .all(|(_, value)| !value.contains(['=', ',', ';', ':', '\\', '#', '%', ' ']))
        );
        assert_eq!(ClientOptions::parse(&line).unwrap().0.wire, bridge);

        let terms = Terms {
            shape: bridge.shape,
            close_every: bridge.close_every,
            persona: bridge.persona,
            mux: true,
            user: Some(crate::handshake::Token([0xfb; 16])),
            user_rate: Some(2_000_000),
        };
        assert_eq!(Terms::decode(&terms.encode()), Some(terms));
    }
}
