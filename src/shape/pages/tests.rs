use super::*;

#[test]
fn rates_are_bounded_and_in_order() {
    let pairs = [
        (39_999, 50_000),
        (40_000, 10_000_000),
        (50_001, 50_000),
        (50_000, 10_000_001),
    ];
    let allowed = pairs.map(|(rate, top)| Pages::new(rate, top).is_some());
    assert_eq!(allowed, [false, true, false, false]);
}
