//! The properties of a device, and which device has which.

use super::errors::EQMERROR_WORDS;
use crate::config::{Kind, Setup};

/// What a property's value looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Integer,
    Real,
    Text,
    /// Characters, as a text or as an array.
    Bytes(usize),
    /// 32-bit words.
    Words(usize),
}

#[derive(Clone, Copy, PartialEq)]
enum Access {
    Read,
    Write,
    Both,
}

macro_rules! properties {
    ($($variant:ident $name:literal $access:ident $shape:expr,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Property { $($variant),* }

        impl Property {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            pub fn shape(self) -> Shape {
                match self { $(Self::$variant => $shape),* }
            }

            fn access(self) -> Access {
                match self { $(Self::$variant => Access::$access),* }
            }
        }
    };
}

properties! {
    Init "INIT" Write Shape::Integer,
    Reset "RESET" Write Shape::Integer,
    Status "STATUS" Read Shape::Integer,
    Power "POWER" Both Shape::Integer,
    Version "VERSION" Read Shape::Bytes(48),
    InfoStat "INFOSTAT" Read Shape::Words(25),
    PowerHv "POWERHV" Both Shape::Integer,
    Threshold "THRSHOLD" Both Shape::Real,
    CurrentControl "CURRCTRL" Both Shape::Integer,
    VoltageSet "VOLTAGES" Both Shape::Real,
    VoltageActual "VOLTAGEI" Read Shape::Real,
    CurrentActual "CURRENTI" Read Shape::Real,
    PressureSet "PRESSURS" Both Shape::Real,
    PressureActual "PRESSURI" Read Shape::Real,
    Comparator "REGELUNG" Both Shape::Integer,
    Active "ACTIV" Both Shape::Integer,
    EqmError "EQMERROR" Read Shape::Words(EQMERROR_WORDS),
    CopySet "COPYSET" Write Shape::Integer,
    State "STATE" Read Shape::Text,
    Online "ONLINE" Read Shape::Integer,
}

impl Property {
    pub fn readable(self) -> bool {
        self.access() != Access::Write
    }

    pub fn writable(self) -> bool {
        self.access() != Access::Read
    }

    /// Which devices have this property, if the one with this index doesn't.
    pub fn reserved_for(self, setup: &Setup, index: usize) -> Option<&'static str> {
        let (spec, pair) = (&setup.devices[index], setup.protection);
        let kind = spec.kind;
        let (has, owners) = match self {
            Self::PowerHv => (matches!(kind, Kind::HvSupply | Kind::Pulser), "an hv-supply or a pulser"),
            Self::VoltageSet => (kind.is_supply() || kind == Kind::Pulser, "a supply, an hv-supply or a pulser"),
            Self::VoltageActual => (kind.has_actual_values(), "a supply, an hv-supply or a gas device"),
            Self::CurrentActual => (kind.is_supply(), "a supply or an hv-supply"),
            Self::PressureSet | Self::PressureActual => (kind == Kind::Gas, "a gas device"),
            Self::Comparator => (spec.comparator, "a device with `comparator = true`"),
            Self::Threshold => {
                (pair.is_some_and(|pair| pair.sensor == index), "the device in `protection.current_from`")
            }
            Self::CurrentControl => {
                (pair.is_some_and(|pair| pair.cathode == index), "the device in `protection.lowers`")
            }
            _ => return None,
        };
        (!has).then_some(owners)
    }
}
