use clap::ValueEnum;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::form::Form;
use crate::prefix;
use crate::sim::largest_table;
use crate::table::{Module, Section, Text};
use crate::wire::Checksum;

/// The vendor's example: two modules with 24 texts each. It leaves out numbers 05 to 13, which are ours.
const EXAMPLE: &str = concat!(
    "1118000000\n",
    "01Analog Interlock 1\n02Analog Interlock 2\n03Analog Interlock 3\n04Analog Interlock 4\n",
    "05Analog Interlock 5\n06Analog Interlock 6\n07Analog Interlock 7\n08Analog Interlock 8\n",
    "09Analog Interlock 9\n0AAnalog Interlock 10\n0BElectric Interlock 1\n0CElectric Interlock 2\n",
    "0DElectric Interlock 3\n0EElectric Interlock 4\n0FElectric Interlock 5\n10Electric Interlock 6\n",
    "11Electric Interlock 7\n12Electric Interlock 8\n13Electric Interlock 9\n14Electric Interlock 10\n",
    "15not used number 21\n16not used number 22\n17not used number 23\n18not used number 24\n",
    "2118000000\n",
    "01InterlockNummer00001\n02InterlockNummer00002\n03InterlockNummer00003\n04InterlockNummer00004\n",
    "05InterlockNummer00005\n06InterlockNummer00006\n07InterlockNummer00007\n08InterlockNummer00008\n",
    "09InterlockNummer00009\n0AInterlockNummer00010\n0BInterlockNummer00011\n0CInterlockNummer00012\n",
    "0DInterlockNummer00013\n0EInterlockNummer00014\n0FInterlockNummer00015\n10InterlockNummer00016\n",
    "11InterlockNummer00017\n12InterlockNummer00018\n13InterlockNummer00019\n14InterlockNummer00020\n",
    "15InterlockNummer00021\n16InterlockNummer00022\n17InterlockNummer00023\n18InterlockNummer00024\n",
);

fn rendered(table: &Table, form: Form) -> Vec<u8> {
    form::render(table, form, Checksum::Xor)
}

fn errors(bytes: impl AsRef<[u8]>) -> Vec<(u32, String)> {
    let findings = form::parse("test", bytes.as_ref(), BadChecksum::Refuse).unwrap_err();
    findings.into_iter().map(|finding| (finding.location.unwrap().line, finding.message)).collect()
}

#[track_caller]
fn assert_errors(bytes: impl AsRef<[u8]>, wanted: &[(u32, &str)]) {
    let found = errors(bytes);
    let alike = found.iter().zip(wanted).all(|(found, wanted)| found.0 == wanted.0 && found.1.contains(wanted.1));
    assert!(alike && found.len() == wanted.len(), "{found:#?}");
}

#[test]
fn the_vendors_example_has_these_bytes_in_each_form() {
    let example = table(EXAMPLE);
    assert_eq!(example.summary(), "48 texts of 2 modules");
    assert_eq!(example.text(Module::new(1, 1).unwrap(), 20).unwrap().as_str(), "Electric Interlock 10");
    let pad = |line: &str| if line.len() == 10 { line.to_owned() } else { format!("{line:52}") };
    let usb: String = EXAMPLE.lines().map(pad).collect();
    assert_eq!(usb.len(), 2516);
    assert!(usb.starts_with("111800000001Analog Interlock 1                                02Analog"));
    assert!(usb.contains("18not used number 24                                211800000001InterlockNummer00001"));
    for (form, checksum, bytes) in [
        (Form::Text, Checksum::Xor, EXAMPLE.to_owned()),
        (Form::Write, Checksum::Xor, format!("\x02WR00E9{EXAMPLE}01\x03")),
        (Form::Write, Checksum::Sum, format!("\x02WR00E9{EXAMPLE}41\x03")),
        (Form::Read, Checksum::Xor, format!("\x0200E9{usb}01\x03")),
        (Form::Read, Checksum::Sum, format!("\x0200E9{usb}8D\x03")),
        (Form::Usb, Checksum::Xor, usb.clone()),
    ] {
        assert_eq!(form::render(&example, form, checksum), bytes.as_bytes(), "{form} {checksum}");
        assert_eq!(table(bytes), example);
    }
    assert_eq!(table(format!("\x02WR00E9{}CB\x03", EXAMPLE.replace('\n', "\r\n"))), example);
    for padding in [b' ', 0, 0xff] {
        assert_eq!(table([usb.as_bytes(), &[padding; 200]].concat()), example);
    }
}

#[test]
fn an_umlaut_is_one_byte_on_the_wire() {
    assert_eq!(rendered(&table(WATER_TEXT), Form::Write), WATER_WRITE);
    assert_eq!(rendered(&table(WATER_TEXT), Form::Read), WATER_REPLY);
}

#[test]
fn the_largest_table_has_1_167_760_bytes() {
    assert_eq!(rendered(&largest_table(), Form::Usb).len(), 1_167_760);
    assert_eq!(form::packed_bytes(&largest_table()), form::LARGEST_PACKED_BYTES);
}

fn any_table() -> impl Strategy<Value = Table> {
    let text = prop_oneof![
        "[ -~\u{a0}-\u{ff}]{0,50}",
        "[!-~äöüß]{50}",
        "[0-9A-F]{2}000000",
        "[1-9AB][1-8]0[0-3]000000",
        "[=+@' ,;\"1-]{0,6}",
        "(Ã¼|ÿ|\u{a0}|usi,module,number,text){0,2}",
    ];
    let text = text.prop_map(|text| Text::new(&text).unwrap());
    let texts = |count| prop::collection::vec(text.clone(), count);
    let texts = prop_oneof![12 => texts(0..4), 6 => texts(16..40), 1 => texts(255..256)];
    let modules = prop::sample::subsequence(Module::all().collect::<Vec<_>>(), 1..5).prop_shuffle();
    (modules, prop::collection::vec(texts, 4)).prop_map(|(modules, texts)| Table {
        sections: modules.into_iter().zip(texts).map(|(module, texts)| Section { module, texts }).collect(),
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(233), failure_persistence: None, ..ProptestConfig::with_cases(200) })]

    #[test]
    fn any_legal_table_survives_every_form(original in any_table(), sum in any::<bool>()) {
        for &form in Form::value_variants() {
            let bytes = form::render(&original, form, if sum { Checksum::Sum } else { Checksum::Xor });
            let parsed = form::parse("test", &bytes, BadChecksum::Refuse).unwrap();
            prop_assert_eq!(&parsed.table, &original);
            // One head alone is the same in two forms.
            prop_assert!(parsed.form == form || bytes.len() == 10);
        }
    }

    #[test]
    fn a_damaged_file_is_refused_or_gives_a_legal_table(
        original in any_table(),
        form in prop::sample::select(Form::value_variants()),
        damage in prop::collection::vec((any::<prop::sample::Index>(), any::<Option<u8>>()), 1..4),
    ) {
        let mut bytes = rendered(&original, form);
        for (index, byte) in damage {
            let index = index.index(bytes.len());
            bytes.splice(index..=index, byte);
        }
        crate::fuzz(&bytes);
    }
}

#[test]
fn only_the_count_tells_a_head_from_an_entry() {
    let sixteen: String = (1..=16).map(|number| format!("{number:02X}x\n")).collect();
    assert_eq!(table(format!("2111000000\n{sixteen}1100000000\n")).summary(), "17 texts of 1 module");
    assert_eq!(table(format!("2110000000\n{sixteen}1100000000\n")).summary(), "16 texts of 2 modules");
}

#[test]
fn files_from_notepad_and_excel_give_the_same_table() {
    let clean = table("A202000000\n01Kühlwasser\n02Tür; offen, \"links\"\n");
    let texts = [
        "\n\na202000000  \n\n01Kühlwasser      \n  \n02Tür; offen, \"links\"",
        "usi,module,number,text\n10,2,1,Kühlwasser\n10,2,2,\"Tür; offen, \"\"links\"\"\"\n",
        "sep=;\nUSI;Module;Number;Text;\n;;;;\n10;2;1;Kühlwasser;\n\n10;2;2;\"Tür; offen, \"\"links\"\"\";\n;;;;\n",
        "Hall 3\n\ntext\tnote\tusi\tmodule\tnumber\nKühlwasser\tx\t10\t2\t1\n\"Tür; offen, \"\"links\"\"\"\t\t10\t2\t2\n",
        "10, 2, 1, Kühlwasser\n10,2,2,\"Tür; offen, \"\"links\"\"\"",
    ];
    let own = [Form::Write, Form::Read, Form::Usb].map(|form| rendered(&clean, form));
    let own = own.map(|bytes| bytes.into_iter().map(char::from).collect::<String>() + "\n");
    for (index, text) in texts.into_iter().chain(own.iter().map(String::as_str)).enumerate() {
        for text in [text.to_owned(), text.replace('\n', "\r\n")] {
            let marked = format!("\u{feff}{text}");
            let mut files: Vec<Vec<u8>> = vec![
                marked.clone().into(),
                marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.chars().map(|c| c as u8).collect(),
            ];
            // The write form in unmarked UTF-8 has a test of its own.
            files.extend((index != texts.len()).then(|| text.clone().into()));
            for file in files {
                assert_eq!(table(&file), clean, "{}", file.escape_ascii());
            }
        }
    }
    assert_eq!(table(EXAMPLE.replace("0AAnalog", "0aAnalog").replace("0FInter", "0fInter")), table(EXAMPLE));
}

#[test]
fn a_write_frame_saved_as_utf_8_is_understood_or_warned_of() {
    assert_eq!(table("\x02WR00E91101000000\n01Kühlwasser\nB2\x03"), table(WATER_TEXT));
    // Two equal umlauts cancel in the XOR, in either encoding.
    let frame: String = rendered(&table("1101000000\n01üü"), Form::Write).into_iter().map(char::from).collect();
    let warnings = form::parse("test", frame.as_bytes(), BadChecksum::Refuse).unwrap().warnings;
    assert!(warnings[0].message.contains("both as Latin-1 and as UTF-8"));
}

#[test]
fn all_errors_come_in_one_run_with_their_lines() {
    let long = "x".repeat(51);
    assert_errors(
        format!("1103000000\n01a\n02b\n\n1203000000\n01a\n03b\n03{long}\n1101000000\n01Ω\n2101000000\n01a\tb\n02c\n"),
        &[
            (1, "counts 3 texts (hex 03), but the section has 2"),
            (7, "number 03 is out of order: expected 02"),
            (8, "51 bytes"),
            (9, "USI 1 module 1 is named twice, first at line 1"),
            (10, "U+03A9) is outside Latin-1"),
            (11, "counts 1 text (hex 01), but the section has 2"),
            (12, "control character U+0009"),
        ],
    );
    assert_errors(
        format!(
            "usi,module,number,text\n\n\n1,1,1,a\n1,1,3,b\n1,2,1,{long}\n\n1,1,1,€\n12,1,1,a\n2,1,1,a,b\n2,1,x,a\n2,1,3"
        ),
        &[
            (5, "number 3 is out of order"),
            (6, "51 bytes"),
            (8, "named twice, first at line 4"),
            (8, "outside Latin-1"),
            (9, "USI 12"),
            (10, "5 cells"),
            (11, "whole numbers"),
            (12, "no cell for the text"),
        ],
    );
}

#[test]
fn a_broken_head_gives_one_error() {
    assert_errors("1101000000\n01a\n120100000\n01b\n1901000000\n01c\n", &[(3, "head"), (5, "module 9")]);
    assert_errors("01a\n02b\n", &[(1, "expected the head")]);
}

#[test]
fn an_unreadable_first_row_gives_one_error() {
    assert_errors("usi,module,number,text\n1,#N/A,1,a\n1,1,2,b\n1,1,3,c\n", &[(2, "whole numbers")]);
}

#[test]
fn a_256th_text_is_refused() {
    assert_errors((1..=256).map(|number| format!("1,1,{number},x\n")).collect::<String>(), &[(256, "above the limit")]);
}

#[test]
fn a_cut_or_altered_frame_is_refused() {
    assert_errors(&WATER_REPLY[..40], &[(0, "doesn't end in")]);
    assert_errors(&WATER_REPLY[5..40], &[(0, "byte 11: the head counts 1 text, but the section has 0")]);
    let altered = b"\x02WR00E91101000000\n01Door\nB2\x03";
    assert_errors(altered, &[(0, "the checksum is B2")]);
    assert_eq!(form::parse("test", altered, BadChecksum::Warn).unwrap().table, table(DOOR_REPLY));
}

#[test]
fn no_csv_cell_starts_a_formula() {
    let texts = table("1106000000\n01=1+1\n02+24 V\n03-15 V, low\n04@home\n05'=x\n06'quoted'\n");
    let wanted = "usi,module,number,text\n1,1,1,'=1+1\n1,1,2,'+24 V\n1,1,3,\"'-15 V, low\"\n1,1,4,'@home\n\
                  1,1,5,''=x\n1,1,6,'quoted'\n";
    assert_eq!(String::from_utf8(rendered(&texts, Form::Csv)).unwrap(), wanted);
    assert_eq!(table(wanted), texts);
}

fn prefixed(text: &str, names: &[&str]) -> Result<Table, Vec<asynd_port::Diagnostic>> {
    let mut parsed = form::parse("test", text.as_bytes(), BadChecksum::Refuse).unwrap();
    let names: Vec<_> = names.iter().map(|name| name.parse().unwrap()).collect();
    prefix::add(&mut parsed, "test", &names).map(|()| parsed.table)
}

#[test]
fn the_prefix_is_name_usi_module_and_bit() {
    let plain = "1101000000\n01Water flow\nB802000000\n01Door\n02\n2101000000\n01Quench\n";
    let wanted = "1101000000\n01ICM 1100 Water flow\nB802000000\n01Main ADC B800 Door\n02Main ADC B801\n\
                  2101000000\n012100 Quench\n";
    let names = ["ICM", "11.8=Main ADC", "2.1="];
    assert_eq!(prefixed(plain, &names), Ok(table(wanted)));
    assert_eq!(prefixed(wanted, &names), Ok(table(wanted)));
    let mut stripped = table(wanted);
    assert_eq!(prefix::strip(&mut stripped), 4);
    assert_eq!(stripped, table(plain));
    assert!(form::to_text(&prefixed(EXAMPLE, &[""]).unwrap()).contains("\n112110 InterlockNummer00017\n"));
}

#[test]
fn a_number_that_is_no_prefix_stays() {
    let mut texts = table("1102000000\n01Voltage above 1100 V\n02ICM 1100 Of another bit\n");
    assert_eq!(prefix::strip(&mut texts), 0);
}

#[test]
fn a_prefix_never_cuts_a_text() {
    let file = format!("1102000000\n01{}\n02{}\n", "x".repeat(41), "x".repeat(42));
    let [error] = &prefixed(&file, &["ICM"]).unwrap_err()[..] else { panic!("expected one error") };
    assert!(error.message.contains("51 bytes") && error.location.as_ref().unwrap().line == 3, "{error}");
}
