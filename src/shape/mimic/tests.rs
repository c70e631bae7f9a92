use std::collections::HashSet;

use rand::{RngExt, SeedableRng};

use super::*;

const FILE: &str = "schlep-profile 1 # caf\u{e9}
up-sizes 60 90 200 517
up-gaps 5 40 200
down-sizes 300 1448 1448 1448
down-gaps 1 2 60
end
";

fn profile() -> Profile {
    Profile::parse(FILE.as_bytes()).unwrap()
}

fn refusal(from: &str, to: &str) -> String {
    Profile::parse(FILE.replace(from, to).as_bytes())
        .unwrap_err()
        .to_string()
}

fn writes(
    direction: Direction,
    seed: u64,
    late: Duration,
    backlog: impl Fn(usize) -> usize,
) -> Vec<(Time, usize)> {
    let mut schedule = profile().schedule(direction, Time::ZERO, Rng::seed_from_u64(seed));
    let write = |index| {
        let due = schedule.deadline(backlog(index)).unwrap();
        match schedule.next_write(due + late, backlog(index)) {
            Size::Paced(size) => (due, size),
            other => panic!("{other:?}"),
        }
    };
    (0..20_000).map(write).collect()
}

#[test]
fn wire_ignores_the_backlog_and_differs_by_connection() {
    let idle = writes(Direction::Up, 1, Duration::ZERO, |_| 0);
    assert_eq!(
        idle,
        writes(Direction::Up, 1, Duration::ZERO, |index| index * 7919
            % 100_000)
    );
    assert_ne!(idle, writes(Direction::Up, 2, Duration::ZERO, |_| 0));
}

#[test]
fn late_timers_cause_no_drift_and_lose_or_join_no_write() {
    let late = Duration::from_micros(700);
    let [prompt, tardy] =
        [Duration::ZERO, late].map(|late| writes(Direction::Down, 1, late, |_| 0));
    for (prompt, tardy) in prompt.iter().zip(&tardy) {
        assert!(tardy.1 == prompt.1 && tardy.0 - prompt.0 < TIMER_SLACK);
    }
    assert!(
        tardy
            .windows(2)
            .all(|pair| pair[1].0 >= pair[0].0 + late + LEAST_GAP)
    );
}

#[test]
fn stall_is_not_made_up_for() {
    for stall in [300, 5_000, 86_400_000].map(Duration::from_millis) {
        let mut schedule = profile().schedule(Direction::Down, Time::ZERO, Rng::seed_from_u64(3));
        schedule.next_write(stall, 1 << 20);
        assert!(schedule.deadline(1 << 20).unwrap() > stall);
    }
}

#[test]
fn mean_rate_is_the_rate_on_the_wire() {
    for direction in [Direction::Up, Direction::Down] {
        let writes = writes(direction, 4, Duration::ZERO, |_| 0);
        let bytes: usize = writes.iter().map(|write| write.1).sum();
        let rate = bytes as f64 / writes.last().unwrap().0.as_secs_f64();
        assert!(
            (rate / profile().mean_rate(direction) as f64 - 1.0).abs() < 0.03,
            "{rate}"
        );
    }
}

#[test]
fn repeated_sizes_stay_exact_and_lone_ones_spread() {
    let sizes = |direction| -> HashSet<usize> {
        writes(direction, 5, Duration::ZERO, |_| 0)
            .iter()
            .map(|write| write.1)
            .collect()
    };
    assert_eq!(sizes(Direction::Down), HashSet::from([300, 1448]));
    let spread = [60, 517].into_iter().chain(75..=105).chain(145..=255);
    assert_eq!(sizes(Direction::Up), spread.collect());
}

#[test]
fn file_and_model_say_the_same() {
    let mut rng = Rng::seed_from_u64(6);
    for _ in 0..300 {
        let tables = TABLES.map(|(_, limits)| {
            let count = rng.random_range(1..=limits.entries);
            (0..count)
                .map(|_| rng.random_range(250..=limits.max))
                .collect()
        });
        let profile = Profile::from_tables(tables).unwrap();
        assert_eq!(
            Profile::parse(profile.to_string().as_bytes()).unwrap(),
            profile
        );
        assert_eq!(Profile::from_model(&profile.to_model()).unwrap(), profile);
    }
}

#[test]
fn longest_model_fits_its_limit() {
    // As many steps of three bytes as the range allows, then as many of two.
    let sizes: Vec<u16> = (1..=40u16).map(|n| n.min(3) * 16_384 + n * 128).collect();
    let gaps: Vec<u16> = (1..=16u16).map(|n| n.min(7) * 128).collect();
    let profile = Profile::from_tables([sizes.clone(), gaps.clone(), sizes, gaps]).unwrap();
    assert!((290..=Profile::MAX_MODEL).contains(&profile.to_model().len()));
    assert_eq!(Profile::from_model(&profile.to_model()).unwrap(), profile);
}

#[test]
fn model_format_is_frozen() {
    assert_eq!(profile().to_model(), "AQQ8Hm69AgMFI6ABBKwC_AgAAAMBATrbSg");
}

#[test]
fn mistyped_or_cut_model_is_refused() {
    let model = profile().to_model();
    for at in 0..model.len() {
        assert_eq!(
            Profile::from_model(&model[..at]),
            Err(ProfileError::DamagedModel)
        );
        let other = if &model[at..=at] == "A" { "B" } else { "A" };
        let typo = format!("{}{other}{}", &model[..at], &model[at + 1..]);
        assert_eq!(Profile::from_model(&typo), Err(ProfileError::DamagedModel));
    }
}

#[test]
fn hostile_model_with_a_good_checksum_is_bounded() {
    let read = |body: &[u8]| Profile::from_model(&crate::shape::compact::seal(body.to_vec()));
    assert!(read(&[1, 1, 100, 1, 10, 1, 100, 1, 10]).is_ok());
    let zero_gap = read(&[1, 1, 100, 1, 0, 1, 100, 1, 10]);
    assert!(matches!(
        zero_gap,
        Err(ProfileError::Table {
            name: "up-gaps",
            ..
        })
    ));
    let no_sizes = read(&[1, 1, 100, 1, 10, 0, 1, 10]);
    assert!(matches!(
        no_sizes,
        Err(ProfileError::Table {
            name: "down-sizes",
            ..
        })
    ));
    let flood = read(&[1, 1, 0xff, 0xff, 3, 1, 1, 1, 100, 1, 10]);
    assert!(matches!(
        flood,
        Err(ProfileError::Rate {
            direction: "up",
            ..
        })
    ));
    let trickle = read(&[1, 1, 100, 1, 10, 1, 1, 1, 100]);
    assert!(matches!(
        trickle,
        Err(ProfileError::Rate {
            direction: "down",
            ..
        })
    ));
    assert_eq!(
        read(&[1, 2, 0xff, 0xff, 3, 1]),
        Err(ProfileError::DamagedModel)
    );
    assert_eq!(read(&[2]), Err(ProfileError::Version(2)));
}

#[test]
fn file_reads_alike_however_it_was_saved() {
    let windows = format!("\u{feff}{}", FILE.replace('\n', " \r\n"));
    let saved = [
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        FILE.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into_bytes(),
        FILE.chars().map(|latin1| latin1 as u8).collect(),
        FILE.replace('\n', "\r").into_bytes(),
        FILE.replace(' ', "\u{a0}\t").to_uppercase().into_bytes(),
        FILE.replace("60 90", "90\n60").into_bytes(),
    ];
    for file in saved {
        assert_eq!(Profile::parse(&file), Ok(profile()));
    }
}

#[test]
fn file_cut_anywhere_is_refused() {
    let file = FILE.trim_end().as_bytes();
    for length in MAGIC_LENGTH..file.len() {
        assert_eq!(Profile::parse(&file[..length]), Err(ProfileError::CutOff));
    }
}

const MAGIC_LENGTH: usize = "schlep-profile".len();

#[test]
fn wrong_file_is_named() {
    assert_eq!(Profile::parse(b" \n# nothing\n"), Err(ProfileError::Empty));
    assert_eq!(
        Profile::parse(b"\xd4\xc3\xb2\xa1\x02\x00"),
        Err(ProfileError::Capture)
    );
    assert_eq!(
        Profile::parse(b"SocksPort 0"),
        Err(ProfileError::NotAProfile)
    );
    assert_eq!(
        Profile::parse(&[b' '; Profile::MAX_FILE + 1]),
        Err(ProfileError::TooLarge)
    );
    assert!(refusal("profile 1", "profile 2").contains("version 2"));
    assert!(refusal("5 40", "0 40").starts_with("line 3 of the profile: \"0\" should be a whole"));
    assert!(refusal("up-gaps", "up-gap\x1b").contains("\"up-gap\\u{1b}\" should be up-sizes"));
    assert!(refusal("down-gaps", "up-gaps").contains("appears twice"));
    assert!(refusal("down-gaps 1 2 60", "").contains("`down-gaps` needs 1 to 16 values"));
    assert!(refusal("end", "end 7").contains("after `end`"));
}
