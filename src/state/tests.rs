use std::fs;
use std::time::Duration;

use tempfile::TempDir;

use super::*;
use crate::handshake::{Admission, Ticket};

const NOW: u64 = 1_800_000_000;

/// A key file of format 1, which every later release must open.
const KEYS_1: &str = include_str!("../../tests/vectors/keys-1.txt");
/// A replay log of format 1 that holds `ticket(1)`.
const REPLAY_1: &[u8] = b"schlep-replay 1\n\0\0\0\0\0\0\0\x01\x00\x07\xa1\x20\xfc\xdc\x11\x83";

fn ticket(id: u64) -> Ticket {
    Ticket {
        id,
        hour: (NOW / 3600) as u32,
    }
}

fn started() -> (TempDir, StateDir) {
    let directory = TempDir::new().unwrap();
    let state = StateDir::new(directory.path().join("new/state"));
    state.claim().unwrap();
    (directory, state)
}

fn ids(state: &StateDir) -> Vec<String> {
    state
        .keys()
        .unwrap()
        .iter()
        .map(|key| key.identity.id())
        .collect()
}

#[test]
#[cfg_attr(windows, ignore = "under Wine a file keeps its folder's readers")]
fn key_is_made_once_and_kept_private() {
    let (_directory, state) = started();
    let first = ids(&state);
    state.claim().unwrap();
    state
        .write_bridge_line("Bridge schlep 192.0.2.1:1 cert=x")
        .unwrap();
    assert!(first.len() == 1 && ids(&state) == first);
    #[cfg(unix)]
    {
        use std::os::unix::fs::MetadataExt;
        assert_eq!(state.path().metadata().unwrap().mode() & 0o777, 0o700);
        for entry in fs::read_dir(state.path()).unwrap() {
            assert_eq!(entry.unwrap().metadata().unwrap().mode() & 0o777, 0o600);
        }
    }
    #[cfg(windows)]
    {
        use windows_permissions::constants::{SeObjectType::SE_FILE_OBJECT, SecurityInformation};
        use windows_permissions::wrappers::GetNamedSecurityInfo;
        let rules = |name| {
            let path = state.path().join(name);
            let found = GetNamedSecurityInfo(&path, SE_FILE_OBJECT, SecurityInformation::Dacl);
            found.unwrap().as_sddl().unwrap().into_string().unwrap()
        };
        for name in ["schlep_keys", "schlep_bridgeline.txt", "schlep_replay"] {
            // Everyone, all users, and all who have logged in.
            let rules = rules(name);
            let crowds = [";WD)", ";BU)", ";AU)"];
            assert!(rules.contains(";SY)"), "{rules}");
            assert!(!crowds.iter().any(|crowd| rules.contains(crowd)), "{rules}");
        }
    }
}

#[test]
fn released_formats_open_however_they_were_saved() {
    let utf16 = [0xfeff]
        .into_iter()
        .chain(KEYS_1.encode_utf16())
        .flat_map(u16::to_le_bytes);
    let edited = format!("\u{feff}# my bridge\n\n{}", KEYS_1.replace('\n', " \r\n"));
    for bytes in [
        KEYS_1.into(),
        KEYS_1.trim_end().into(),
        edited.into_bytes(),
        utf16.collect(),
    ] {
        let keys = parse_keys(&bytes, "keys".as_ref()).unwrap();
        assert_eq!(*keys::encode(&keys), KEYS_1);
        assert_eq!(
            (*keys[1].identity.to_bytes(), keys[1].created),
            ([2; 64], NOW)
        );
    }
    assert_eq!(
        parse_replay_log(REPLAY_1, "log".as_ref()).unwrap(),
        [ticket(1)]
    );
}

#[test]
fn damaged_key_file_is_named_and_never_replaced() {
    let (_directory, state) = started();
    let path = state.path().join("schlep_keys");
    let good = KEYS_1.trim_end().as_bytes();
    let cuts = (0..good.len()).map(|len| good[..len].to_vec());
    let flips =
        (0..good.len()).map(|at| [&good[..at], &[good[at] ^ 0x40], &good[at + 1..]].concat());
    for damaged in cuts
        .chain(flips)
        .chain([vec![b'#'; 20_000], KEYS_1.repeat(2).into()])
    {
        fs::write(&path, &damaged).unwrap();
        for error in [state.claim().err(), state.rotate().err()] {
            assert!(
                error
                    .unwrap()
                    .to_string()
                    .contains(&format!("{} is damaged", path.display()))
            );
        }
        assert_eq!(fs::read(&path).unwrap(), damaged);
    }
    fs::write(&path, "schlep-keys 2\n").unwrap();
    assert!(matches!(state.claim(), Err(StateError::LaterVersion(_))));
}

#[test]
fn keys_are_capped_and_the_last_cannot_be_retired() {
    let (_directory, state) = started();
    state
        .write_bridge_line("Bridge schlep 192.0.2.1:1 cert=x shape=off")
        .unwrap();
    let (_claim, mut watch, _) = state.claim().unwrap();
    for count in 2..=MAX_KEYS {
        let cert = state.rotate().unwrap().identity.cert().to_string();
        assert_eq!(watch.identities().len(), count);
        let file = fs::read_to_string(state.path().join("schlep_bridgeline.txt")).unwrap();
        assert!(file.ends_with(&format!(
            "\nBridge schlep 192.0.2.1:1 cert={cert} shape=off\n"
        )));
    }
    assert!(matches!(state.rotate(), Err(StateError::TooManyKeys)));
    assert!(matches!(
        state.retire("nope"),
        Err(StateError::NoSuchKey(_))
    ));
    let all = ids(&state);
    all[1..]
        .iter()
        .for_each(|id| drop(state.retire(id).unwrap()));
    assert!(matches!(state.retire(&all[0]), Err(StateError::LastKey)));
    assert_eq!(watch.identities()[0].id(), all[0]);

    fs::write(state.path().join("schlep_keys"), "oops").unwrap();
    assert_eq!(watch.identities()[0].id(), all[0]);
}

#[test]
fn write_that_was_cut_short_loses_no_key() {
    let (_directory, state) = started();
    let before = ids(&state);
    fs::write(state.path().join("schlep_keys.new"), &KEYS_1[..40]).unwrap();
    state.claim().unwrap();
    state.rotate().unwrap();
    assert_eq!(ids(&state)[..1], before);
}

#[test]
fn torn_replay_log_loses_only_its_torn_tail() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("log");
    let mut log = ReplayLog::open(path.clone(), NOW).unwrap();
    (0..3).for_each(|id| assert_eq!(log.admit(ticket(id), NOW).unwrap(), Admission::Fresh));
    drop(log);
    let whole = fs::read(&path).unwrap();
    for (len, tail) in (0..=whole.len()).flat_map(|len| [(len, 0), (len.max(16), 21)]) {
        fs::write(&path, [&whole[..len], &vec![0xaa; tail]].concat()).unwrap();
        let mut log = ReplayLog::open(path.clone(), NOW).unwrap();
        log.admit(ticket(9), NOW).unwrap();
        drop(log);
        let mut log = ReplayLog::open(path.clone(), NOW).unwrap();
        let known = [0, 1, 2, 9].map(|id| log.admit(ticket(id), NOW).unwrap() == Admission::Replay);
        assert_eq!(known, [len >= 32, len >= 48, len >= 64, true], "{len}");
    }
}

#[test]
fn clock_that_jumps_does_not_empty_the_replay_log() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("log");
    let (year, hours) = (365 * 86_400, |n: u64| Duration::from_secs(n * 3600));
    let mut log = ReplayLog::open(path.clone(), NOW).unwrap();
    log.admit(ticket(1), NOW).unwrap();
    log.maintain(NOW + year, hours(1)).unwrap();
    log.maintain(NOW - year, hours(2)).unwrap();
    assert_eq!(log.admit(ticket(1), NOW).unwrap(), Admission::Replay);

    drop(log);
    let mut log = ReplayLog::open(path.clone(), NOW + year).unwrap();
    log.maintain(NOW + year, Duration::from_secs(5)).unwrap();
    assert_eq!(log.admit(ticket(1), NOW).unwrap(), Admission::Replay);

    log.maintain(NOW + 28 * 3600, hours(28)).unwrap();
    assert_eq!(fs::read(&path).unwrap(), b"schlep-replay 1\n");
}

#[test]
fn replay_log_that_cannot_be_replaced_goes_on_growing() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("log");
    let mut log = ReplayLog::open(path.clone(), NOW).unwrap();
    log.admit(ticket(1), NOW).unwrap();
    fs::create_dir(path.with_extension("new")).unwrap();
    let later = Duration::from_secs(28 * 3600);
    assert!(log.maintain(NOW + later.as_secs(), later).is_err());
    log.admit(ticket(2), NOW).unwrap();
    let stored = parse_replay_log(&fs::read(&path).unwrap(), &path).unwrap();
    assert_eq!(stored, [ticket(1), ticket(2)]);
}

#[test]
fn keys_change_while_another_program_reads_them() {
    let (_directory, state) = started();
    let reader = fs::File::open(state.path().join("schlep_keys")).unwrap();
    std::thread::spawn(move || {
        std::thread::sleep(Duration::from_millis(200));
        drop(reader);
    });
    state.rotate().unwrap();
    assert_eq!(ids(&state).len(), 2);
}
