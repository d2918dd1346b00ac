//! What a record type is: its fields, their types and defaults, and its rules.

use asynd_port::{Element, Severity, Status};

use crate::field::*;
use crate::kinds::Rules;

pub(crate) type Menu = &'static [&'static str];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    In,
    Out,
    Forward,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Type {
    Number(Element),
    /// With its size, which counts the closing zero.
    Text(u16),
    /// A text of `SIZV` bytes.
    LongText,
    /// An index into the record's own state names.
    State,
    Menu(Menu),
    Scan,
    Device,
    Link(Role),
    Calc,
    Array,
}

pub(crate) const DOUBLE: Type = Type::Number(Element::F64);
pub(crate) const INT64: Type = Type::Number(Element::I64);
pub(crate) const LONG: Type = Type::Number(Element::I32);
pub(crate) const ULONG: Type = Type::Number(Element::U32);
pub(crate) const SHORT: Type = Type::Number(Element::I16);
pub(crate) const USHORT: Type = Type::Number(Element::U16);
pub(crate) const UCHAR: Type = Type::Number(Element::U8);
pub(crate) const STRING: Type = Type::Text(40);
pub(crate) const IN_LINK: Type = Type::Link(Role::In);
pub(crate) const OUT_LINK: Type = Type::Link(Role::Out);
pub(crate) const SEVERITY: Type = Type::Menu(Severity::NAMES);
pub(crate) const YES_NO: Type = Type::Menu(&["NO", "YES"]);
pub(crate) const SELECTION: Type = Type::Menu(&["All", "Specified", "Mask"]);
pub(crate) const OUTPUT_OPTION: Type = Type::Menu(&[
    "Every Time",
    "On Change",
    "When Zero",
    "When Non-zero",
    "Transition To Zero",
    "Transition To Non-zero",
]);

/// A put processes a passive record.
pub(crate) const PP: u8 = 1;
/// No client may write it.
pub(crate) const FIXED: u8 = 2;
/// A change is a property event.
pub(crate) const PROPERTY: u8 = 4;
/// Access security level 0: what operators set.
pub(crate) const OPERATOR: u8 = 8;
/// Shown between `LOPR` and `HOPR`.
pub(crate) const RANGED: u8 = 16;
/// Has no `EGU`, though its type is that of `VAL`.
pub(crate) const UNITLESS: u8 = 32;

/// `SSCN` when simulation doesn't change the scan.
pub(crate) const NO_SCAN: i64 = 0xFFFF;

#[derive(Clone, Copy)]
pub(crate) struct Definition {
    pub kind: Type,
    flags: u8,
}

impl Definition {
    #[inline]
    pub fn is(self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

pub(crate) struct Kind {
    pub name: &'static str,
    pub rules: &'static dyn Rules,
    pub defaults: [u64; FIELD_COUNT],
    definitions: [Option<Definition>; FIELD_COUNT],
    /// The menu of `DTYP`.
    pub devices: Vec<&'static str>,
    /// The position in the order in which types start, which is base's.
    pub rank: usize,
}

impl Kind {
    /// A type with the fields that all records have.
    pub fn new(name: &'static str, rules: &'static dyn Rules) -> Self {
        Self { name, rules, defaults: [0; FIELD_COUNT], definitions: [None; FIELD_COUNT], devices: Vec::new(), rank: 0 }
            .with(Type::Text(61), FIXED, [NAME])
            .with(STRING, FIXED, [RTYP])
            .with(Type::Text(256), FIXED, [AMSG, NAMSG])
            .with(Type::Text(41), 0, [DESC])
            .with(Type::Text(29), 0, [ASG])
            .with(STRING, 0, [EVNT])
            .with(Type::Scan, 0, [SCAN])
            .with(Type::Device, 0, [DTYP])
            .with(Type::Menu(&["NO", "YES", "RUN", "RUNNING", "PAUSE", "PAUSED"]), 0, [PINI])
            .with(Type::Menu(&["LOW", "MEDIUM", "HIGH"]), 0, [PRIO])
            .with(SHORT, 0, [PHAS, TSE, DISV, DISA])
            .with(IN_LINK, 0, [TSEL, SDIS])
            .with(Type::Link(Role::Forward), 0, [FLNK])
            .with(UCHAR, 0, [DISP, TPRO])
            .with(UCHAR, PP, [PROC, UDF])
            .with(UCHAR, FIXED, [LCNT, PACT, PUTF, RPRO])
            .with(Type::Menu(Status::NAMES), FIXED, [STAT, NSTA])
            .with(SEVERITY, FIXED, [SEVR, NSEV, ACKS])
            .with(SEVERITY, 0, [DISS, UDFS])
            .with(YES_NO, FIXED, [ACKT])
            .with(Type::Number(Element::U64), FIXED, [UTAG])
            .initial(DISV, 1.0)
            .initial(ACKT, 1.0)
            .initial(UDFS, 3.0)
    }

    pub fn with(mut self, kind: Type, flags: u8, fields: impl IntoIterator<Item = Field>) -> Self {
        fields.into_iter().for_each(|field| self.definitions[field.index()] = Some(Definition { kind, flags }));
        self
    }

    pub fn initial(mut self, field: Field, value: f64) -> Self {
        self.defaults[field.index()] =
            if self.type_of(field) == DOUBLE { value.to_bits() } else { value as i64 as u64 };
        self
    }

    pub fn value(self, kind: Type) -> Self {
        self.with(kind, PP | OPERATOR | RANGED, [VAL])
    }

    pub fn display(self, number: Type) -> Self {
        let kind = self.with(Type::Text(16), PROPERTY, [EGU]).with(number, PROPERTY, [HOPR, LOPR]);
        if number == DOUBLE { kind.with(SHORT, PROPERTY, [PREC]) } else { kind }
    }

    /// Display range, alarm limits and deadbands.
    pub fn limits(self, number: Type) -> Self {
        self.display(number)
            .with(number, PP | PROPERTY | RANGED, [HIHI, LOLO, HIGH, LOW])
            .with(SEVERITY, if number == INT64 { PP } else { PP | PROPERTY }, [HHSV, LLSV, HSV, LSV])
            .with(number, 0, [HYST, ADEL, MDEL])
            .with(number, FIXED | RANGED, [LALM, ALST, MLST])
    }

    pub fn alarm_filter(self) -> Self {
        self.with(DOUBLE, 0, [AFTC]).with(DOUBLE, FIXED, [AFVL])
    }

    fn simulation(self, link: Type) -> Self {
        const MODES: Type = Type::Menu(&["NO", "YES", "RAW"]);
        let modes = if self.has(RVAL) { MODES } else { YES_NO };
        self.with(link, 0, [SIOL])
            .with(IN_LINK, 0, [SIML])
            .with(modes, 0, [SIMM])
            .with(MODES, FIXED, [OLDSIMM])
            .with(SEVERITY, 0, [SIMS])
            .with(Type::Scan, 0, [SSCN])
            .with(DOUBLE, 0, [SDLY])
            .initial(SSCN, NO_SCAN as f64)
            .initial(SDLY, -1.0)
    }

    /// Comes after `RVAL`, where the type has one.
    pub fn input(self) -> Self {
        self.with(IN_LINK, 0, [INP]).simulation(IN_LINK)
    }

    /// Comes after `RVAL`, where the type has one.
    pub fn output(self) -> Self {
        self.with(OUT_LINK, 0, [OUT]).desired().simulation(OUT_LINK)
    }

    pub fn desired(self) -> Self {
        self.with(IN_LINK, 0, [DOL]).with(Type::Menu(&["supervisory", "closed_loop"]), 0, [OMSL])
    }

    pub fn invalid_action(self, value: Type) -> Self {
        self.with(Type::Menu(&["Continue normally", "Don't drive outputs", "Set output to IVOV"]), 0, [IVOA]).with(
            value,
            0,
            [IVOV],
        )
    }

    /// Device types besides the soft ones.
    pub fn devices(mut self, names: &[&'static str]) -> Self {
        self.devices.push("Soft Channel");
        self.devices.extend(self.has(RVAL).then_some("Raw Soft Channel"));
        self.devices.extend(names);
        self
    }

    #[inline]
    pub fn has(&self, field: Field) -> bool {
        self.definitions[field.index()].is_some()
    }

    pub fn field(&self, name: &str) -> Option<Field> {
        Field::named(name).filter(|&field| self.has(field))
    }

    pub fn fields(&self) -> impl Iterator<Item = Field> {
        VAL.series(FIELD_COUNT).filter(|&field| self.has(field))
    }

    /// A field that the type lacks reads as a fixed zero.
    #[inline]
    pub fn definition(&self, field: Field) -> Definition {
        self.definitions[field.index()].unwrap_or(Definition { kind: LONG, flags: FIXED })
    }

    #[inline]
    pub fn type_of(&self, field: Field) -> Type {
        self.definition(field).kind
    }

    /// `INP` or `OUT`.
    pub fn device_link(&self) -> Field {
        if self.has(OUT) { OUT } else { INP }
    }
}
