use super::limit::BURST;
use super::*;

fn log_at(logger: &Logger, line: u32, text: &str) {
    logger.log(
        &Record::builder()
            .target(module_path!())
            .line(Some(line))
            .args(format_args!("{text}"))
            .build(),
    );
}

#[test]
fn scrubbed_values_are_hidden_by_default() {
    let address = Scrubbed("192.0.2.1");
    assert_eq!(format!("{address} {address:?}"), "[scrubbed] [scrubbed]");
}

#[test]
fn a_lasting_flood_costs_one_line_a_tick_and_silences_no_other_site() {
    let mut limiter = Limiter::default();
    let site = |line| (None, Some(line), Level::Warn);
    let flood = |limiter: &mut Limiter| {
        (0..1000)
            .filter_map(|n| limiter.admit(site(1), n.to_string()))
            .count()
    };
    assert_eq!(flood(&mut limiter), BURST as usize);
    assert_eq!(limiter.tick().len(), 1);
    assert_eq!(flood(&mut limiter), 0);
    assert!(limiter.admit(site(2), String::new()).is_some());
    let summary = "1000 similar messages suppressed; last: 999";
    assert_eq!(limiter.tick(), [(Level::Warn, summary.to_owned())]);
    assert_eq!(limiter.tick(), []);
    assert_eq!(flood(&mut limiter), 1);
}

#[test]
fn a_stalled_sink_blocks_nobody_and_the_loss_is_reported() {
    let (sink, lines) = mpsc::sync_channel(0);
    let logger = Logger::start(move |_, line| drop(sink.send(line.to_owned()))).unwrap();
    for line in 0..1000 {
        log_at(&logger, line, "a\nb\x1b[2J");
    }
    logger.flush();

    let lost = logger.counts.lost.load(Relaxed);
    assert!(lost >= 1000 - QUEUE as u64 - 1);
    for _ in lost..1000 {
        assert_eq!(lines.recv().unwrap(), "a b?[2J");
    }
    logger.flush();
    assert!(lines.recv().unwrap().starts_with(&format!("{lost} ")));
}
