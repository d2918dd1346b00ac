use std::path::Path;
use std::time::Duration;

use asynd_port::Diagnostic;
use asynd_syntax::Source;

use super::{compile, file, sent};
use crate::protocol::{Defaults, File, Section, Step};
use crate::{Config, check_file, fuzz};

fn text(protocol: &str, call: &str) -> String {
    sent(protocol, call, 7).unwrap().escape_ascii().to_string()
}

fn findings(text: &str) -> Vec<(u32, String)> {
    let found = File::from_source(Source::new("t.proto", text)).map_or_else(|error| vec![error], |file| file.check());
    found.into_iter().map(|Diagnostic { location, message, .. }| (location.unwrap().line, message)).collect()
}

#[test]
fn a_string_may_be_quoted_named_or_numbered() {
    for string in [
        r#""Hi #1\r\n""#,
        r##"'Hi',0x20,"#1",CR,lf"##,
        "72 0151 32 # comment\n 35 49 13 0xA",
        r#""\72\0151\x20#1"13 NL"#,
    ] {
        assert_eq!(text(&format!("P {{ OUT {string} }}"), "p"), r"Hi #1\r\n", "{string}");
    }
    assert_eq!(text(r#"p { out "\e\%d\\\?\_" '"' NUL US DEL -1; out; }"#, "p"), r#"\x1b%d\\ \"\x00\x1f\x7f\xff"#);
}

#[test]
fn a_global_variable_holds_until_it_is_set_again_and_a_local_one_in_its_protocol() {
    let file = r#"
        f = "FREQ"; f1 = $f " %d"; n = 12; Terminator = CR;
        a { out $f1; }
        b { out ${f} "\$n \${n}x"; Terminator = LF; n = 3; }
        f = "F"; OutTerminator = "";
        c { out $f $f1 "\$n"; }"#;
    assert_eq!([text(file, "a"), text(file, "b"), text(file, "c")], [r"FREQ 7\r", r"FREQ3 3x\n", "FFREQ 712"]);
}

#[test]
fn arguments_fill_strings_bytes_and_formats() {
    let file = r#"Get { out "\$0[\$1][\$2]"; } bytes { out 0x8$1 STX$2 $3; } form { out "%\$1d%\$2"; }"#;
    assert_eq!(text(file, "GET( A ,  b)"), "get[A][ b]");
    assert_eq!(text(file, r"get((1,2),x\,y\)\\)"), r"get[(1,2)][x,y)\\]");
    assert_eq!(text(file, "bytes(5,0x41,CR)"), r"\x85\x02A\r");
    assert_eq!(text(file, "form(03,.1f)"), "0077.0");
}

#[test]
fn a_reference_copies_commands_but_not_variables_or_handlers() {
    let file =
        r#"a { Terminator = CR; out "a\$1"; @init { out "i"; } } b { Terminator = LF; a; out "b"; c } c { out "c"; }"#;
    assert_eq!(text(file, "b(1)"), r"a1\nb\nc\n");
    assert!(compile(file, "b(1)").steps(Section::Init).is_empty());
    let hidden = compile("disconnect { wait 1; disconnect; } p { disconnect; }", "p");
    assert!(matches!(hidden.steps(Section::Body), [Step::Wait(_), Step::Disconnect]));
}

#[test]
fn system_variables_have_streamdevices_defaults() {
    let times = |text: &str| {
        let settings = &compile(text, "p(250)").settings;
        let lock = settings.lock_timeout.unwrap_or(Duration::ZERO);
        [lock, settings.write_timeout, settings.reply_timeout, settings.framing.read_timeout, settings.poll_period]
            .map(|time| time.as_millis())
    };
    assert_eq!(times("p {}"), [5000, 100, 1000, 100, 1000]);
    assert_eq!(times("LockTimeout = 0; readtimeout = 0x10 ; p { ReplyTimeout = $1; }"), [0, 100, 250, 16, 250]);
}

#[test]
fn the_ports_terminators_apply_where_the_protocol_sets_none() {
    let defaults = Defaults { input_eos: b"\n".into(), output_eos: b"\r".into(), ..Defaults::default() };
    let file = file(r#"a {} b { Terminator = ""; } c { InTerminator = ETX; }"#);
    for (name, input, output) in [("a", "\n", "\r"), ("b", "", ""), ("c", "\x03", "\r")] {
        let settings = file.compile(name, &defaults).unwrap().settings;
        assert_eq!((settings.framing.terminator, settings.out_terminator), (input.into(), output.into()));
    }
}

#[test]
fn a_malformed_protocol_is_reported_with_its_line() {
    for (wrong, expected) in [
        ("p { out \"x; }", "closing quote"),
        ("p { out \"x\";", "closing `}`"),
        ("p { q { } }", "inside another block"),
        ("ok { }", "already defined on line 1"),
        ("Terminator = CR\np { }", "`;` or a quote is missing"),
        ("}", "expected a name"),
        ("out \"x\";", "outside a protocol"),
        ("p { @init { x = 1; } }", "handler can't set"),
        ("p { @mismach { } }", "did you mean `@mismatch`"),
        ("p { otu \"x\"; }", "did you mean `out`"),
        ("p { out \"x\" in \"y\"; }", "`;` before it"),
        ("p { exec \"dbl\"; }", "`exec` is unsupported"),
        ("p { event(1) 100; }", "`event` is unsupported"),
        ("p { out $nothing; }", "not defined"),
        ("p { p; }", "refers to itself"),
        ("p { wait 1.5; }", "whole number"),
        ("p { out 256; }", "does not fit"),
        ("p { ExtraInput = Maybe; }", "`Error` or `Ignore`"),
        ("p { out \"%q\"; }", "no converter `%q`"),
        ("p { out \"\\$1 %lf\"; }", "no `l` or `h`"),
        ("p { out \"100%\"; }", "lacks its converter"),
        ("p { out \"%*d\"; }", "input formats only"),
        ("p { out \"%[a]\"; }", "input only"),
        ("p { in \"%.2f\"; }", "no precision in input"),
        ("p { in \"%{a|b\"; }", "closing `}`"),
        ("p { in \"%(a)*d\"; }", "nothing to redirect"),
        ("p { in \"%<crc61>\"; }", "no checksum `crc61`"),
        ("p { in \"%/a(?=b)/\"; }", "look-around"),
        ("p { in \"%3R\"; }", "4 or 8"),
    ] {
        let found = findings(&format!("ok {{ out \"x\"; }}\n{wrong}\n"));
        assert!(matches!(&found[..], [(2, message)] if message.contains(expected)), "{wrong}: {found:?}");
    }
}

#[test]
fn a_check_reports_each_wrong_command_once() {
    let found = findings("a { out \"%q\";\nin \"%y\"; }\nb { a; }\nc { wait x; }");
    assert_eq!(found.iter().map(|(line, _)| *line).collect::<Vec<_>>(), [1, 2, 4]);
}

#[test]
fn a_wrong_protocol_is_an_error_where_it_is_used_or_the_file_has_no_other() {
    let mixed = file(r#"good { out "x"; } bad { out "%q"; }"#);
    assert!(matches!(&mixed.check()[..], [finding] if !finding.is_error()));
    assert!(mixed.compile("good", &Defaults::default()).is_ok());
    assert!(mixed.compile("bad", &Defaults::default()).is_err_and(|finding| finding.is_error()));
    assert!(matches!(&file(r#"bad { out "%q"; }"#).check()[..], [finding] if finding.is_error()));
}

#[test]
fn a_check_leaves_open_what_arguments_or_callers_supply() {
    let file = r#"a { out "%\$1" $2 0x$3; in "%(\$1)\$2d"; wait $4; } b { out $x; } c { x = "1"; b; }"#;
    assert_eq!(findings(file), []);
    let missing = super::file(file).compile("a(d)", &Defaults::default()).err().unwrap();
    assert_eq!(missing.message, "the link gives no argument `$2`");
}

#[test]
fn variables_and_references_cannot_blow_up() {
    let doubled = format!("x = \"ab\";{}", "x = $x $x;".repeat(64));
    assert!(findings(&doubled)[0].1.contains("expand to more than"));
    let nested: String = (1..30).map(|level| format!("p{level} {{ p{0}; p{0}; }}", level - 1)).collect();
    assert!(findings(&format!("p0 {{ wait 1; }} {nested}"))[0].1.contains("at most 4096 commands"));
}

#[test]
fn a_strings_bytes_are_those_of_its_file() {
    let folder = tempfile::tempdir().unwrap();
    let utf16 = "\u{feff}p {\r\nout \"°C\"; }".encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    let forms: [(&[u8], &[u8]); 3] = [
        (b"# \xb5A\rp {\r\nout \"\xb0C\"; }", b"\xb0C"),
        (b"\xef\xbb\xbfp { out \"\xc2\xb0C\"; }", b"\xc2\xb0C"),
        (&utf16, b"\xc2\xb0C"),
    ];
    for (bytes, expected) in forms {
        let path = folder.path().join("t.proto");
        std::fs::write(&path, bytes).unwrap();
        let protocol = File::read(&path).unwrap().compile("p", &Defaults::default()).unwrap();
        let [Step::Out(message)] = protocol.steps(Section::Body) else { panic!("one `out`") };
        assert_eq!(message.print(&protocol.settings.rules, &mut super::Memory::default()).unwrap(), expected);
    }
}

#[test]
fn protocol_path_goes_before_the_variable_and_that_before_the_configurations_folder() {
    let folders = |key: &str, variable| {
        let config: Config = toml::from_str(&format!("endpoint = \"/dev/null\"\n{key}")).unwrap();
        config.folders(Path::new("/etc"), variable)
    };
    assert_eq!(folders("protocol_path = \"a\"", Some("b")), [Path::new("/etc/a")]);
    assert_eq!(folders("protocol_path = [\"a\", \"/b\"]", None), [Path::new("/etc/a"), Path::new("/b")]);
    assert_eq!(folders("", Some("b:/c")), [Path::new("/etc/b"), Path::new("/c")]);
    assert_eq!(folders("", None), [Path::new("/etc")]);
}

#[test]
fn damaged_files_and_input_cause_no_panic() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../db/stream/supply.proto");
    assert_eq!(check_file(&path), []);
    let seeds = [
        [std::fs::read(path).unwrap(), b"\0ERR 1 x\r\n1V,2A,3W\r\nON\r\n".to_vec()].concat(),
        br#"x = "%+5.3D" 1; p { out $x "%#08b%3.2r%#g%m%T(%.3S%c)%#{a=1|b=?}%#-3/(.)/\U1&/%2.1<adler32>" 0x$1;
            in "%?#2D%(a)2r%[^a-z]%=x%.1/(a)/%T(%y%C%j%z)%0<nsum16>"; disconnect; connect 5; }"#
            .to_vec(),
    ];
    let mut random = fastrand::Rng::with_seed(4);
    for round in 0..600 {
        let mut data = seeds[round % 2].clone();
        data.push(0);
        data.extend((0..80).map(|_| if random.bool() { random.u8(..) } else { b"019.-e:,\r\nx "[random.usize(..12)] }));
        for _ in 0..random.usize(..4) {
            let (from, to) = (random.usize(..data.len()), random.usize(..data.len()));
            data[to] = data[from];
        }
        assert!(std::panic::catch_unwind(|| fuzz(&data)).is_ok(), "{}", data.escape_ascii());
    }
}
