"""Random records and puts, from a seed.

Base runs delays, events and Channel Access links on several threads, so their order is its own only where one of
them is at work at a time. Such records are therefore started by puts alone, and followers of CP links lead nowhere.
"""

import random
from dataclasses import dataclass, field
from typing import Any

SEVERITIES = ["NO_ALARM", "MINOR", "MAJOR", "INVALID"]
STATES = "ZR ON TW TH".split()
ANALOG = ["ai", "ao", "calc", "calcout", "dfanout", "sel"]
WHOLE = ["longin", "longout", "int64in", "int64out"]
DISCRETE = ["bi", "bo", "mbbi", "mbbo", "mbbiDirect", "mbboDirect"]
STRINGS = ["stringin", "stringout", "lsi", "lso"]
ARRAYS = ["waveform", "aai", "aao"]
TYPES = [*ANALOG, *WHOLE, *DISCRETE, *STRINGS, *ARRAYS, "compress", "fanout", "seq", "event"]
INPUTS = "ai bi longin int64in mbbi mbbiDirect stringin lsi waveform aai event".split()
OUTPUTS = "ao bo longout int64out mbbo mbboDirect stringout lso aao".split()
OPTIONS = ["Every Time", "On Change", "When Zero", "When Non-zero", "Transition To Zero", "Transition To Non-zero"]
ELEMENTS = "STRING CHAR UCHAR SHORT USHORT LONG ULONG INT64 FLOAT DOUBLE DOUBLE".split()
BINARY = "+ - * / % ^ < <= > >= = # && || & | XOR << >> >>>".split()
UNARY = "- ! ~ ABS SQRT CEIL FLOOR NINT SIN ATAN LN EXP ISNAN FINITE ISINF".split()
# A put to these would start a timer or change the shape of a channel.
FIXED = {"HIGH:bo", "ODLY", "SDLY", "DLY0", "DLY1", "DLY2", "NELM", "FTVL", "NSAM", "SIZV", "NOBT", "DTYP", "SCAN"}
FIXED |= {"EVNT", "OEVT", "PINI", "PHAS", "BALG", "VAL:event", "TSE"}


@dataclass
class Record:
    name: str
    kind: str
    fields: dict[str, Any] = field(default_factory=dict)
    # Only a put may process it.
    root: bool = False
    follower: bool = False


@dataclass
class Put:
    name: str
    value: Any
    completion: bool


class Graph:
    def __init__(self, seed: int) -> None:
        self.seed, self.random = seed, random.Random(seed)
        kinds = [TYPES[seed % len(TYPES)], *self.random.choices(TYPES, k=self.random.randint(2, 6))]
        self.records = [Record(f"s{seed}:{index}", kind) for index, kind in enumerate(kinds)]
        # Base raises no alarm when their link is down, and tells no monitor when they are disabled.
        self.long_strings = "lsi" in kinds or "lso" in kinds
        self.has_text = any(kind in [*STRINGS, "event"] for kind in kinds)
        for record in self.records:
            record.root = record.kind in ("seq", "event") or (record.kind == "calcout" and self.chance(0.2))
        for record in self.records:
            self.fill(record)
        self.puts = [self.put() for _ in range(25)]
        if self.chance(0.3):
            source = self.random.choice([record for record in self.records if record.kind in ANALOG + WHOLE] or [None])
            if source:
                link = f"{source.name} {self.pick('CP', 'CPP')} {self.pick('NMS', 'MS', 'MSS', 'MSI')}"
                self.records.append(Record(f"s{seed}:follower", "calc", {"INPA": link, "CALC": "A"}, follower=True))

    def text(self) -> str:
        def body(record: Record) -> str:
            quoted = {k: v if str(v).startswith(("{", "[")) else f'"{v}"' for k, v in record.fields.items()}
            return " ".join(f"field({name}, {value})" for name, value in quoted.items())

        return "".join(f'record({record.kind}, "{record.name}") {{ {body(record)} }}\n' for record in self.records)

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def pick(self, *choices: Any) -> Any:
        return self.random.choice(choices)

    def whole(self) -> int:
        return self.random.randint(-3, 12)

    def number(self) -> float:
        return self.random.choice([self.whole(), self.whole(), self.random.randint(-40, 120) / 8])

    def expression(self, depth: int = 2) -> str:
        form = self.random.randrange(8) if depth else 0
        one, two, three = (self.expression(depth - 1) if form else "" for _ in range(3))
        forms = [
            self.pick("A", "B", "C", "VAL", "1", "2", "0.5", "0x1F", "PI"),
            f"{self.pick(*UNARY)}({one})",
            f"{self.pick('MAX', 'MIN', 'FMOD', 'ATAN2')}({one},{two})",
            f"({one}?{two}:{three})",
            f"({one} {self.pick(*BINARY)} {two})",
        ]
        return str(forms[form]) if form < len(forms) else f"{one} {self.pick(*BINARY)} {two}"

    def calc(self) -> str:
        text = self.pick("", "", "", "C:=C+1;") + self.expression()
        return str(text) if len(text) < 40 else self.calc()

    def link(self, writes: bool = False, constant: Any = None) -> str:
        if constant is not None and self.chance(0.2):
            return str(constant)
        if self.chance(0.04) and not self.long_strings:
            return f"s{self.seed}:absent"
        target = self.random.choice(self.records)
        if target.root and writes:
            return ""
        others = {"calc": [".A", ".B"], "calcout": [".A"], "sel": [".A"], "ai": [".RVAL"], "mbboDirect": [".B1"]}
        suffix = self.pick("", "", "", "", "", *others.get(target.kind, []), ".PROC" if writes else ".SEVR")
        suffix = ".PROC" if writes and target.kind == "compress" else suffix
        process = "NPP" if target.root else self.pick("NPP", "PP", "PP")
        return f"{target.name}{suffix} {process} {self.pick('NMS', 'NMS', 'MS', 'MSS', 'MSI')}"

    def forward(self) -> str:
        return str(self.pick(*[record.name for record in self.records if not record.root], ""))

    def fill(self, record: Record) -> None:
        kind, pick = record.kind, self.pick
        number = self.whole if kind in WHOLE else self.number

        def maybe(probability: float, **fields: Any) -> None:
            record.fields |= {name: value for name, value in fields.items() if self.chance(probability)}

        def severities(*names: str) -> dict[str, str]:
            return {name: pick(*SEVERITIES) for name in names}

        constant = {
            **dict.fromkeys(STRINGS, pick('{const: "text"}', '["12"]')),
            **dict.fromkeys(ARRAYS, pick("[1, 2.5, 3]", "[]", "{const: [4, 5]}", "7")),
            **dict.fromkeys(DISCRETE, pick(0, 1, 2, "{const: 1}")),
            "event": f'["e{self.seed}"]',
        }.get(kind, pick(number(), f"[{number()}]"))
        maybe(0.3, FLNK=self.forward(), DESC="text", PINI=pick("NO", "YES") if not record.root else "NO")
        maybe(
            0.1 * (kind not in ("lsi", "lso")),
            SDIS=self.link(),
            DISV=pick(0, 1, 2),
            PHAS=pick(-1, 1),
            **severities("DISS", "UDFS"),
        )
        if not record.root:
            maybe(0.12, SCAN="Event")
            record.fields["EVNT"] = f"e{self.seed}"
        if kind in ANALOG + WHOLE:
            maybe(
                0.4,
                HIHI=number(),
                HIGH=number(),
                LOW=number(),
                LOLO=number(),
                **severities("HHSV", "HSV", "LSV", "LLSV"),
            )
            maybe(0.3, HYST=pick(1, 2), MDEL=pick(-1, 1, 3), ADEL=pick(-1, 2), VAL=number())
        if kind in [*ANALOG, *WHOLE, *ARRAYS, "compress"]:
            maybe(0.4, EGU=pick("V", "long units"), HOPR=number(), LOPR=number())
        if kind in [*ANALOG, *ARRAYS, "compress", "seq"]:
            maybe(0.5, PREC=pick(0, 1, 3, 9))
        if kind in [*INPUTS, *OUTPUTS] and kind != "event" and self.chance(0.15):
            maybe(0.6, SIML=self.link(constant=1), SIOL=self.link(kind in OUTPUTS), SIMM="YES", **severities("SIMS"))
        if kind in INPUTS:
            maybe(0.7, INP=constant if kind == "event" else self.link(constant=constant))
        if kind in [*OUTPUTS, "calcout"]:
            maybe(0.7, OUT=self.link(writes=True))
        if kind in [*OUTPUTS, "dfanout"]:
            maybe(0.4, DOL=self.link(constant=constant), OMSL="closed_loop")
        if kind in [*OUTPUTS, "dfanout", "calcout"] and kind != "aao":
            maybe(0.3, IVOA=pick("Don't drive outputs", "Set output to IVOV"), IVOV=pick(1, 2, 7))
        if kind in ["ai", "ao", *DISCRETE]:
            maybe(0.3, DTYP="Raw Soft Channel")
        if kind in ("ai", "ao"):
            maybe(0.3, LINR=pick("SLOPE", "LINEAR"), ESLO=number(), EOFF=number(), ASLO=number(), AOFF=number())
            maybe(0.2, ROFF=3, EGUL=number(), **({"SMOO": 0.5} if kind == "ai" else {"OROC": 2, "OIF": "Incremental"}))
        if kind in ("ao", "longout", "int64out"):
            maybe(0.4, DRVH=number(), DRVL=number())
        if kind in ("longout", "calcout"):
            maybe(0.5, OOPT=pick(*OPTIONS))
        if kind in ("bi", "bo"):
            maybe(0.5, ZNAM="off", ONAM="on", VAL=1, **severities("ZSV", "OSV", "COSV"))
            maybe(0.2, MASK=6)
        if kind in ("mbbi", "mbbo") and self.chance(0.8):
            maybe(
                0.6,
                **{f"{state}ST": state.lower() for state in STATES},
                **{f"{state}VL": pick(1, 2, 3, 5) for state in STATES},
            )
            maybe(0.3, **severities("UNSV", "COSV", *(f"{state}SV" for state in STATES)))
        if kind.startswith("mbb"):
            maybe(0.3, NOBT=pick(2, 4), SHFT=pick(1, 2), VAL=pick(1, 3))
        if kind in STRINGS + ARRAYS:
            maybe(0.3, MPST=pick("Always", "On Change"), APST=pick("Always", "On Change"))
        if kind in ("lsi", "lso"):
            maybe(0.5, SIZV=pick(20, 100))
        if kind in ARRAYS:
            record.fields |= {"NELM": pick(1, 3, 8), "FTVL": pick(*ELEMENTS)}
            # Base hashes the old bytes behind a string, and takes a length from a read of SIOL that has failed.
            for name in ["MPST", "APST"] * (record.fields["FTVL"] == "STRING") + ["SIOL"] * self.has_text:
                record.fields.pop(name, None)
        if kind in ("calc", "calcout", "sel"):
            maybe(0.6, **{f"INP{letter}": self.link(constant=number()) for letter in "ABC"})
        if kind in ("calc", "calcout"):
            record.fields["CALC"] = self.calc()
        if kind == "calcout":
            maybe(0.4, DOPT="Use OCAL", OCAL=self.calc())
            maybe(0.6 * record.root, ODLY=0.001, OEVT=f"e{self.seed}")
        if kind == "sel":
            maybe(0.7, SELM=pick("Specified", "High Signal", "Low Signal", "Median Signal"), NVL=self.link(constant=1))
        if kind in ("fanout", "dfanout", "seq"):
            maybe(0.4, SELM=pick("Specified", "Mask"), SELN=pick(0, 1, 2, 5, 20), SELL=self.link(constant=2))
        if kind in ("fanout", "seq"):
            maybe(0.2, OFFS=pick(-1, 1), SHFT=pick(0, 1, 20))
        if kind == "fanout":
            maybe(0.7, **{f"LNK{digit}": self.forward() for digit in "012"})
        if kind == "dfanout":
            maybe(0.7, **{f"OUT{letter}": self.link(writes=True) for letter in "ABC"})
        if kind == "seq":
            maybe(
                0.7,
                **{f"LNK{d}": self.link(writes=True) for d in "012"},
                **{f"DOL{d}": self.link(constant=number()) for d in "012"},
            )
            maybe(0.2, DLY1=0.001)
        if kind == "compress":
            maybe(0.9, INP=self.link(), ALG=self.random.randrange(6))
            # Through a link, base reads a LIFO buffer of one sample from the wrong place.
            maybe(1, NSAM=pick(2, 5))
            maybe(0.4, N=pick(2, 3), PBUF="YES", BALG="LIFO Buffer")

    def put(self) -> Put:
        record, pick = self.random.choice(self.records), self.pick
        # Base never completes a put whose run ends before the forward link, as those of these two can.
        completion = self.chance(0.5) and not any(other.kind in ("compress", "aao") for other in self.records)
        settable = [name for name in record.fields if name not in FIXED and f"{name}:{record.kind}" not in FIXED]
        if self.chance(0.25) and settable:
            name = pick(*settable)
            other = Record(record.name, record.kind, root=record.root)
            for _ in range(20):
                self.fill(other)
            value = other.fields.get(name, record.fields[name])
            if (
                not str(value).startswith("{")
                and len(str(value)) < 40
                and not (name in ("INP", "SIML") and record.kind == "event")
            ):
                return Put(f"{record.name}.{name}", str(value), completion and name not in ("VAL", "MASK"))
        if self.chance(0.3) or record.kind in ("event", "compress"):
            return Put(f"{record.name}.PROC", 1, completion)
        if self.chance(0.03):
            return Put(f"{record.name}.DISP", pick(0, 0, 1), completion)
        suffix = {"calc": ".A", "calcout": ".B", "sel": ".C", "mbboDirect": pick("", ".B0", ".B2")}.get(record.kind, "")
        texts = ["on", "tw", "3", "words", "", "2.5 V"]
        values = [
            self.number(),
            self.number(),
            self.whole(),
            abs(self.whole()) % 3,
            pick(*texts),
            pick(1e6, 0 if record.kind in STRINGS else float("nan"), 0),
        ]
        # In base even a refused put to a bit defines the record.
        values = values[:4] if suffix in (".B0", ".B2") else values
        if record.kind in ARRAYS:
            values += [[self.number() for _ in range(self.random.randint(1, record.fields["NELM"]))]] * 4
        value = pick(*values)
        # Base processes after a put with completion even if it has refused the value; asynd does not.
        return Put(
            record.name + suffix, value, completion and not isinstance(value, str) and record.kind != "mbboDirect"
        )
