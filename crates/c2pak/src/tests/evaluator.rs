//! Plays ramp datagrams by the published formula. It uses nothing from the rest of the crate.

/// The ways in which the firmware might have been written.
#[derive(Clone, Copy, Debug)]
pub enum Arithmetic {
    PowersCut,
    HornerCut,
    PowersRounded,
}

/// Each point's tick and value, and the ramp's length. Panics where the packets break a rule.
pub fn play(datagrams: &[Vec<u8>], arithmetic: Arithmetic) -> (Vec<(i64, u16)>, i64) {
    let (mut points, mut t_block, mut blocks) = (Vec::new(), 0i64, 0);
    for (number, datagram) in datagrams.iter().enumerate() {
        let half = |at: usize| u16::from_be_bytes([datagram[at], datagram[at + 1]]);
        let word = |at: usize| u32::from(half(at)) << 16 | u32::from(half(at + 2));
        assert_eq!(usize::from(half(2)) + 12, datagram.len());
        assert!(half(2) <= 1024 && half(2) % 4 == 0);
        assert!(number == 0 || datagram[7] == blocks, "kdata counts the blocks before");
        let mut at = 12;
        while at < datagram.len() {
            assert_eq!(datagram[at + 1] & 1 == 1, blocks == 0, "only the first block has first_packet");
            let n = i64::from(half(at + 2));
            let (dt, size) = match datagram[at] {
                1 => (half(at + 4), 8),
                2 => (half(at + 8), 28),
                3 => (half(at + 4), (6 + 2 * n as usize).div_ceil(4) * 4),
                other => panic!("block type {other}"),
            };
            assert!(n > 0 && dt > 0);
            for j in 0..n {
                let time = t_block + j * i64::from(dt);
                let value = match datagram[at] {
                    1 => half(at + 6),
                    3 => half(at + 6 + 2 * j as usize),
                    _ => {
                        let x = (time - i64::from(word(at + 4) as i32)) as f32;
                        let c0 = word(at + 12) as i32 as f32;
                        let [c1, c2, c3] = [16, 20, 24].map(|offset| f32::from_bits(word(at + offset)));
                        let w = match arithmetic {
                            Arithmetic::HornerCut => ((c3 * x + c2) * x + c1) * x + c0,
                            _ => c0 + c1 * x + c2 * (x * x) + c3 * (x * x * x),
                        };
                        assert!((0.0..=65532.0).contains(&w), "{w} saturates");
                        if matches!(arithmetic, Arithmetic::PowersRounded) { w.round() as u16 } else { w as u16 }
                    }
                };
                points.push((time, value));
            }
            (t_block, at, blocks) = (t_block + n * i64::from(dt), at + size, blocks + 1);
        }
    }
    assert_eq!(datagrams[0][7], blocks, "the first kdata counts all blocks");
    (points, t_block)
}

/// The request at this tick, in U14Q2 of a 3100 A supply.
pub fn wanted(request: &[(f64, f64)], tick: i64) -> f64 {
    let seconds = tick as f64 * 1e-5;
    let amperes = match request.partition_point(|point| point.0 < seconds) {
        0 => request[0].1,
        after if after == request.len() => request[after - 1].1,
        after => {
            let ((t0, a0), (t1, a1)) = (request[after - 1], request[after]);
            a0 + (a1 - a0) * (seconds - t0) / (t1 - t0)
        }
    };
    amperes * 65532.0 / 3100.0
}
