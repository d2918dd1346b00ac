use std::f64::consts::TAU;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::evaluator::{self, Arithmetic};
use super::*;
use crate::codes::Codes;
use crate::wire::{Mode, Request, ramp_parts};

pub fn datagrams(program: &Program) -> Vec<Vec<u8>> {
    let codes = Codes::simulator();
    let parts = ramp_parts(&program.blocks, Mode::Each, &codes);
    parts.into_iter().map(|part| Request::Ramp(part).encode(module(0), 1, &codes)).collect()
}

fn assert_faithful(request: &[(f64, f64)], target: &Target) -> Program {
    let program = program(request, target);
    for arithmetic in [Arithmetic::PowersCut, Arithmetic::HornerCut, Arithmetic::PowersRounded] {
        let (played, length) = evaluator::play(&datagrams(&program), arithmetic);
        let end = (request[request.len() - 1].0 * 1e5).round() as i64;
        assert!((end..=end + 1).contains(&length), "{length} ticks for {end}");
        for (index, &(tick, value)) in played.iter().enumerate() {
            let is_near = |tick| {
                let wanted = evaluator::wanted(request, tick);
                [value, value & !3].iter().all(|&value| (f64::from(value) - wanted).abs() <= 4.0)
            };
            assert!(is_near(tick), "{value} at tick {tick}, {arithmetic:?}");
            // A value that is held for longer than a step has to stay right, or any ramp would pass as one point.
            let next = played.get(index + 1).map_or(length, |next| next.0);
            assert!(
                next - tick <= target.step.into() || is_near(next - 1) && is_near(tick.midpoint(next)),
                "held from {tick}"
            );
            assert!(index + 1 < played.len() || is_near(end + 1), "the last value is {value}");
        }
    }
    program
}

fn refusal(request: &[(f64, f64)], target: &Target) -> Vec<String> {
    ramp::compile(&points(request), target).unwrap_err().iter().map(ToString::to_string).collect()
}

/// Flats of up to four minutes, slopes up to the limit and to both ends of the scale, and bends.
fn legal_ramp() -> impl Strategy<Value = Vec<(f64, f64)>> {
    let piece = (0..6u8, 0.0..1.0f64, -1.0..1.0f64);
    (0.0..3100.0f64, prop::collection::vec(piece, 1..9)).prop_map(|(first, pieces)| {
        let mut ramp = vec![(0.0, first)];
        for (kind, length, slope) in pieces {
            let (time, current) = ramp[ramp.len() - 1];
            let mut to = |seconds: f64, change: f64| ramp.push((time + seconds, (current + change).clamp(0.0, 3100.0)));
            let short = 1e-6 + 0.3 * length * length;
            match kind {
                0 => to(1e-3 + 240.0 * length, 0.0),
                1 => to(short, short * slope * 7000.0),
                2 => to(short, short * 7000f64.copysign(slope)),
                3 => to(1e-3 + 2.0 * length, slope.powi(3) * 5.0),
                4 => to(0.45, 3100f64.copysign(slope)),
                _ => (1..=50).map(|i| f64::from(i) / 50.0).for_each(|u| to(short * u, short * slope * 3000.0 * u * u)),
            }
        }
        ramp
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn random_legal_ramps_play_back_within_one_dac_step(ramp in legal_ramp(), step in prop::sample::select(vec![7, 10, 10, 100, 5000])) {
        assert_faithful(&ramp, &Target { step, ..HOLEC });
    }

    #[test]
    fn no_bytes_make_a_decoder_panic(head in prop::collection::vec(0..10u8, 0..4), rest in prop::collection::vec(any::<u8>(), 0..80)) {
        crate::fuzz(&[head, rest].concat());
    }
}

#[test]
fn a_slope_hours_into_a_cycle_is_as_exact_as_one_at_its_start() {
    for start in [170.0, 600.0, 20_000.0] {
        let ramp = [(0.0, 100.0), (start, 100.0), (start + 0.4, 2900.0), (start + 1.0, 2900.0)];
        assert!(assert_faithful(&ramp, &HOLEC).blocks.len() <= 5);
    }
}

#[test]
fn a_real_cycle_takes_at_most_eight_blocks() {
    assert!(assert_faithful(&CYCLE, &HOLEC).blocks.len() <= 8);
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..50 {
        let (low, high) = (random.f64() * 1000.0, 2000.0 + random.f64() * 800.0);
        let (up, down) = (0.1 + random.f64(), 3.5 + random.f64() * 0.7);
        let cycle = [(0.0, low), (up, low), (up + 0.4 + random.f64() / 10.0, high), (down, high), (4.7, low)];
        let blocks = assert_faithful(&cycle, &HOLEC).blocks;
        assert!(blocks.len() <= 8, "{cycle:?} {blocks:?}");
    }
}

#[test]
fn a_smooth_curve_of_ten_thousand_points_takes_under_a_hundred_blocks() {
    // Also as a spreadsheet rounds it, to a tenth of an ampere, and with three periods.
    for (periods, unit) in [(1.0, 1e-9), (1.0, 0.1), (3.0, 1e-9)] {
        let point = |u: f64| (4.7 * u, ((1600.0 - 1400.0 * (periods * TAU * u).cos()) / unit).round() * unit);
        let curve: Vec<_> = (0..10_000).map(|index| point(f64::from(index) / 9999.0)).collect();
        let blocks = assert_faithful(&curve, &HOLEC).blocks.len();
        assert!(blocks < 100, "{blocks} blocks");
    }
}

#[test]
fn a_flat_top_costs_one_point_for_each_65535_ticks() {
    for (seconds, points) in [(0.65535, 1), (0.65536, 2), (180.0, 275)] {
        assert_eq!(assert_faithful(&[(0.0, 500.0), (seconds, 500.0)], &HOLEC).points(), points);
    }
}

#[test]
fn a_rough_curve_goes_into_direct_blocks_and_an_endless_one_is_refused() {
    let zigzag =
        |count: u32| -> Vec<_> { (0..count).map(|i| (f64::from(i) * 2e-3, 500.0 + f64::from(i % 2) * 10.0)).collect() };
    assert!(
        assert_faithful(&zigzag(600), &HOLEC).blocks.iter().any(|block| matches!(block.shape, ramp::Shape::Direct(_)))
    );
    assert!(refusal(&zigzag(600), &Target { max_data_size: 28, ..HOLEC })[0].contains("all 255 blocks are used up at"));
}

#[test]
fn each_illegal_point_is_named() {
    let ramp = [(0.0, 100.0), (0.1, 900.0), (0.1, 900.0), (1.0, 3100.5), (2.0, f64::NAN), (f64::INFINITY, 0.0)];
    let expected = [
        "point 2: too steep: 8000.0 A/s, the limit is 7000 A/s",
        "point 3: time does not rise: 0.1 s after 0.1 s",
        "point 4: 3100.5 A is outside 0 to 3100 A",
        "point 5: NaN A is outside 0 to 3100 A",
        "point 6: time inf s is outside 0 to 21474 s",
    ];
    assert_eq!(refusal(&ramp, &HOLEC), expected);
    assert_eq!(refusal(&[(0.0, 1.0)], &HOLEC), ["a ramp needs two points or more"]);
    assert!(ramp::pairs(&[0.0, 1.0, 2.0]).is_err());
}

#[test]
fn a_ramp_may_fill_the_module_but_not_overfill_it() {
    let needed = program(&CYCLE, &HOLEC).points();
    assert_faithful(&CYCLE, &Target { max_points: Some(needed), ..HOLEC });
    assert!(
        refusal(&CYCLE, &Target { max_points: Some(needed - 1), ..HOLEC })[0]
            .starts_with(&format!("needs {needed} points"))
    );
}

#[test]
fn a_bridge_select_ramp_holds_its_levels_in_direct_blocks() {
    let program = program(&[(0.0, 0.0), (0.5, 1.0), (0.6, 1.0), (0.8, 0.0), (2.0, 1.0)], &BRIDGE);
    assert!(program.blocks.iter().all(|block| matches!(block.shape, ramp::Shape::Direct(_))));
    let played = evaluator::play(&datagrams(&program), Arithmetic::PowersCut).0;
    assert_eq!(played, [(0, 0), (50_000, 1), (80_000, 0), (140_000, 0), (200_000, 1)]);
    assert_eq!(refusal(&[(0.0, 0.0), (1.0, 0.5)], &BRIDGE), ["point 2: 0.5 is neither 0 nor 1"]);
}

#[test]
fn a_plot_has_request_playback_and_error_and_escapes_its_title() {
    let svg = ramp::plot::svg("a<b&c", &points(&CYCLE), &program(&CYCLE, &HOLEC), HOLEC.kind);
    assert_eq!(svg.matches("<polyline").count(), 3);
    assert!(svg.contains(">a&lt;b&amp;c<") && !svg.contains("NaN"));
}
