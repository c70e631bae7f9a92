//! `schlep shape learn` and `schlep shape preview`, as a person runs them.

use std::fs;
use std::path::Path;

use rand::SeedableRng;
use schlep::handshake::Identity;
use schlep::shape::{Persona, Profile, Rng};

use crate::capture;
use crate::rig::commands::schlep;

/// Standard output on success, standard error on failure.
fn shape(folder: &Path, words: &str) -> Result<String, String> {
    let output = schlep(&["shape"])
        .current_dir(folder)
        .args(words.split_whitespace())
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() {
        Ok(text(output.stdout))
    } else {
        Err(text(output.stderr))
    }
}

fn folder() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("web.pcap"), capture::web()).unwrap();
    fs::create_dir(folder.path().join("traces")).unwrap();
    fs::write(folder.path().join("traces/a"), "0,s,514\n5000000,r,514\n").unwrap();
    fs::write(folder.path().join("traces/b"), "0,r,9000\n").unwrap();
    folder
}

#[test]
fn learned_profile_names_no_address_and_can_be_previewed() {
    let folder = folder();
    let run = |words| shape(folder.path(), words).unwrap();
    assert!(run("learn web.pcap --list").contains("1  192.0.2.0:50000  192.0.2.1:443"));
    run("learn web.pcap --port 443 -o web.profile");
    let profile = fs::read_to_string(folder.path().join("web.profile")).unwrap();
    assert_eq!(profile, run("learn web.pcap"));
    assert!(profile.len() < 1024 && !profile.contains("192.0"));

    let preview = run("preview --trace traces shape=mimic profile=web.profile");
    assert!(
        preview.starts_with("shape=mimic\n") && preview.contains("10.1 kB"),
        "{preview}"
    );
    assert!(preview.ends_with("all 2\n"));
}

#[test]
fn learned_persona_is_previewed_and_drawn() {
    let folder = folder();
    let run = |words| shape(folder.path(), words);
    run("learn --openings web.pcap -o web.profile").unwrap();
    let profile = fs::read_to_string(folder.path().join("web.profile")).unwrap();
    assert_eq!(run("learn web.pcap --openings").unwrap(), profile);
    let persona = Persona::from_file(profile.as_bytes()).unwrap().unwrap();

    let preview = run("preview profile=web.profile --svg web.svg").unwrap();
    assert!(preview.contains("learned persona") && preview.contains("Cost to open"));
    let picture = fs::read_to_string(folder.path().join("web.svg")).unwrap();
    for flight in persona.flights() {
        let size = flight.size.to_string();
        assert!(preview.contains(&size) && picture.contains(&size));
    }
    assert!(
        run("preview shape=constant profile=web.profile")
            .unwrap_err()
            .contains("no use for")
    );
    assert!(
        run("preview shape=mimic profile=web.profile")
            .unwrap_err()
            .contains("--openings")
    );
}

#[test]
fn bridge_is_previewed_by_its_cert() {
    let folder = folder();
    let previews = [1, 2].map(|seed| {
        let cert = Identity::generate(&mut Rng::seed_from_u64(seed))
            .cert()
            .clone();
        let preview = shape(folder.path(), &format!("preview cert={cert}")).unwrap();
        assert_eq!(
            preview.matches(" ms  ").count(),
            cert.persona().flights().len()
        );
        preview
    });
    assert_ne!(previews[0], previews[1]);
}

#[test]
fn slip_is_explained_and_costs_no_file() {
    let folder = folder();
    let refusal = |words| shape(folder.path(), words).unwrap_err();
    fs::write(folder.path().join("cut.pcap"), &capture::web()[..90_000]).unwrap();
    assert!(refusal("learn cut.pcap -o cut.profile").contains("--partial"));
    assert!(!folder.path().join("cut.profile").exists());
    shape(folder.path(), "learn cut.pcap --partial").unwrap();

    assert!(refusal("learn web.pcap --port 80").contains("--list"));
    assert!(refusal("learn web.pcap -o web.pcap").contains("would be lost"));
    assert!(refusal("preview --trace traces/a --svg traces/a").contains("would be lost"));
    assert_eq!(
        fs::read(folder.path().join("web.pcap")).unwrap(),
        capture::web()
    );
    assert!(refusal("preview traces/a").contains("after --trace"));
    assert!(refusal("preview shape=mimic profile=web.pcap").contains("schlep shape learn"));
}

#[test]
fn wires_are_written_as_traces_under_their_own_names() {
    let folder = folder();
    let path = |name: &str| folder.path().join(name);
    for number in 0..999 {
        fs::write(path(&format!("traces/{number}.log")), "0,s,9").unwrap();
    }
    let printed = shape(
        folder.path(),
        "preview shape=off --trace traces --wire-out new/wires",
    );
    assert!(printed.unwrap().ends_with("all 1001\n"));
    assert_eq!(fs::read_dir(path("new/wires")).unwrap().count(), 1001);
    let wire = fs::read_to_string(path("new/wires/a")).unwrap();
    assert!(
        wire.starts_with("0,s,") && wire.ends_with("\n5000000,r,573\n"),
        "{wire}"
    );
    shape(folder.path(), "preview --trace new/wires/a").unwrap();
}

#[test]
fn wire_replaces_no_trace_and_no_other_wire() {
    let folder = folder();
    let refusal =
        |words| shape(folder.path(), &format!("preview --trace traces {words}")).unwrap_err();
    assert!(refusal("--wire-out traces").contains("would be lost"));
    assert!(refusal("--wire-out new/../traces").contains("would be lost"));
    fs::write(folder.path().join("a"), "0,s,1").unwrap();
    assert!(refusal("a --wire-out wires").contains("two traces are named"));
    assert!(refusal("--wire-out web.pcap").contains("cannot make the folder"));
    assert!(refusal("--wire-out wires --compare").contains("cannot be used with"));
    assert_eq!(
        fs::read(folder.path().join("traces/b")).unwrap(),
        b"0,r,9000\n"
    );
}

#[test]
fn manual_has_a_valid_profile_and_a_command_that_draws() {
    let (root, folder) = (Path::new(env!("CARGO_MANIFEST_DIR")), folder());
    let manual = fs::read_to_string(root.join("docs/shaping.md")).unwrap();
    let block = |word| {
        manual
            .split("```")
            .find(|block| block.contains(word))
            .unwrap()
            .split_once('\n')
            .unwrap()
            .1
    };
    Profile::parse(block("schlep-profile").as_bytes()).unwrap();

    fs::copy(
        root.join("docs/page-load.trace"),
        folder.path().join("page-load.trace"),
    )
    .unwrap();
    let words = block("--svg docs/")
        .replace("schlep shape", "")
        .replace("docs/", "")
        .replace('\\', "");
    shape(folder.path(), &words).unwrap();
    let picture = fs::read_to_string(folder.path().join("wire.svg")).unwrap();
    assert_eq!(picture.matches("The wire with").count(), 3);
}
