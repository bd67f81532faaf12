//! Values as JSON. docs/commands.md gives the mapping.

use orbgate_giop::typecode::{Basic, Type, TypeCode, Types};
use orbgate_giop::{ByteOrder, CodeSet, DecodeError, Dialect, Ior, Version, number, text};
use serde_json::{Value, json};

use super::{Instance, Sink, Walked};

/// What a value takes beside its text.
const VALUE_SIZE: usize = size_of::<Value>();

pub(crate) struct JsonSink {
    order: ByteOrder,
    dialect: Dialect,
    /// The values that have begun, after one that takes the finished ones.
    open: Vec<Open>,
    instances: usize,
    /// The bytes that the result may still take. A TypeCode can give one octet a very long name.
    room: isize,
}

/// What has been met of one value.
#[derive(Default)]
struct Open {
    /// Its primitives, little-endian.
    bytes: Vec<u8>,
    number: u32,
    /// A string, a reference, the name of a type, or what stands for a valuetype with no state.
    whole: Option<Value>,
    /// The repository id of a valuetype.
    instance: Option<String>,
    names: Vec<String>,
    parts: Vec<Value>,
}

impl JsonSink {
    pub(crate) fn new(order: ByteOrder, dialect: Dialect, room: usize) -> Self {
        let room = room.try_into().unwrap_or(isize::MAX);
        Self { order, dialect, open: vec![Open::default()], instances: 0, room }
    }

    /// The value that has ended last.
    pub(crate) fn take(&mut self) -> Value {
        self.top().parts.pop().unwrap_or_default()
    }

    fn top(&mut self) -> &mut Open {
        let last = self.open.len() - 1;
        &mut self.open[last]
    }

    fn spend(&mut self, bytes: usize) -> Walked {
        self.room = self.room.saturating_sub_unsigned(bytes);
        match self.room {
            0.. => Ok(()),
            _ => Err(DecodeError::Violation("the values are too large to show")),
        }
    }

    /// A name, or nothing once the room is used up. Then the next value to end fails.
    fn copy(&mut self, name: &str) -> String {
        self.spend(VALUE_SIZE + name.len()).map(|()| name.to_owned()).unwrap_or_default()
    }

    fn narrow(&self, bytes: &[u8]) -> Value {
        match str::from_utf8(bytes) {
            Ok(text) if self.dialect.narrow() == CodeSet::UTF_8 => text.into(),
            _ => text::from_latin1(bytes).into(),
        }
    }

    fn decoded(&self, octets: &[u8], order: ByteOrder) -> Value {
        let unit = |bytes: &[u8]| {
            let push = |sum: u32, byte: &u8| sum << 8 | u32::from(*byte);
            match order {
                ByteOrder::Big => bytes.iter().fold(0, push),
                ByteOrder::Little => bytes.iter().rfold(0, push),
            }
        };
        let or_mark = |found: Option<char>| found.unwrap_or(char::REPLACEMENT_CHARACTER);
        let text: String = if self.dialect.wide() == CodeSet::UCS_4 {
            octets.chunks_exact(4).map(|it| or_mark(char::from_u32(unit(it)))).collect()
        } else {
            let units = octets.chunks_exact(2).map(|it| unit(it) as u16);
            char::decode_utf16(units).map(|it| or_mark(it.ok())).collect()
        };
        // Before GIOP 1.2, a wide string ends in a zero.
        let is_ended = self.dialect.version < Version::V1_2;
        text.strip_suffix('\0').filter(|_| is_ended).unwrap_or(&text).into()
    }

    fn primitive(&self, basic: Basic, bytes: &[u8]) -> Value {
        let bits = bytes.iter().rfold(0, |sum: u128, byte| sum << 8 | u128::from(*byte));
        match basic {
            Basic::Boolean => (bits != 0).into(),
            Basic::Char => self.narrow(bytes),
            Basic::Short => (bits as i16).into(),
            Basic::Long => (bits as i32).into(),
            Basic::LongLong => (bits as i64).into(),
            // By way of its shortest digits, so that 0.1 stays 0.1.
            Basic::Float => {
                float(f32::from_bits(bits as u32).to_string().parse().unwrap_or(f64::NAN))
            }
            Basic::Double => float(f64::from_bits(bits as u64)),
            Basic::LongDouble => float(number::nearest_double(bits)),
            _ => (bits as u64).into(),
        }
    }

    fn finish(&mut self, types: &Types, ty: &Type, it: Open) -> Walked<Value> {
        let Open { bytes, number, whole, instance, names, mut parts } = it;
        Ok(match (ty, whole) {
            (Type::Basic(Basic::Any), Some(name)) if name == "null" => Value::Null,
            (Type::Basic(Basic::Any), name) => json!({ "type": name, "value": parts.pop() }),
            (Type::Struct(..) | Type::Exception(..), _) => names.into_iter().zip(parts).collect(),
            (_, Some(whole)) => whole,
            (Type::Basic(Basic::Null | Basic::Void), _) => Value::Null,
            (Type::Basic(Basic::WChar) | Type::WString(_), _) => {
                self.decoded(&bytes, ByteOrder::Little)
            }
            (Type::Basic(Basic::Principal), _) => bytes.into(),
            (Type::Basic(basic), _) => self.primitive(*basic, &bytes),
            (Type::Fixed(_, scale), _) => number::spell_fixed(&bytes, *scale).into(),
            (Type::Enum(_, enumerators), _) => enumerators[number as usize].as_str().into(),
            (Type::Sequence(element, _) | Type::Array(element, _), _) => {
                if let Type::Basic(basic) = types.resolve(*element)
                    && let Some(size) = basic.size()
                {
                    self.spend(bytes.len() / size * VALUE_SIZE)?;
                    parts.extend(bytes.chunks_exact(size).map(|it| self.primitive(*basic, it)));
                }
                parts.into()
            }
            (Type::Union(..), _) => ["_d".to_owned()].into_iter().chain(names).zip(parts).collect(),
            // A valuetype. Only a box has a part with no name.
            _ => {
                let derived = instance.filter(|id| ty.name().is_none_or(|name| name.id != *id));
                match (parts.len() > names.len(), derived) {
                    (true, None) => parts.pop().unwrap_or_default(),
                    (true, Some(id)) => json!({ "_type": id, "_value": parts.pop() }),
                    (false, id) => {
                        let id = id.map(|id| ("_type".to_owned(), id.into()));
                        id.into_iter().chain(names.into_iter().zip(parts)).collect()
                    }
                }
            }
        })
    }
}

impl Sink for JsonSink {
    fn enter(&mut self) {
        self.open.push(Open::default());
    }

    fn leave(&mut self, types: &Types, ty: &Type) -> Walked {
        let it = self.open.pop().unwrap_or_default();
        let type_name = it.whole.as_ref().and_then(Value::as_str).map_or(0, str::len);
        self.spend(VALUE_SIZE + type_name)?;
        let value = self.finish(types, ty, it)?;
        if let (Type::Enum(..) | Type::Fixed(..), Some(text)) = (ty, value.as_str()) {
            self.spend(text.len())?;
        }
        self.top().parts.push(value);
        Ok(())
    }

    fn member(&mut self, name: &str) {
        let name = self.copy(name);
        self.top().names.push(name);
    }

    fn primitives(&mut self, size: usize, bytes: &[u8]) {
        let (is_big, all) = (self.order == ByteOrder::Big, &mut self.top().bytes);
        let start = all.len();
        all.extend(bytes);
        if is_big {
            all[start..].chunks_exact_mut(size).for_each(<[u8]>::reverse);
        }
    }

    fn number(&mut self, value: u32) {
        self.top().number = value;
    }

    fn string(&mut self, text: &[u8], _: u32) {
        self.top().whole = Some(self.narrow(text));
    }

    fn wide(&mut self, octets: &[u8], _: bool) {
        let (order, units) = match self.dialect.wide() {
            CodeSet::UTF_16 => text::without_mark(octets),
            _ => (self.order, octets),
        };
        self.top().whole = Some(self.decoded(units, order));
    }

    fn reference(&mut self, reference: Ior) {
        self.top().whole = Some((!reference.is_nil()).then(|| reference.to_string()).into());
    }

    fn type_code(&mut self, TypeCode { types, root, .. }: &TypeCode<'_>) -> Walked {
        self.top().whole = Some(types.spell(*root).into());
        Ok(())
    }

    fn instance(&mut self, instance: Instance<'_>) -> usize {
        match instance {
            Instance::Null => self.top().whole = Some(Value::Null),
            Instance::Shared(number) => self.top().whole = Some(json!({ "_same": number })),
            Instance::New(id) => {
                self.top().instance = Some(self.copy(id));
                self.instances += 1;
            }
        }
        self.instances.saturating_sub(1)
    }
}

/// JSON has no numbers for what is not finite.
fn float(value: f64) -> Value {
    match value {
        f64::INFINITY => "Infinity".into(),
        f64::NEG_INFINITY => "-Infinity".into(),
        _ if value.is_nan() => "NaN".into(),
        _ => value.into(),
    }
}
