use super::*;
use crate::handshake::Identity;

const FINGERPRINT: &str = "4352E58420E68F5E40BF7C74FADDCCD9D1349413";

fn cert() -> String {
    let certs = (0..=255).map(|seed| Identity::from_bytes(&[seed; 64]).cert().to_string());
    certs.into_iter().find(|cert| cert.contains('-')).unwrap()
}

fn clean() -> String {
    let cert = cert();
    format!("Bridge schlep 192.0.2.1:443 {FINGERPRINT} cert={cert} shape=constant interval=20ms")
}

fn tidied(text: &str) -> Result<String, BridgeLineError> {
    text.parse::<BridgeLine>().map(|line| line.to_string())
}

#[test]
fn pasted_forms_read_like_the_clean_line() {
    let clean = clean();
    let groups: Vec<&str> = (0..10).map(|n| &FINGERPRINT[4 * n..][..4]).collect();
    for pasted in [
        clean.clone(),
        clean.replace("Bridge ", ""),
        clean.replace("Bridge schlep ", ""),
        clean.replace("Bridge schlep", "bridge Schlep"),
        clean.replace(FINGERPRINT, &FINGERPRINT.to_lowercase()),
        clean.replace(FINGERPRINT, &groups.join(" ")),
        clean.replace(":443", ""),
        clean.replace(':', "："),
        clean.replace(' ', "\u{a0}"),
        clean.replace(' ', " \t "),
        clean.replace(' ', "\r\n"),
        clean.replace(' ', " \\\n  "),
        clean.replace('=', " = "),
        clean.replace('-', "\u{2011}"),
        clean.replace(" shape", ",shape"),
        clean.chars().flat_map(|c| [c, '\u{200b}']).collect(),
        format!("\u{feff}{clean}\r\n"),
        format!("'{clean}'"),
        format!("\u{201c}{clean}\u{201d}."),
        format!("\u{202a}{clean}\u{202c}\u{200f}"),
        format!("```\n{clean}\n```"),
        format!("# schlep 192.0.2.9:1 cert=old\n{clean} # new"),
        format!("At 10:30 Ann wrote:\n> Try schlep with {clean}\n> Regards\n\n-- \nann"),
        format!(
            "UseBridges 1\nClientTransportPlugin schlep exec /bin/schlep\n{clean}\nSocksPort 9050"
        ),
        format!(
            "$ schlep server --listen 443 shape=constant\ninfo: listening on [::]:443\n{clean}\nwarning: nothing listens at 127.0.0.1:22\n^C\nann@host:~$ "
        ),
        format!(
            "May 1 10:30:00 host schlep[7]: \x1b[1m{clean}\x1b[0m\nMay 1 10:30:01 host systemd[1]: Started"
        ),
        format!("ServerTransportListenAddr schlep 0.0.0.0:443\n{clean}"),
        format!("[10:30] Ann: try schlep\n10:31 **{clean}** 👍\n[10:32] Bob: thanks"),
        format!("Use this ({clean}) and tell me"),
        format!("Use {clean}. Tell me if it works!"),
        format!("[{clean}]"),
        format!("<{clean}>"),
        format!("【{clean}】"),
        format!("_{clean}_"),
        format!("{clean}\nAnn"),
        format!("{clean}\n-- \nann, +1 555 0100\nhttps://example.org/?from=mail"),
        format!("{clean}\n\nSent from my phone"),
        format!(
            "<p>Bridge:<br><code class=\"x\">{}</code></p><p>Bye</p>",
            clean.replace(' ', "&nbsp;").replace('=', "&#61;")
        ),
        format!(
            "{{\"bridge\": \"{}\\n\", \"port\": 9050}}",
            clean.replace('=', "\\u003d")
        ),
        format!(
            "[bridges]\nbridges = [\n  \"{clean}\",\n]\nenabled = true\n[[bridges.transports]]\nprotocols = [\"schlep\"]\npath = \"/bin/schlep\""
        ),
        format!("bridges:\n  - {clean}\nlisten: 127.0.0.1:9050"),
        format!("BRIDGE={}\nstate = /var/x", &clean[7..]),
        clean.replace('=', "=3D").replace("4352", "43=\r\n52"),
        clean
            .replace(' ', "%20")
            .replace('=', "%3D")
            .replace(':', "%3A"),
        clean.replace('-', "\\-"),
        format!("obfs4 192.0.2.2:80 cert=a iat-mode=0\n{clean}\nobfs4 192.0.2.3:80 cert=b"),
    ] {
        assert_eq!(tidied(&pasted).as_ref(), Ok(&clean), "{pasted:?}");
    }
}

#[test]
fn line_break_may_fall_anywhere_after_the_address() {
    for clean in [
        clean(),
        clean() + " size=1400",
        clean() + " idle-timeout=1h30m",
        clean().replace(&format!(" {FINGERPRINT}"), "") + " max-rate=1.5MB",
    ] {
        for at in "Bridge schlep 192.0.2.1:443".len()..clean.len() {
            for line_break in ["\n", "\r\n", " \r\n> > "] {
                let pasted = format!("{}{line_break}{}", &clean[..at], &clean[at..]);
                assert_eq!(tidied(&pasted).as_ref(), Ok(&clean), "{pasted:?}");
            }
        }
    }
}

#[test]
fn text_wrapped_at_any_usual_width_is_rejoined() {
    let clean = clean();
    for width in 30..=100 {
        let lines: Vec<_> = clean
            .as_bytes()
            .chunks(width)
            .map(String::from_utf8_lossy)
            .collect();
        assert_eq!(tidied(&lines.join("\n")).as_ref(), Ok(&clean), "{width}");
    }
}

#[test]
fn space_inside_the_cert_is_closed_up() {
    let (clean, cert) = (clean(), cert());
    let pasted = clean.replace(&cert, &format!("{} {}", &cert[..40], &cert[40..]));
    assert_eq!(tidied(&pasted), Ok(clean));
}

#[test]
fn address_may_be_ipv6_or_a_name_and_the_fingerprint_is_optional() {
    for address in ["[2001:db8::1]:8443", "bridge.example:80", "localhost:1"] {
        for fingerprint in ["", "<FINGERPRINT>"] {
            let line: BridgeLine = format!("schlep {address} {fingerprint} cert=x")
                .parse()
                .unwrap();
            assert_eq!((line.address.as_str(), line.fingerprint), (address, None));
            assert_eq!(line.pairs, [("cert".to_owned(), "x".to_owned())]);
        }
    }
}

#[test]
fn each_mistake_has_its_own_error() {
    use BridgeLineError::*;
    let clean = clean();
    for (text, error) in [
        (String::new(), Missing),
        ("Bridge schlep cert=x".into(), Missing),
        (
            clean.replace("schlep", "obfs4"),
            OtherTransport("obfs4".into()),
        ),
        (format!("Bridge 192.0.2.1:443 {FINGERPRINT}"), NoTransport),
        (format!("{clean}\n{clean}"), Several(2)),
        (clean.replace("192.0.2.1", "<IP ADDRESS>"), Placeholder),
        (clean.replace("4352", "352"), Fingerprint(39)),
        (clean.replace("shape=", "shape "), Stray("shape".into())),
        (format!("{clean} fast"), Stray("fast".into())),
        (format!("{clean}\nprefix printable"), Stray("prefix".into())),
        (
            format!("{clean} size=100\n1 new message"),
            Stray("1".into()),
        ),
        (format!("{clean} size=14\n00000"), Stray("00000".into())),
        (clean.repeat(100), TooLong),
    ] {
        assert_eq!(tidied(&text), Err(error), "{text:?}");
    }
}

#[test]
fn option_after_prose_is_never_dropped() {
    let text = format!("{}\n\nIf it is blocked, add prefix=printable", clean());
    let usable = |line: BridgeLine| crate::options::ClientOptions::parse(&line.pairs).is_ok();
    assert!(!text.parse().is_ok_and(usable));
    let slip = format!("{} prefx=printable", clean());
    assert_eq!(tidied(&slip.replace(" prefx", "\n\nprefx")), Ok(slip));
}

#[test]
fn each_of_several_lines_is_read_whole() {
    let one = clean() + " size=14";
    let two = clean().replace("192.0.2.1", "[2001:db8::2]");
    let all = |text: &str| {
        let lines = BridgeLine::parse_all(text).unwrap().into_iter();
        lines
            .map(|line| line.map(|line| line.to_string()))
            .collect::<Vec<_>>()
    };
    for text in [
        format!("{one}\n{two}"),
        format!("{one} {two}"),
        format!("Bridge #1: {one}\nBridge #2: {two} #3 is gone"),
        format!("1. {one}\n2. {two}"),
        format!("[\"{one}\", \"{two}\"]"),
        format!("At home:\n{one}\n\nAt work: {two}\nAnn"),
        format!("{one}\n{two}").replace("Bridge schlep ", ""),
    ] {
        assert_eq!(all(&text), [Ok(one.clone()), Ok(two.clone())], "{text}");
    }
    let faulty = format!(
        "{}\nBridge schlep cert=x\n{two}",
        one.replace("schlep", "shlep")
    );
    let other = BridgeLineError::OtherTransport("shlep".into());
    assert_eq!(
        all(&faulty),
        [Err(other), Err(BridgeLineError::Missing), Ok(two)]
    );
    let many = BridgeLine::parse_all(&format!("{one}\n").repeat(65));
    assert_eq!(many, Err(BridgeLineError::TooMany));
}

#[test]
fn new_shape_replaces_the_settings_of_the_old() {
    for (added, ending) in [
        (("interval", "5ms"), "shape=constant interval=5ms"),
        (("shape", "off"), "shape=off"),
    ] {
        let mut line: BridgeLine = clean().parse().unwrap();
        line.amend(vec![(added.0.into(), added.1.into())]);
        assert_eq!(
            line.to_string(),
            clean().replace("shape=constant interval=20ms", ending)
        );
    }
}

#[test]
fn errors_show_neither_a_cert_nor_a_control_character() {
    let cert = cert();
    let error = tidied(&format!("schlep 192.0.2.1:1 \x1b[2J{cert}"))
        .unwrap_err()
        .to_string();
    assert!(
        !error.contains('\x1b') && !error.contains(&cert[..20]),
        "{error}"
    );
}

#[test]
fn litter_never_panics_and_never_loses_an_option_in_silence() {
    use crate::options::ClientOptions;
    use rand::{RngExt, SeedableRng};

    let litter: Vec<_> = "\n|\n\n| |\"|(|)|[|]|<|>|*|\\|&|;|,|=|é|👍|\x1b[1m|<br>|\n-- \n|\nAnn\n"
        .split('|')
        .collect();
    let clean = clean() + " size=1400 prefix=printable";
    let read = |text: &str| ClientOptions::parse(&text.parse::<BridgeLine>().ok()?.pairs).ok();
    let (expected, mut rng) = (
        read(&clean).unwrap().0.wire,
        crate::shape::Rng::seed_from_u64(1),
    );
    let mut survived = 0;
    for _ in 0..1000 {
        let mut text = clean.clone();
        let at = rng.random_range(clean.len() - 60..=clean.len());
        text.insert_str(at, litter[rng.random_range(0..litter.len())]);
        if let Some((options, _)) = read(&text).filter(|(_, warnings)| warnings.is_empty()) {
            assert_eq!(options.wire, expected, "{text:?}");
            survived += 1;
        }
    }
    assert!(survived > 100);
}
