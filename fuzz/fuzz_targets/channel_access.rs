//! What a client may send to the server, and a server to the client.
#![no_main]

const RECORDS: &str = r#"
    record(ao, a) { field(OUT, "c.A PP") field(PREC, 3) }
    record(calcout, c) { field(CALC, "A+1") field(OUT, "m PP") field(INPB, "w") }
    record(mbbo, m) { field(ONST, one) field(DTYP, "Raw Soft Channel") field(OUT, "d PP") }
    record(mbboDirect, d) { field(FLNK, f) }
    record(fanout, f) { field(LNK0, z) field(LNK1, s) }
    record(waveform, w) { field(NELM, 9) field(FTVL, SHORT) }
    record(compress, z) { field(INP, w) field(NSAM, 4) }
    record(lso, s) { field(OUT, "w PP") }
"#;
const CHANNELS: [&str; 20] = [
    "a", "a.PREC", "a.SCAN", "a.OUT$", "a.SIMM", "a.SDLY", "c.CALC$", "c.INPA", "c.ODLY", "m", "m.SHFT", "d.B1F", "f.SELM",
    "f.SHFT", "w", "z", "z.N", "z.ALG", "s", "s.$",
];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    asynd_ca::fuzz(data);
    asynd_ca::fuzz_session(asynd_fuzz::database(RECORDS.into()).expect("the records are right"), &CHANNELS, data);
});
