//! Bridge lines on their way out of a bridge and into a client.

use std::fs;
use std::net::SocketAddr;

use tempfile::TempDir;

use crate::commands::{Client, Server, check, fails, schlep, server_command, succeeds, text};
use crate::peers::{Greeted, greeter};

const FINGERPRINT: &str = "4352E58420E68F5E40BF7C74FADDCCD9D1349413";

#[test]
fn line_works_from_a_file_however_it_was_saved() {
    let directory = TempDir::new().unwrap();
    let server = Server::at(directory.path(), greeter());
    let (start, end) = server.line.split_at(72);
    let mail = format!("\u{feff}> \u{201c}{start}\r\n> {end}\u{201d}\r\n").replace(' ', "\u{a0}");
    let file = directory.path().join("line.txt");
    for saved in [
        fs::read(directory.path().join("schlep_bridgeline.txt")).unwrap(),
        mail.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        mail.into_bytes(),
    ] {
        fs::write(&file, saved).unwrap();
        let client = Client::new(&["--line-file", text(&file)]);
        Greeted::at(client.address).finish(1);
    }
    let piped = schlep(&["check", "-f", "-"])
        .stdin(fs::File::open(&file).unwrap())
        .output();
    assert!(piped.unwrap().status.success());
    fails(
        &mut schlep(&["client", "--stdio", text(&file)]),
        &["--line-file"],
    );
}

#[test]
fn line_works_without_quotes() {
    let server = Server::new(greeter(), &["shape=off"]);
    assert!(
        check(&server.line.split(' ').collect::<Vec<_>>())
            .status
            .success()
    );
}

#[test]
fn unknown_option_is_a_warning_in_a_line_and_an_error_on_a_server() {
    let server = Server::new(greeter(), &[]);
    let output = check(&[&format!("{} colour=blue", server.line)]);
    assert!(output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("unknown option \"colour\""));

    let directory = TempDir::new().unwrap();
    let state = directory.path().join("state");
    fails(
        server_command("127.0.0.1:0", greeter(), &state).arg("shpae=off"),
        &["did you mean shape"],
    );
    assert!(!state.exists());
}

#[test]
fn tors_fingerprint_is_filled_in_when_it_lies_beside_the_state() {
    let data = TempDir::new().unwrap();
    let state = data.path().join("pt_state");
    let server = Server::at(&state, greeter());
    let show = ["bridge-line", "--state", text(&state)];
    assert_eq!(succeeds(&show), server.line);
    fs::write(data.path().join("fingerprint"), "Unnamed 4352\n").unwrap();
    assert_eq!(succeeds(&show), server.line);
    fs::write(
        data.path().join("fingerprint"),
        format!("Unnamed {FINGERPRINT}\r\n"),
    )
    .unwrap();
    assert_eq!(
        succeeds(&show),
        server
            .line
            .replace(" cert", &format!(" {FINGERPRINT} cert"))
    );
}

#[test]
fn public_address_goes_into_the_line_and_is_remembered() {
    let state = TempDir::new().unwrap();
    let mut command = server_command("127.0.0.1:0", greeter(), state.path());
    let server = Server::start(command.args(["--public-address", "192.0.2.1:443"]));
    assert_eq!(server.address(), SocketAddr::from(([192, 0, 2, 1], 443)));
    let show = ["bridge-line", "--state", text(state.path())];
    assert_eq!(succeeds(&show), server.line);
    let other = succeeds(&[&show[..], &["--public-address", "2001:db8::1"]].concat());
    assert_eq!(other, server.line_to("[2001:db8::1]:443"));
}

#[test]
fn qr_code_scans_as_the_line() {
    const SCALE: usize = 4;
    let state = TempDir::new().unwrap();
    let server = Server::at(state.path(), greeter());
    let printed = succeeds(&["bridge-line", "--qr", "--state", text(state.path())]);
    let picture = printed.strip_suffix(&server.line).unwrap();
    let rows: Vec<Vec<char>> = picture.lines().map(|row| row.chars().collect()).collect();
    let (width, height) = (rows[0].len() * SCALE, rows.len() * 2 * SCALE);
    let mut image = rqrr::PreparedImage::prepare_from_bitmap(width, height, |x, y| {
        let (x, y) = (x / SCALE, y / SCALE);
        ['█', ['▀', '▄'][y % 2]].contains(&rows[y / 2][x])
    });
    assert_eq!(image.detect_grids()[0].decode().unwrap().1, server.line);
}
