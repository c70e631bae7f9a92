//! `key=value` options and certs.

#![no_main]

use schlep::handshake::Cert;
use schlep::options::{ClientOptions, ServerOptions, WireOptions, shape_pairs};
use schlep_fuzz::{assert_showable, checksummed, identity, pairs};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = checksummed(input, 4);
    if let Ok(cert) = text.parse::<Cert>().map_err(assert_showable) {
        assert_eq!(cert.to_string(), text);
    }

    let pairs = pairs(&String::from_utf8_lossy(input));
    if let Ok((_, warnings)) = ClientOptions::parse(&pairs).map_err(assert_showable) {
        warnings.into_iter().for_each(assert_showable);
    }
    let Ok(ServerOptions { wire, .. }) = ServerOptions::parse(&pairs).map_err(assert_showable)
    else {
        return;
    };
    if let Some(shape) = &wire.shape {
        let spelled_out = ServerOptions::parse(&shape_pairs(shape)).unwrap();
        assert_eq!(spelled_out.wire.shape, wire.shape);
    }
    // Whatever a bridge accepts, its clients understand from the Bridge line.
    let mut line = wire.client_pairs();
    line.push(("cert".into(), identity().cert().to_string()));
    let (ClientOptions { wire: client, .. }, warnings) = ClientOptions::parse(&line).unwrap();
    assert_eq!(warnings, [""; 0]);
    let carried = |side: &WireOptions| {
        let prefix = (side.printable_prefix, side.persona_prefix);
        (prefix, side.persona.clone(), side.close_every, side.mtu)
    };
    assert_eq!(carried(&client), carried(&wire));
    assert_eq!(
        client.shape.unwrap_or_default(),
        wire.shape.unwrap_or_default()
    );
});
