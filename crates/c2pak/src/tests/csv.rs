use asynd_syntax::{Source, decode};

use super::*;
use crate::ramp::csv::{Decimal, read};

fn parse(text: &str, decimal: Option<Decimal>) -> Result<Vec<Point>, String> {
    read(&Source::new("ramp.csv", text), decimal).map(|table| table.points).map_err(|errors| errors[0].to_string())
}

#[test]
fn every_way_of_saving_gives_the_same_points() {
    let german = "Dipolrampe für 3,2 GeV;\r\n;\r\nZeit [s];Strom [A]\r\n0;100\r\n\r\n0,5;1234,5\r\n;\r\n";
    let tabbed = german.replace(';', "\t");
    let utf16 = [0xFF, 0xFE].into_iter().chain(tabbed.encode_utf16().flat_map(u16::to_le_bytes));
    let forms = [
        "0,100\n0.5,1234.5",
        "time,current\n0, 100\n# up\n0.5, 1234.5\n",
        &decode(german.into()),
        &decode(utf16.collect()),
        "sep=;\n0;100\n0,5;1.234,5\n",
        "\"time\",\"current\"\n\"0\",\"100\"\n\"0,5\",\"1234,5\"\n",
        "0,100\n0.5,\"1,234.5\"\n",
        ";0;100;\n;5,0E-01;1\u{a0}234,5;\n",
        "time (s)  current (A)\n0  100\n0.5  1234.5\n",
        "note,current,time\nstart,100,0\n,1234.5,0.5\n",
        "t/ms;I/A\n0;100\n500;1234,5\n",
    ];
    for form in forms {
        assert_eq!(parse(form, None), Ok(points(&[(0.0, 100.0), (0.5, 1234.5)])), "{form:?}");
    }
}

#[test]
fn a_number_that_could_be_two_is_named_until_the_mark_is_given() {
    for text in ["0;100\n2;1.500\n", "0,0;100\n2,0;1.500\n"] {
        assert!(parse(text, None).unwrap_err().starts_with("ramp.csv:2: error: `1.500` could be 1.5 or 1500"));
        assert_eq!(parse(text, Some(Decimal::Comma)).unwrap()[1].value, 1500.0);
    }
    assert_eq!(parse("0,100\n2,1.500\n", None).unwrap()[1].value, 1.5);
}

#[test]
fn a_row_that_is_not_one_point_is_refused_and_never_skipped() {
    let cases = [
        ("O,100\n1,100\n", ":1: error: `O` is not a number"),
        ("0,100\n\n1,\n2,100", ":3: error: a point needs a time and a current"),
        ("time,current\n0,0,100\n0,5,100\n", ":2: error: this row has more columns"),
        ("0,5;100\n1.5;100\n", ":2: error: `1.5` has another decimal mark"),
        ("time [h],current\n0,1\n", ":1: error: the column `time [h]` has an unknown unit"),
        ("time,current\n", ": error: the file holds no points"),
    ];
    for (text, cause) in cases {
        assert!(parse(text, None).unwrap_err().contains(cause), "{text:?}: {:?}", parse(text, None));
    }
}
