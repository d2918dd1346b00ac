//! The values that pass between drivers, records and clients.

/// EPICS strings are bytes in no particular encoding. One of ordinary length needs no allocation.
pub type Text = smallvec::SmallVec<[u8; 40]>;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Int(i64),
    Float(f64),
    /// The index of a state, as opposed to a raw number that the record still converts.
    Enum(u32),
    Text(Text),
    Array(Array),
}

impl Value {
    pub fn text(text: impl AsRef<[u8]>) -> Self {
        Self::Text(Text::from_slice(text.as_ref()))
    }

    /// The number, or the first element of a numeric array.
    pub fn as_f64(&self) -> Option<f64> {
        match self {
            Self::Int(number) => Some(*number as f64),
            Self::Float(number) => Some(*number),
            Self::Enum(index) => Some((*index).into()),
            Self::Text(_) => None,
            Self::Array(array) => array.get(0)?.as_f64(),
        }
    }

    /// The nearest integer, or nothing for text, NaN and numbers out of range.
    pub fn as_i64(&self) -> Option<i64> {
        match self {
            Self::Int(number) => Some(*number),
            Self::Array(array) => array.get(0)?.as_i64(),
            other => other.as_f64().map(f64::round).filter(|n| n.abs() < i64::MAX as f64).map(|n| n as i64),
        }
    }

    /// The bytes of a text or of a character array, up to the first zero.
    pub fn to_bytes(&self) -> Option<Vec<u8>> {
        let bytes: Box<dyn Iterator<Item = u8>> = match self {
            Self::Text(text) => Box::new(text.iter().copied()),
            Self::Array(Array::U8(bytes)) => Box::new(bytes.iter().copied()),
            Self::Array(Array::I8(bytes)) => Box::new(bytes.iter().map(|&byte| byte as u8)),
            _ => return None,
        };
        Some(bytes.take_while(|&byte| byte != 0).collect())
    }
}

impl From<bool> for Value {
    fn from(flag: bool) -> Self {
        Self::Int(flag.into())
    }
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Int(number)
    }
}

impl From<f64> for Value {
    fn from(number: f64) -> Self {
        Self::Float(number)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::text(text)
    }
}

impl From<Array> for Value {
    fn from(array: Array) -> Self {
        Self::Array(array)
    }
}

macro_rules! arrays {
    ($($variant:ident($type:ty) as $scalar:ident),*) => {
        /// The type of an array's elements.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Element { Text, $($variant),* }

        impl Element {
            /// Bytes for each element on the wire.
            pub fn size(self) -> usize {
                match self { Self::Text => 40, $(Self::$variant => size_of::<$type>()),* }
            }
        }

        #[derive(Clone, Debug, PartialEq)]
        pub enum Array { Text(Vec<Text>), $($variant(Vec<$type>)),* }

        impl Array {
            pub fn new(element: Element) -> Self {
                match element {
                    Element::Text => Self::Text(Vec::new()),
                    $(Element::$variant => Self::$variant(Vec::new())),*
                }
            }

            pub fn element(&self) -> Element {
                match self { Self::Text(_) => Element::Text, $(Self::$variant(_) => Element::$variant),* }
            }

            pub fn len(&self) -> usize {
                match self { Self::Text(items) => items.len(), $(Self::$variant(items) => items.len()),* }
            }

            /// Cuts the array, or fills it up with zeros.
            pub fn resize(&mut self, length: usize) {
                match self {
                    Self::Text(items) => items.resize(length, Text::new()),
                    $(Self::$variant(items) => items.resize(length, Default::default())),*
                }
            }

            #[inline]
            pub fn get(&self, index: usize) -> Option<Value> {
                match self {
                    Self::Text(items) => items.get(index).cloned().map(Value::Text),
                    $(Self::$variant(items) => items.get(index).map(|&item| Value::$scalar(item as _))),*
                }
            }

            /// Appends with a C-like cast. Text in a numeric array is zero, and a number in a text array is empty.
            #[inline]
            pub fn push(&mut self, value: &Value) {
                match (self, value) {
                    (Self::Text(items), Value::Text(text)) => items.push(text.clone()),
                    (Self::Text(items), _) => items.push(Text::new()),
                    $(
                        (Self::$variant(items), Value::Int(number)) => items.push(*number as $type),
                        (Self::$variant(items), other) => items.push(other.as_f64().unwrap_or(0.0) as $type),
                    )*
                }
            }
        }
    };
}

arrays!(
    I8(i8) as Int,
    U8(u8) as Int,
    I16(i16) as Int,
    U16(u16) as Int,
    I32(i32) as Int,
    U32(u32) as Int,
    I64(i64) as Int,
    U64(u64) as Int,
    F32(f32) as Float,
    F64(f64) as Float
);

impl Array {
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn iter(&self) -> impl Iterator<Item = Value> + '_ {
        (0..self.len()).filter_map(|index| self.get(index))
    }
}

impl Element {
    /// The smallest and largest value of an integer type, as far as an `i64` holds them.
    pub fn range(self) -> Option<(i64, i64)> {
        Some(match self {
            Self::I8 => (i8::MIN.into(), i8::MAX.into()),
            Self::U8 => (0, u8::MAX.into()),
            Self::I16 => (i16::MIN.into(), i16::MAX.into()),
            Self::U16 => (0, u16::MAX.into()),
            Self::I32 => (i32::MIN.into(), i32::MAX.into()),
            Self::U32 => (0, u32::MAX.into()),
            Self::I64 => (i64::MIN, i64::MAX),
            Self::U64 => (0, i64::MAX),
            Self::F32 | Self::F64 | Self::Text => return None,
        })
    }
}
