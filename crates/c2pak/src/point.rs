//! The parameters: which links are valid, what a written value asks for, and what a record shows.

use asynd_port::{Alarm, Bind, Binding, Diagnostic, Direction, Element, Interface, Value};
use asynd_syntax::did_you_mean;

use crate::config::{Kind, Setup, Target};
use crate::session::{Operation, Preference, State};
use crate::units::{Address, TICKS_PER_SECOND, U14Q2};
use crate::wire::{Control, Mode, Status};

#[derive(Clone, Copy, PartialEq)]
enum Access {
    Read,
    Write,
    Both,
}

/// Who has a parameter.
#[derive(Clone, Copy, PartialEq)]
enum Owner {
    Holec,
    Module,
    ModuleOrRouter,
}

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Integer,
    Float,
    Array,
}

macro_rules! parameters {
    ($($variant:ident $name:literal $access:ident $owner:ident $form:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Parameter { $($variant),* }

        const PARAMETERS: &[(&str, Parameter, Access, Owner, Form)] =
            &[$(($name, Parameter::$variant, Access::$access, Owner::$owner, Form::$form)),*];
    };
}

parameters! {
    CurrentSet "CURRENT_SET" Both Holec Float,
    Current "CURRENT" Read Holec Float,
    Dac "DAC" Both Holec Integer,
    Flags "FLAGS" Read Module Integer,
    Status "STATUS" Read Holec Integer,
    Faults "FAULTS" Read Holec Integer,
    Quality "QUALITY" Read Module Integer,
    Ping "PING" Read ModuleOrRouter Float,
    Aux "AUX" Both Holec Integer,
    Breaker "BREAKER" Both Holec Integer,
    ResetFaults "RESET_FAULTS" Write Holec Integer,
    Release "RELEASE" Write Holec Integer,
    Standby "STANDBY" Write Holec Integer,
    Trigger "TRIGGER" Write Holec Integer,
    TriggerEnable "TRIGGER_ENABLE" Both Module Integer,
    AdcAuto "ADC_AUTO" Both Holec Integer,
    AdcAveraging "ADC_AVERAGING" Both Holec Integer,
    AdcInterval "ADC_INTERVAL" Both Holec Float,
    Reset "RESET" Write ModuleOrRouter Integer,
    RampMode "RAMP_MODE" Both Module Integer,
    RampLoaded "RAMP_LOADED" Read Module Integer,
    RampActive "RAMP_ACTIVE" Read Module Integer,
    Ramp "RAMP" Write Module Array,
    Limits "LIMITS" Read Module Array,
}

#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub parameter: Parameter,
    /// Nothing for the router.
    pub module: Option<(Address, Target)>,
    mask: Option<u32>,
    is_output: bool,
}

pub fn bind(binding: &Binding, setup: &Setup) -> Result<Bind<Point>, Diagnostic> {
    let refuse = |message: String, help: &str| Err(Diagnostic::error(message).help(help));
    let link = &binding.link;
    if binding.interface == Interface::Stream {
        return refuse("a c2pak port takes no StreamDevice link".into(), "use an asyn device type");
    }
    let Some(&(name, parameter, access, owner, form)) = PARAMETERS.iter().find(|entry| entry.0 == link.parameter)
    else {
        let help = did_you_mean(&link.parameter, PARAMETERS.iter().map(|entry| entry.0));
        return refuse(format!("c2pak has no parameter `{}`", link.parameter), &help);
    };
    link.options.allow(&[])?;

    let configured = |address| setup.modules.get(&address).map(|target| (address, *target));
    let module = link.address.and_then(Address::new).and_then(configured);
    match (link.address, module) {
        (None, _) if owner != Owner::ModuleOrRouter => {
            return refuse(format!("{name} needs a module's address"), &format!("write @asyn({} 0){name}", link.port));
        }
        (Some(number), None) => {
            let help = format!("modules are 0 to 7, and each needs a table [ports.{}.modules.N]", link.port);
            return refuse(format!("module {number} is not configured"), &help);
        }
        (_, Some((address, target))) if owner == Owner::Holec && target.kind == Kind::BridgeSelect => {
            return refuse(format!("{address} is a bridge-select module, which has no {name}"), "check the address");
        }
        _ => {}
    }
    let is_output = binding.direction == Direction::Output;
    match (access, is_output) {
        (Access::Read, true) => return refuse(format!("{name} can only be read"), "use an input record"),
        (Access::Write, false) => return refuse(format!("{name} can only be written"), "use an output record"),
        _ => {}
    }
    let (fits, help) = match form {
        Form::Float => (binding.interface == Interface::Float64, "use DTYP \"asynFloat64\""),
        Form::Integer if is_output && link.mask.is_some() => (false, "use DTYP \"asynInt32\" and no mask"),
        Form::Integer => (!matches!(binding.interface, Interface::Octet | Interface::Array), "use DTYP \"asynInt32\""),
        Form::Array => (
            binding.interface == Interface::Array && matches!(binding.element, Some(Element::F64 | Element::F32)),
            "use DTYP \"asynFloat64ArrayOut\" or \"asynFloat64ArrayIn\", and FTVL \"DOUBLE\"",
        ),
    };
    if !fits {
        return refuse(format!("the device type does not suit {name}"), help);
    }
    let range = (parameter == Parameter::Dac).then_some((0, U14Q2::FULL_SCALE.0.into()));
    Ok(Bind { range, ..Bind::new(Point { parameter, module, mask: link.mask, is_output }) })
}

impl Point {
    pub fn address(&self) -> Option<Address> {
        self.module.map(|(address, _)| address)
    }

    /// Whether writing 1 sends a pulse, after which the record stands at 0 again.
    pub fn is_button(&self) -> bool {
        use Parameter::*;
        matches!(self.parameter, ResetFaults | Release | Standby | Trigger | Reset)
    }

    /// What a read has to ask the device.
    pub fn read(&self) -> Option<Operation> {
        match self.parameter {
            Parameter::Limits => None,
            Parameter::Ping => Some(Operation::Ping),
            Parameter::Current => Some(Operation::ReadAdc),
            _ => Some(Operation::ReadStatus),
        }
    }

    /// What a write of a number asks for; nothing for a button's 0.
    pub fn write(&self, value: &Value) -> Result<Option<Operation>, Alarm> {
        let number = value.as_f64().ok_or_else(|| Alarm::write("the value is not a number"))?;
        let within = |low: f64, high: f64| match number {
            _ if (low..=high).contains(&number) => Ok(number),
            _ => Err(Alarm::write(format!("{number} is outside {low} to {high}"))),
        };
        let whole = |low: u16, high: u16| match within(low.into(), high.into())?.fract() {
            0.0 => Ok(number as u16),
            _ => Err(Alarm::write(format!("{number} is not a whole number"))),
        };
        let switch = |on, off| whole(0, 1).map(|bit| Some(if bit == 1 { on } else { off }));
        let button = |operation| whole(0, 1).map(|bit| (bit == 1).then_some(operation));
        let prefer = |preference| Ok(Some(Operation::Prefer(preference)));
        let (control, supply) = (Operation::Control, self.module.and_then(|(_, target)| target.kind.supply()));
        match (self.parameter, supply) {
            (Parameter::CurrentSet, Some(supply)) => {
                let amperes = within(0.0, supply.full_scale)?;
                Ok(Some(Operation::SetCurrent { value: U14Q2::nearest(supply.units(amperes)), amperes }))
            }
            (Parameter::Dac, Some(supply)) => {
                let value = U14Q2(whole(0, U14Q2::FULL_SCALE.0)?);
                Ok(Some(Operation::SetCurrent { value, amperes: supply.amperes(value) }))
            }
            (Parameter::Aux, _) => switch(control(Control::AuxOn), control(Control::AuxOff)),
            (Parameter::Breaker, _) => switch(control(Control::BreakerOn), control(Control::BreakerOff)),
            (Parameter::TriggerEnable, _) => switch(Operation::Arm, Operation::Disarm),
            (Parameter::ResetFaults, _) => button(control(Control::ResetFaults)),
            (Parameter::Release, _) => button(control(Control::Release)),
            (Parameter::Standby, _) => button(control(Control::Standby)),
            (Parameter::Trigger, _) => button(Operation::Trigger),
            (Parameter::Reset, _) => button(Operation::Reset(self.address())),
            (Parameter::RampMode, _) => {
                prefer(Preference::Mode([Mode::Each, Mode::Once, Mode::Periodic][usize::from(whole(0, 2)?)]))
            }
            (Parameter::AdcAuto, _) => prefer(Preference::AdcAuto(whole(0, 1)? == 1)),
            (Parameter::AdcAveraging, _) => prefer(Preference::AdcAveraging(whole(1, u16::MAX)?)),
            (Parameter::AdcInterval, _) => {
                prefer(Preference::AdcInterval((within(0.01, 3600.0)? * TICKS_PER_SECOND).round() as u32))
            }
            _ => Err(Alarm::write("this parameter takes no number")),
        }
    }

    /// The value by what is known; nothing where there is none, or none yet.
    pub fn show(&self, state: &State) -> Option<Result<Value, Alarm>> {
        let integer = |number: i64| Some(Ok(Value::Int(self.mask.map_or(number, |mask| number & i64::from(mask)))));
        let float = |number: f64| Some(Ok(Value::Float(number)));
        let supply = self.module.and_then(|(_, target)| target.kind.supply());
        match self.parameter {
            Parameter::Ping => return float(state.round_trip?.as_secs_f64()),
            Parameter::Limits => return Some(Ok(asynd_port::Array::F64(limits(&self.module?.1).to_vec()).into())),
            _ => {}
        }
        let status = state.status?;
        // As an output, the set value is the one asked for, and not the DAC's on its way there.
        let setpoint = state.setpoint.filter(|_| self.is_output);
        match self.parameter {
            Parameter::CurrentSet | Parameter::Dac if self.is_output && status.flags.playing => None,
            Parameter::CurrentSet => float(setpoint.unwrap_or(supply?.amperes(status.dac))),
            Parameter::Dac => {
                let supply = supply?;
                integer(setpoint.map_or(status.dac.0.into(), |amperes| supply.units(amperes).round() as i64))
            }
            Parameter::Current => {
                state.adc.clone().zip(supply).map(|(adc, supply)| adc.map(|adc| supply.amperes(adc).into()))
            }
            Parameter::Flags => integer(status.flags.word.into()),
            Parameter::Status => integer(status.supply.into()),
            Parameter::Faults => integer(status.faults.into()),
            Parameter::Quality => integer(status.quality.into()),
            Parameter::Aux => integer((status.supply & Status::AUX_ON != 0).into()),
            Parameter::Breaker => integer((status.supply & Status::BREAKER_ON != 0).into()),
            Parameter::TriggerEnable => integer(status.flags.armed.into()),
            Parameter::AdcAuto => integer(status.flags.adc_auto.into()),
            Parameter::AdcAveraging => integer(state.preferences.adc_averaging.into()),
            Parameter::AdcInterval => float(f64::from(state.preferences.adc_interval) / TICKS_PER_SECOND),
            Parameter::RampMode => integer(status.flags.mode as i64),
            Parameter::RampLoaded => integer(state.ramp_loaded().into()),
            Parameter::RampActive => integer(status.flags.playing.into()),
            Parameter::Ramp => state.ramp_alarm().map(Err),
            _ => integer(0),
        }
    }
}

/// The array that `LIMITS` reads. A full scale of 0 stands for a bridge-select module, and 0 points for no limit.
pub fn limits(target: &Target) -> [f64; 6] {
    let [full_scale, standby, slew_rate] =
        target.kind.supply().map_or([0.0; 3], |s| [s.full_scale, s.standby, s.slew_rate]);
    let (max_points, step) = (target.max_points.unwrap_or(0).into(), f64::from(target.step) / TICKS_PER_SECOND);
    [full_scale, standby, slew_rate, max_points, step, target.max_data_size as f64]
}

/// The reverse of [`limits`], for numbers from outside.
pub fn target(limits: &[f64]) -> Option<Target> {
    let [full_scale, standby, slew_rate, max_points, step, max_data_size] = *limits.first_chunk()?;
    let kind = match full_scale {
        0.0 => Kind::BridgeSelect,
        _ => Kind::Holec(crate::config::Supply { full_scale, standby, slew_rate }.check().ok()?),
    };
    Some(Target {
        kind,
        max_points: Some(max_points as u32).filter(|points| *points > 0),
        step: Some((step * TICKS_PER_SECOND).round() as u16).filter(|step| *step > 0)?,
        max_data_size: Some(max_data_size as usize).filter(|size| crate::codes::DATA_SIZES.contains(size))?,
    })
}
