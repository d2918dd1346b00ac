//! Expected bytes come from the C standard, StreamDevice's manual and the CRC catalogue's check values.

use asynd_port::{Array, Text, Value};

use super::{Memory, matches, sent};

fn printed(format: &str, value: impl Into<Value>) -> Option<Vec<u8>> {
    sent(&format!("p {{ out \"{format}\"; }}"), "p", value)
}

fn scanned(format: &str, input: impl AsRef<[u8]>) -> Option<Value> {
    let mut memory = Memory { own: Some("untouched".into()), ..Memory::default() };
    matches(&format!("p {{ in \"{format}\"; }}"), input.as_ref(), &mut memory).then_some(memory.own)?
}

#[track_caller]
fn prints<V: Into<Value> + Copy, B: AsRef<[u8]>>(cases: &[(&str, V, B)]) {
    for (format, value, expected) in cases {
        let found = printed(format, *value).map(|bytes| bytes.escape_ascii().to_string());
        assert_eq!(found, Some(expected.as_ref().escape_ascii().to_string()), "{format}");
    }
}

#[track_caller]
fn scans<V: Into<Value> + Copy, B: AsRef<[u8]>>(cases: &[(&str, B, V)]) {
    for (format, input, expected) in cases {
        assert_eq!(scanned(format, input), Some((*expected).into()), "{format}");
    }
}

#[track_caller]
fn rejects(cases: &[(&str, &str)]) {
    for (format, input) in cases {
        assert_eq!(scanned(format, input), None, "{format} on {input}");
    }
}

#[test]
fn floats_print_as_printf_does() {
    prints(&[
        ("%f", 1.5, "1.500000"),
        ("%.0f|%#.0f", 2.5, "2|2."),
        ("%+08.2f|%-8.2f|% .1f", 3.256, "+0003.26|3.26    | 3.3"),
        ("%08.2f|%8.2f", -3.256, "-0003.26|   -3.26"),
        ("%e|%.2E|%.0e|%#.0e", 12345.678, "1.234568e+04|1.23E+04|1e+04|1.e+04"),
        ("%e|%g|%#g", 0.0, "0.000000e+00|0|0.00000"),
        ("%g|%.3g|%#.8g", 100000.0, "100000|1e+05|100000.00"),
        ("%g", 999999.5, "1e+06"),
        ("%g", 0.0001, "0.0001"),
        ("%G", 0.00001234, "1.234E-05"),
        ("%.1e", -1e-300, "-1.0e-300"),
    ]);
}

#[test]
fn floats_scan_as_strtod_does() {
    scans(&[
        ("%f", "  -1.5e2", -150.0),
        ("%e", "+.5", 0.5),
        ("%gV", "5.V", 5.0),
        ("%feV", "12eV", 12.0),
        ("%f", "0x1.8p1", 3.0),
        ("%f", "-INF", f64::NEG_INFINITY),
        ("%#f", "-  7", -7.0),
        ("%3f45", "  1.245", 1.2),
        ("% 3f245", "  1245", 1.0),
    ]);
    rejects(&[("%f", ""), ("%f", "."), ("%f", "- 7"), ("%f", "1,5"), ("%f", "e5")]);
}

#[test]
fn integers_print_as_printf_does_but_hexadecimal_is_cut_to_its_width() {
    prints(&[
        ("%d|%+i|% d|%5d|%-5d|%05d|%.4d|%06.3d", 42, "42|+42| 42|   42|42   |00042|0042|   042"),
        ("%d|%05d", -42, "-42|-0042"),
        ("%u|%o|%#o|%x|%#X|%#010x", 255, "255|377|0377|ff|0XFF|0x000000ff"),
        ("%#x|%#o|%.0d|", 0, "0|0||"),
        ("%2x|%03X|%6x", 0x1234, "34|234|  1234"),
        ("%04X", -2, "FFFE"),
        ("%d", i64::MIN, "-9223372036854775808"),
        ("%c|%3c", 65, "A|  A"),
    ]);
}

#[test]
fn integers_scan_in_their_base() {
    scans(&[
        ("%d", " -012", -12),
        ("%i", "012", 10),
        ("%i", "-0x1F", -31),
        ("%x", "0Xff", 255),
        ("%xx", "0x", 0),
        ("%o", "17", 15),
        ("%-x", "-a", -10),
        ("%#d", "- 5", -5),
        ("%2d%*d", "1234", 12),
        ("%x", "ffffffffffffffff", -1),
    ]);
    rejects(&[("%u", "-1"), ("%x", "-1"), ("%o", "8"), ("%d", "- 5"), ("%d", "9223372036854775808"), ("%d", "")]);
}

#[test]
fn a_value_that_a_format_cannot_hold_is_not_sent() {
    for format in ["%f", "%g", "%R", "%8R", "%m", "%T", "%d"] {
        assert_eq!(printed(format, f64::NAN), None, "{format}");
        assert_eq!(printed(format, f64::INFINITY), None, "{format}");
    }
    assert_eq!(printed("%R", 1e39), None);
    for (format, number) in [("%c", 256), ("%.2D", 100), ("%.2D", -1), ("%{a|b}", 2)] {
        assert_eq!(printed(format, number), None, "{format}");
    }
}

#[test]
fn texts_follow_width_precision_and_flags() {
    prints(&[("%s|%5s|%-5s|%.2s|%05s|%-05s", "abc", "abc|  abc|abc  |ab|\0\0abc|abc\0\0")]);
    scans(&[
        ("%s %*s", "  one two", "one"),
        ("%#s", " one two", "one two"),
        ("% 4s%*s", "  one", "  on"),
        ("%s", "", ""),
        ("%c%*c", " a", " "),
        ("%39c", " a b", " a b"),
        ("%[_a-c]d", "a_cd", "a_c"),
        ("%[^,],%*d", "x y,1", "x y"),
        ("%[]a-]", "]-a", "]-a"),
        (r"%2[\x41\]]A", "]AA", "]A"),
    ]);
}

#[test]
fn choices_map_texts_to_numbers() {
    let numbered = "%#{neg=-1|stop|pos|fast=10|rewind=-10}";
    prints(&[("%{OFF|ON}", 1, "ON"), (numbered, 1, "pos"), (numbered, -10, "rewind"), (r"%{a\|b|c=1}", 0, "a|b")]);
    prints(&[("%#{a|b|other=?}", 2, "other"), (r"%{\x00|\x01}", 0, "\0")]);
    assert_eq!(scanned(numbered, "fast"), Some(Value::Enum(10)));
    assert_eq!(scanned(numbered, "neg"), Some(Value::Int(-1)));
    assert_eq!(scanned(r"%{A\?C|}", "AbC"), Some(Value::Enum(0)));
    assert_eq!(scanned("%{ON|}", ""), Some(Value::Enum(1)));
    rejects(&[("%{OFF|ON}", "O")]);
}

#[test]
fn bits_print_and_scan_in_both_orders() {
    prints(&[("%b|%#b|%08b|%8b|%-6b|%.2b|%B.!|%#-06b", 6, "110|011|00000110|     110|110   |10|!!.|011000")]);
    prints(&[("%b", 0, "0")]);
    scans(&[("%b", " 110", 6), ("%#b", "110", 3), ("%2b1", "101", 2), (r"%B\x00\x7f", "\x7f\0", 2)]);
    rejects(&[("%b", "2")]);
}

#[test]
fn raw_numbers_extend_their_sign_unless_told_not_to() {
    prints::<_, &[u8]>(&[
        ("%r", 0x1234, b"\x34"),
        ("%.2r%#.2r", 0x1234, b"\x12\x34\x34\x12"),
        ("%3r%03r%#4.2r", -2, b"\xff\xff\xfe\x00\x00\xfe\xfe\xff\xff\xff"),
    ]);
    scans::<_, &[u8]>(&[("%2r", b"\xff\xfe", -2), ("%02r", b"\xff\xfe", 65534), ("%#2r", b"\x00\x80", -32768)]);
    prints::<_, &[u8]>(&[("%R%#R", 1.5, b"\x3f\xc0\0\0\0\0\xc0\x3f"), ("%8R", -2.0, b"\xc0\0\0\0\0\0\0\0")]);
    scans::<_, &[u8]>(&[("%R", b"\x3f\xc0\0\0", 1.5), ("%#8R", b"\0\0\0\0\0\0\0\xc0", -2.0)]);
    rejects(&[("%2r", "a"), ("%R", "abc")]);
}

#[test]
fn bcd_packs_two_digits_and_a_sign() {
    prints::<_, &[u8]>(&[
        ("%.4D%#.4D", 1234, b"\x12\x34\x34\x12"),
        ("%3.3D", 123, b"\x00\x01\x23"),
        ("%+.3D%#+.4D", -123, b"\xf1\x23\x23\x01\xf0"),
    ]);
    scans::<_, &[u8]>(&[
        ("%2D", b"\x12\x34", 1234),
        ("%#2D", b"\x12\x34", 3412),
        ("%+2D", b"\xf1\x23", -123),
        ("%#+2D", b"\x23\xf1", -123),
        ("%2Dz", b"\x12z", 12),
    ]);
}

#[test]
fn mantissa_and_exponent_have_no_point() {
    prints(&[
        ("%.3m|%+.3m|%8.3m", 0.0123, "123-04|+123-04|  123-04"),
        ("%m", -5.0, "-500000-05"),
        ("%.1m", 70.0, "7+01"),
    ]);
    scans(&[("%m", "+123-4", 0.0123), ("%m", "-00011+01", -110.0)]);
    rejects(&[("%m", "123")]);
}

#[test]
fn times_are_seconds_since_1970() {
    // `date -u -d @1283521559` is 3 September 2010, 13:45:59.
    scans(&[
        ("%T(%d %b %Y %H:%M:%.3S %z)", " 3 Sep 2010 15:45:59.25 +0200", 1283521559.25),
        ("%T(%+0000%Y%m%d%H%M%S)", "20100903134559", 1283521559.0),
        ("%T(%-0130%a %D %r)", "Fri 09/03/10 12:15:59 PM", 1283521559.0),
        ("%T(%B %e %Y%z)", "October 1 1970+00:00", 273.0 * 86400.0),
        ("%T(%s.%3f)", "17.5", 17.5),
    ]);
    rejects(&[("%T(%F)", "2010-02-30"), ("%T(%H:%M)", "24:00")]);
    prints(&[("%T(%s.%3f %Y-%m %%)", 1283521559.25, "1283521559.250 2010-09 %"), ("%T(%.2s)", 9.999, "10.00")]);
    for format in ["%T", "%T(%c)", "%T(%x %l:%M:%S %P, %j %U %Z %z)"] {
        assert_eq!(scanned(format, printed(format, 1283521559.0).unwrap()), Some(1283521559.0.into()), "{format}");
    }
}

#[test]
fn a_regular_expression_skips_to_its_match() {
    scans(&[
        (r"%.1/<title>(.*)<\/title>/!", "<html><title>Pump 3</title>!", "Pump 3"),
        (r"%/\d+\.\d/ V", "U=12.5 V", "12.5"),
        ("%/(?i)ok/", "OK", "OK"),
        ("%2/a+/a", "aaa", "aa"),
    ]);
    assert_eq!(scanned(r"%/\xb0./", b"20\xb0\xff"), Some(Value::text(b"\xb0\xff")));
    rejects(&[("%/^b/", "ab"), ("%/a+/", &"a".repeat(40))]);
    assert!(scanned("%+/a+/", "a".repeat(40)).is_some());
}

#[test]
fn substitutions_rewrite_output_before_them_and_input_after_them() {
    prints(&[
        ("%s%#+-10.2/ab/X/", "abcabcabcabc", "abcXcXcabc"),
        ("%s%#.2/ab/X/ab", "ababab", "abXabab"),
        (r"%s%#/\\/\//", r"\dir\file", "/dir/file"),
        (r"%s%#/..\B/&:/", "0b19353134", "0b:19:35:31:34"),
        (r"%s%#-2/.*/\U0/", "abcd", "abCD"),
        (r"%s%#/(a)(b)/\2\&\u1/", "ab", "b&A"),
    ]);
    scans(&[(r"%#/([^+-]*)([+-])/\2\1/%f", "1.23-", -1.23), ("a,%#/,/./%f", "a,1,5", 1.5)]);
}

#[test]
fn checksums_give_their_check_values() {
    let values = "sum DD, sum16 01DD, sum32 000001DD, negsum 23, nsum8 23, -sum16 FE23, negsum32 FFFFFE23, notsum 22, \
        ~sum 22, xor 31, xor7 31, xor8ff CE, crc8 F4, ccitt8 A1, crc16 FEE8, crc16r BB3D, modbus 4B37, ccitt16 29B1, \
        ccitt16a E5CC, xmodem 31C3, crc32 FC891918, crc32r CBF43926, jamcrc 340BC6D9, adler32 091E01DE, hexsum8 2D, \
        lrc 23, hexlrc A7, leybold 22, brksCryo 4A, CPI 7E, bitsum 21, bitsum16 0021, hv_mps 63";
    for (name, value) in values.split(", ").filter_map(|pair| pair.split_once(' ')) {
        prints(&[(&format!("123456789%0<{name}>"), 0, format!("123456789{value}"))]);
    }
}

#[test]
fn a_checksum_has_a_range_and_four_notations() {
    prints::<_, &[u8]>(&[
        ("123456789%<modbus>", 0, b"123456789\x4b\x37"),
        ("123456789%#<modbus>", 0, b"123456789\x37\x4b"),
        ("123456789%-<modbus>", 0, b"1234567894;37"),
        ("123456789%+<sum16>", 0, b"12345678900477"),
        ("ab123456789c%02.1<sum>", 0, b"ab123456789cDD"),
    ]);
    scans(&[("%9d%0<modbus>", "1234567894b37", 123456789), ("%#/3456/0/%6d%0<sum>", "123456789DD", 120789)]);
    rejects(&[("%9d%0<modbus>", "1234567894b38"), ("%9d%0<modbus>", "1234567894b")]);
}

#[test]
fn flags_skip_default_compare_and_demand_a_width() {
    scans(&[("%*d %d%%", "1 2%", 2), ("%?dx", "x", 0), ("%!3d", "007", 7), (r"\?\_%d\_", "a \t5", 5)]);
    rejects(&[("%!3d", "07"), ("%*d %d", "x 2")]);
    let mut memory = Memory { own: Some(1.5.into()), ..Memory::default() };
    assert!(matches(r#"p { in "V %=.2f"; }"#, b"V 1.50", &mut memory));
    assert!(!matches(r#"p { in "V %=.2f"; }"#, b"V 1.51", &mut memory));
}

#[test]
fn arrays_take_the_separator_between_elements() {
    let out = sent(r#"Separator = ",\_"; p { out "[%.1f]"; }"#, "p", Array::I16(vec![1, -2, 3]));
    assert_eq!(out.unwrap(), b"[1.0, -2.0, 3.0]");
    let array = |protocol: &str, input: &[u8]| {
        let mut memory = Memory { elements: Some(3), ..Memory::default() };
        matches(protocol, input, &mut memory).then_some(memory.own)?
    };
    let commas = r#"Separator = ","; p { in "%d;"; }"#;
    assert_eq!(array(commas, b"1,2;"), Some(Array::I64(vec![1, 2]).into()));
    assert_eq!(array(commas, b"1,2,3,4;"), None);
    assert_eq!(array(commas, b";"), None);
    assert_eq!(array(r#"p { in "%2r"; }"#, b"\0\x01\xff\xff"), Some(Array::I64(vec![1, -1]).into()));
    let words = Array::Text(vec![Text::from_slice(b"a"), Text::from_slice(b"b")]);
    assert_eq!(array(r#"Separator = " "; p { in "%[a-z]"; }"#, b"a \t b"), Some(words.into()));
}

#[test]
fn redirections_before_a_mismatch_are_written_unless_a_checksum_guards_them() {
    let mut memory = Memory::default();
    assert!(!matches(r#"p { in "%d,%(a)d,%(b)d"; }"#, b"1,2,x", &mut memory));
    assert_eq!((memory.own, memory.fields), (None, [(0, Value::Int(2))].into()));
    let mut memory = Memory::default();
    assert!(!matches(r#"p { in "%(a)d*%0<xor>"; }"#, b"2*00", &mut memory));
    assert!(memory.fields.is_empty());
}
