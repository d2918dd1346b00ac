//! Setting a field or an info item from its text in a file.

use std::sync::Arc;

use asynd_port::{Diagnostic, Element};
use asynd_syntax::{Place, did_you_mean};

use super::Loader;
use crate::calc::Expression;
use crate::engine::parse_choice;
use crate::field::*;
use crate::link::Link;
use crate::number::{Number, parse_exact, parse_integer};
use crate::record::Object;
use crate::schema::{FIXED, Menu, NO_SCAN, Type};

fn wrong(field: Field, value: &[u8], help: impl Into<String>) -> Diagnostic {
    Diagnostic::error(format!("`{}` is no value of {}", String::from_utf8_lossy(value), field.name())).help(help)
}

fn unsupported(what: &str, help: &str) -> Diagnostic {
    Diagnostic::error(format!("{what} unsupported")).help(help)
}

fn choice(field: Field, menu: Menu, value: &[u8]) -> Result<Number, Diagnostic> {
    match parse_choice(value, menu.iter().position(|name| name.as_bytes() == value), menu.len()) {
        None if field == LINR && (value.starts_with(b"type") || value[0].is_ascii_digit()) => {
            Err(unsupported("breakpoint tables are", "use SLOPE or LINEAR, or convert in a calc record"))
        }
        Some(4..) if field == PINI => Err(unsupported("PINI PAUSE and PAUSED are", "asynd never pauses")),
        Some(index) => Ok(Number::Int(index as i64)),
        None => Err(wrong(field, value, did_you_mean(&String::from_utf8_lossy(value), menu.iter().copied()))),
    }
}

fn number(field: Field, element: Element, value: &[u8]) -> Result<Number, Diagnostic> {
    match (element.range(), parse_integer(value)) {
        (None, _) => parse_exact(value).map(Number::Float).ok_or_else(|| wrong(field, value, "write a number")),
        (_, Some((..=-3 | 1.., []))) if field == TSE => {
            Err(unsupported("time events are", "use TSE 0, or -2 for the device's time"))
        }
        (_, Some((number, []))) => Ok(Number::Int(number as i64)),
        _ => Err(wrong(field, value, "write a whole number")),
    }
}

impl Loader<'_> {
    pub(super) fn set_field(
        &mut self,
        index: usize,
        name: &str,
        value: &[u8],
        place: &Place,
    ) -> Result<(), Diagnostic> {
        let kind = self.records[index].kind;
        let Some(field) = kind.field(name).filter(|field| !matches!(*field, NAME | RTYP)) else {
            let error = Diagnostic::error(format!("record type {} has no field `{name}` that can be set", kind.name));
            return if name.contains("$(") {
                Ok(())
            } else {
                Err(error.help(did_you_mean(name, kind.fields().map(Field::name))))
            };
        };
        let field_type = kind.type_of(field);
        if matches!(field, DTYP | SCAN | NELM | NSAM | ASG) || matches!(field_type, Type::Link(_)) {
            self.places.insert((index as u32, field), place.clone());
        }
        // A macro with no value has been reported, or is among the needs of a lone file.
        let unknown = value.array_windows().any(|pair| pair == b"$(");
        let (record, or_zero) = (&mut self.records[index], if value.is_empty() { b"0" } else { value });
        let number = match field_type {
            Type::Link(role) => {
                let link = match Link::parse(field, role, value) {
                    Err(_) if unknown => return Ok(()),
                    parsed => parsed
                        .map_err(|error| Diagnostic::error(error).help("use a constant or the name of a record"))?,
                };
                let text = String::from_utf8_lossy(value);
                let stray = link.target().and(Link::unknown_option(&text)).filter(|_| !unknown);
                let help = "the options are NPP, PP, CA, CP, CPP and NMS, MS, MSS, MSI";
                self.diagnostics
                    .extend(stray.map(|word| place.warning(format!("`{word}` is no link option")).help(help)));
                record.set_object(field, Object::Link(Box::new(link)));
                return Ok(());
            }
            Type::Device => {
                let text = String::from_utf8_lossy(value);
                let known = parse_choice(
                    or_zero,
                    kind.devices.iter().position(|name| *name == text),
                    kind.devices.len().max(1),
                );
                self.infos.entry(index as u32).or_default().foreign = known.is_none().then(|| text.into());
                Number::Int(known.unwrap_or(0) as i64)
            }
            Type::Text(_) if !unknown => return self.set_text(index, field, value, place),
            _ if unknown => return Ok(()),
            Type::Calc => {
                let expression = match self.expressions.get(value) {
                    Some(known) => known.clone(),
                    None => self.expressions.entry(value.into()).or_insert(Arc::new(Expression::new(value))).clone(),
                };
                if let Some(error) = expression.program.as_ref().err().filter(|_| !value.is_empty()) {
                    return Err(
                        Diagnostic::error(format!("wrong {name} expression: {error}")).help("correct the expression")
                    );
                }
                record.set_object(field, Object::Calc(expression));
                return Ok(());
            }
            Type::Array | Type::LongText | Type::Text(_) => {
                let help = "give it as a constant link: field(INP, [1, 2]) or field(INP, {const: \"text\"})";
                return Err(
                    Diagnostic::error(format!("{name} of a {} record cannot be set in a file", kind.name)).help(help)
                );
            }
            Type::Scan if field == SSCN && value == b"65535" => Number::Int(NO_SCAN),
            Type::Scan => {
                Number::Int(self.database.scans.parse(or_zero).map_err(|help| wrong(field, value, help))?.into())
            }
            Type::Menu(menu) => choice(field, menu, or_zero)?,
            Type::State => number(field, Element::U16, or_zero)?,
            Type::Number(element) => number(field, element, or_zero)?,
        };
        if matches!(field, NSTA | NSEV | PACT | PUTF | RPRO | LCNT | UTAG) && number != Number::Int(0) {
            return Err(unsupported(&format!("setting {name} is"), "leave it out"));
        }
        record.set_number(field, number);
        if field == VAL {
            record.set_int(UDF, false);
        }
        Ok(())
    }

    fn set_text(&mut self, index: usize, field: Field, mut value: &[u8], place: &Place) -> Result<(), Diagnostic> {
        let record = &mut self.records[index];
        let most = record.text_size(field) - 1;
        if value.len() > most {
            // A text that fits as Latin-1 may not fit as UTF-8.
            let text = str::from_utf8(value).ok().filter(|text| text.chars().count() <= most);
            let message = format!("{} holds at most {most} bytes, and this text has {}", field.name(), value.len());
            value =
                &value[..text.ok_or_else(|| Diagnostic::error(&message).help("shorten it"))?.floor_char_boundary(most)];
            self.diagnostics.push(place.warning(message + " as UTF-8; it is cut"));
        }
        record.set_text(field, value);
        if field == VAL {
            record.set_int(UDF, false);
        }
        Ok(())
    }

    pub(super) fn set_info(&mut self, index: usize, name: &str, value: &str) -> Result<(), Diagnostic> {
        let count = || {
            value
                .trim()
                .parse::<usize>()
                .map_err(|_| Diagnostic::error(format!("{name} needs a number, not `{value}`")))
        };
        match name {
            _ if value.contains("$(") => {}
            "asyn:READBACK" => self.infos.entry(index as u32).or_default().readback = count()? != 0,
            "asyn:FIFO" => self.infos.entry(index as u32).or_default().fifo = count()?.min(1 << 20),
            "autosaveFields" | "autosaveFields_pass0" | "autosaveFields_pass1" => {
                let record = &mut self.records[index];
                let kind = record.kind;
                for word in value.split([' ', '\t', ',']).filter(|word| !word.is_empty()) {
                    let savable = |&field: &Field| !kind.definition(field).is(FIXED) && field != DTYP;
                    match kind.field(word.trim_end_matches('$')) {
                        Some(field) => record.extra().saved.extend(Some(field).filter(savable)),
                        None => {
                            let help = did_you_mean(word, kind.fields().map(Field::name));
                            return Err(Diagnostic::error(format!(
                                "record type {} has no field `{word}` to save",
                                kind.name
                            ))
                            .help(help));
                        }
                    }
                }
            }
            // Other items are for other tools.
            _ => {}
        }
        Ok(())
    }
}
