//! A number for every field name. Numbered series such as `INPA` to `INPU` are consecutive.

use std::sync::LazyLock;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Field(pub u16);

macro_rules! fields {
    ($($name:ident)*) => {
        #[allow(clippy::upper_case_acronyms)]
        enum Numbered { $($name),* }
        $(
            // Most members of a series are reached through its first.
            #[allow(dead_code)]
            pub(crate) const $name: Field = Field(Numbered::$name as u16);
        )*
        const NAMES: &[&str] = &[$(stringify!($name)),*];
    };
}

fields! {
    VAL MLST ALST LALM SCAN STAT SEVR NSTA NSEV PACT UDF PUTF RPRO LCNT
    NAME RTYP DESC ASG PINI PHAS EVNT TSE TSEL DTYP DISV DISA SDIS DISP PROC AMSG NAMSG ACKS ACKT DISS PRIO TPRO UDFS
    UTAG FLNK INP OUT PREC EGU HOPR LOPR HIHI LOLO HIGH LOW HHSV LLSV HSV LSV HYST AFTC AFVL ADEL MDEL
    LINR EGUF EGUL AOFF ASLO SMOO ESLO EOFF ROFF INIT LBRK RVAL ORAW RBV ORBV OVAL OROC OIF DRVH DRVL PVAL OMOD
    SIOL SVAL SIML SIMM SIMS OLDSIMM SSCN SDLY DOL OMSL IVOA IVOV OOCH OOPT
    ZSV OSV ZNAM ONAM COSV UNSV MASK NOBT SDEF SHFT OBIT MPST APST SIZV LEN OLEN RARM NELM BUSY NORD HASH
    CALC OCAL CLCV OCLV ODLY DOPT OEVT POVL SELM SELN SELL OFFS OLDN NVL NLST
    RES ALG PBUF BALG NSAM IHIL ILIL OFF NUSE OUSE CVB INX
    A B C D E F G H I J K L M N O P Q R S T U
    LA LB LC LD LE LF LG LH LI LJ LK LL LM LN LO LP LQ LR LS LT LU
    INPA INPB INPC INPD INPE INPF INPG INPH INPI INPJ INPK INPL INPM INPN INPO INPP INPQ INPR INPS INPT INPU
    INAV INBV INCV INDV INEV INFV INGV INHV INIV INJV INKV INLV INMV INNV INOV INPV INQV INRV INSV INTV INUV OUTV
    OUTA OUTB OUTC OUTD OUTE OUTF OUTG OUTH OUTI OUTJ OUTK OUTL OUTM OUTN OUTO OUTP
    ZRVL ONVL TWVL THVL FRVL FVVL SXVL SVVL EIVL NIVL TEVL ELVL TVVL TTVL FTVL FFVL
    ZRST ONST TWST THST FRST FVST SXST SVST EIST NIST TEST ELST TVST TTST FTST FFST
    ZRSV ONSV TWSV THSV FRSV FVSV SXSV SVSV EISV NISV TESV ELSV TVSV TTSV FTSV FFSV
    B0 B1 B2 B3 B4 B5 B6 B7 B8 B9 BA BB BC BD BE BF
    B10 B11 B12 B13 B14 B15 B16 B17 B18 B19 B1A B1B B1C B1D B1E B1F
    LNK0 LNK1 LNK2 LNK3 LNK4 LNK5 LNK6 LNK7 LNK8 LNK9 LNKA LNKB LNKC LNKD LNKE LNKF
    DLY0 DLY1 DLY2 DLY3 DLY4 DLY5 DLY6 DLY7 DLY8 DLY9 DLYA DLYB DLYC DLYD DLYE DLYF
    DOL0 DOL1 DOL2 DOL3 DOL4 DOL5 DOL6 DOL7 DOL8 DOL9 DOLA DOLB DOLC DOLD DOLE DOLF
    DO0 DO1 DO2 DO3 DO4 DO5 DO6 DO7 DO8 DO9 DOA DOB DOC DOD DOE DOF
}

pub(crate) const FIELD_COUNT: usize = NAMES.len();

impl Field {
    pub fn named(name: &str) -> Option<Self> {
        static BY_NAME: LazyLock<foldhash::HashMap<&str, u16>> =
            LazyLock::new(|| NAMES.iter().copied().zip(0..).collect());
        BY_NAME.get(name).copied().map(Self)
    }

    pub fn name(self) -> &'static str {
        NAMES[self.index()]
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }

    /// A later member of the series that starts here.
    #[inline]
    pub fn nth(self, n: usize) -> Self {
        Self(self.0 + n as u16)
    }

    pub fn series(self, length: usize) -> impl Iterator<Item = Self> {
        (0..length).map(move |n| self.nth(n))
    }

    /// The position in a series, for a member of it.
    pub fn within(self, first: Self, length: usize) -> Option<usize> {
        self.index().checked_sub(first.index()).filter(|&n| n < length)
    }
}

/// The positions of the bits that are set, from the lowest.
#[inline]
pub(crate) fn bits(mut set: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(lowest)
    })
}
