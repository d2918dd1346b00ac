//! Frames and rules, with no socket and no clock.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tokio::time::Instant;

use super::*;
use crate::config::Setup;
use crate::place::{Place, Shape};
use crate::session::{ConfigBlock, EventCounter, States, Verdict};
use crate::wire::{self, Fault, Header};

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[test]
fn a_states_frame_gives_its_counter_and_time() {
    let frame = states(51999, 246);
    assert_eq!((frame.len(), &frame[48..50], &frame[58..60]), (64, &[0xCB, 0x1F][..], &[0x00, 0xF6][..]));
    assert_eq!(wire::states(&frame, 64, "Cub_Mon_Proto"), Ok(Some(Header { counter: 51999, time: stamp_time() })));
    for length in 0..64 {
        assert_eq!(wire::states(&frame[..length], 64, "Cub_Mon_Proto"), Ok(None));
    }
}

#[test]
fn an_event_frame_is_checked_at_both_ends() {
    let frame = event(1401, 0x03, 88);
    assert_eq!(wire::event(&frame, 24), Ok(Some(Header { counter: 1401, time: stamp_time() })));
    for (offset, check) in [(0, "pattern"), (5, "clock"), (17, "length"), (23, "pattern")] {
        let fault = wire::event(&patched(frame.clone(), offset, &[0x77]), 24).unwrap_err();
        assert!(fault.to_string().starts_with(check), "{fault}");
    }
}

#[test]
fn years_from_90_are_of_the_last_century() {
    let first = wire::time(&[0x90, 0x01, 0x01, 0, 0, 0, 0x00, 0x12]);
    assert_eq!(first, Ok(Timestamp { seconds: 0, nanos: 1_000_000 }));
    let last = wire::time(&[0x89, 0x12, 0x31, 0x23, 0x59, 0x59, 0x99, 0x97]);
    assert_eq!(last, Ok(Timestamp::from_unix(3_786_911_999, 999_000_000)));
}

#[test]
fn a_date_that_does_not_exist_is_a_clock_fault() {
    assert!(wire::time(&[0x24, 0x02, 0x29, 0, 0, 0, 0, 5]).is_ok());
    for stamp in
        [[0x23, 0x02, 0x29, 0, 0, 0, 0, 0], [0; 8], [0x23, 1, 1, 0x24, 0, 0, 0, 0], [0x23, 1, 1, 0, 0, 0, 0x0A, 0]]
    {
        assert_eq!(wire::time(&stamp), Err(Fault::Date(u64::from_be_bytes(stamp))));
    }
}

#[test]
fn the_clock_may_be_off_by_the_limit_either_way() {
    let judge = |behind: i64| {
        let clock = Timestamp::from_unix(STAMP_UNIX - behind, 88_000_000);
        States::new(&Setup::reference_stand()).judge(&states(1, 0), Instant::now(), clock)
    };
    assert!(matches!(judge(300), Ok(Verdict::Valid { skew: 300.0, .. })));
    assert!(matches!(judge(-300), Ok(Verdict::Valid { skew: -300.0, .. })));
    assert_eq!(judge(301).unwrap_err().to_string(), "clock is off by +301 s, limit 300s");
    assert_eq!(judge(-301).unwrap_err().to_string(), "clock is off by -301 s, limit 300s");
}

#[test]
fn after_an_alive_fault_frames_count_only_once_the_counter_moves() {
    let (start, mut rules) = (Instant::now(), States::new(&Setup::reference_stand()));
    let judge = |rules: &mut States, alive, at| rules.judge(&states(alive, 0), start + ms(at), stamp_time()).unwrap();
    rules.connected(start);
    for at in (0..2000).step_by(100) {
        assert!(matches!(judge(&mut rules, 65535, at), Verdict::Valid { .. }));
        assert_eq!(rules.check(start + ms(at)), Ok(()));
    }
    assert_eq!(rules.check(start + ms(2000)).unwrap_err().to_string(), "alive counter stays at 65535 for 2s");
    rules.connected(start + ms(3000));
    assert_eq!(judge(&mut rules, 65535, 3000), Verdict::Stopped);
    assert_eq!(judge(&mut rules, 65535, 4900), Verdict::Stopped);
    assert!(matches!(rules.check(start + ms(5000)), Err(Fault::Alive { .. })));
    rules.connected(start + ms(6000));
    assert!(matches!(judge(&mut rules, 61, 6100), Verdict::Valid { .. }));
    assert_eq!(rules.deadline(), Some(start + ms(8100)));
}

#[test]
fn silence_after_a_repeated_counter_is_a_timeout() {
    let (start, mut rules) = (Instant::now(), States::new(&Setup::reference_stand()));
    rules.connected(start);
    for at in [0, 100] {
        rules.judge(&states(5, 0), start + ms(at), stamp_time()).unwrap();
    }
    assert_eq!(rules.check(start + ms(2000)), Err(Fault::Timeout(ms(2000))));
}

#[test]
fn a_wrap_or_a_restart_of_the_event_counter_is_no_loss() {
    let mut counter = EventCounter::default();
    assert_eq!(
        [65534, 65535, 0, 3, 3, 30_000, 50_000].map(|next| counter.count(next)),
        [0, 0, 0, 2, 0, 29_996, 19_999]
    );
    counter.connected();
    assert_eq!(counter.count(1), 0);
    counter.connected();
    assert_eq!(counter.count(6), 4);
    assert_eq!(counter.lost(), 50_001);
}

#[test]
fn config_goes_on_change_at_most_every_10_ms_and_every_interval() {
    let place = Place { offset: 0, shape: Shape::Number(asynd_port::WireType::parse("INT16").unwrap()) };
    let (start, mut block) = (Instant::now(), ConfigBlock::new(2, ms(100)));
    assert_eq!(block.due(start), None);
    block.stage(place, &Value::Int(1)).unwrap();
    assert_eq!(block.due(start), Some(start));
    block.sent(start);
    assert_eq!(block.due(start), Some(start + ms(100)));
    block.stage(place, &Value::Int(2)).unwrap();
    assert_eq!((block.due(start), block.bytes()), (Some(start + ms(10)), &[0, 2][..]));
    block.disconnected();
    assert_eq!(block.bytes(), [0, 1], "a write that was never sent is forgotten");
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Default::default() })]

    #[test]
    fn no_damaged_frame_panics(damage in prop::collection::vec((0..64usize, any::<u8>()), 0..4), length in 0..=64usize) {
        for mut frame in [states(1, 2), event(1, 2, 3)] {
            let size = frame.len();
            damage.iter().for_each(|&(offset, byte)| frame[offset % size] = byte);
            crate::fuzz(&frame);
            crate::fuzz(&frame[..length.min(size)]);
        }
    }

    #[test]
    fn no_link_reaches_outside_its_frame(
        link in r"@asyn(Mask)?\(P0(_cfg|_cmd|_evt)? (4294967295|[0-6]?[0-9])( 0x[0-9F]{1,8})?\)(U?INT(8|16|32|64)|FLOAT32|STRING len=[0-9]{1,3})"
    ) {
        crate::fuzz(link.as_bytes());
    }
}
