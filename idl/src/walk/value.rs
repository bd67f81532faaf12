//! Valuetypes (§9.3.4): tags, type information, sharing and chunks.

use orbgate_giop::typecode::{Type, Types, Value, ValueModifier};
use orbgate_giop::{DecodeError, text};

use super::{Instance, Sink, Walked, Walker};

const NULL: u32 = 0;
const INDIRECTION: u32 = u32::MAX;
const VALUE_TAGS: std::ops::RangeInclusive<u32> = 0x7fff_ff00..=0x7fff_ffff;

const HAS_CODEBASE: u32 = 1;
const TYPE_INFORMATION: u32 = 6;
const ONE_ID: u32 = 2;
const LIST_OF_IDS: u32 = 6;
const CHUNKED: u32 = 8;

#[derive(Default)]
pub(super) struct State<'a> {
    /// What an indirection may point at, in the order of the body.
    anchors: Vec<Anchor<'a>>,
    /// How many of them were mirrored into an earlier output, where no indirection can reach.
    out_of_reach: usize,
    /// The ids of each list, after the place of its anchor.
    lists: Vec<(usize, Vec<&'a [u8]>)>,
    /// How many chunked values are open.
    level: u32,
    /// An end tag that also ends values around its own: the outermost level, and where it ended.
    ended: Option<(u32, usize)>,
}

#[derive(Clone, Copy)]
struct Anchor<'a> {
    read_at: usize,
    written_at: usize,
    /// A string, or the first of a list of them. `None` for a value.
    text: Option<&'a [u8]>,
}

/// What stands before the state of a value.
#[derive(Clone, Copy, Debug)]
pub struct Header<'a> {
    /// Its repository id, unless it is of the type that is expected.
    pub id: Option<&'a [u8]>,
    anchor: usize,
    is_chunked: bool,
}

/// What stands where a valuetype is expected.
#[derive(Clone, Copy, Debug)]
pub enum Met<'a> {
    /// No value.
    Null,
    /// The earlier value with this position.
    Shared(usize),
    /// A value whose state follows.
    New(Header<'a>),
}

impl<'a, S: Sink> Walker<'a, S> {
    pub(crate) fn has_met_values(&self) -> bool {
        !self.values.anchors.is_empty()
    }

    /// Notes that the sink mirrors into another stream from here on.
    pub(crate) fn begin_output(&mut self) {
        self.values.out_of_reach = self.values.anchors.len();
    }

    /// Notes that the output which began at `position` of the body has ended.
    pub(super) fn end_output(&mut self, position: usize) {
        self.forget_values_since(position);
        self.values.out_of_reach = 0;
    }

    /// Makes the values that began at or after `position` of the body impossible to share.
    pub(crate) fn forget_values_since(&mut self, position: usize) {
        self.values.anchors.retain(|anchor| anchor.read_at < position || anchor.text.is_some());
    }

    /// Walks a value where the type `formal` or one derived from it is expected.
    #[inline(never)]
    pub(super) fn value(&mut self, types: &Types, formal: Option<&Type>) -> Walked {
        match self.meet_value()? {
            Met::Null => drop(self.sink.instance(Instance::Null)),
            Met::Shared(position) => drop(self.sink.instance(Instance::Shared(position))),
            Met::New(header) => self.instance(header, types, formal)?,
        }
        self.resume_chunks();
        Ok(())
    }

    /// Call [`resume_chunks`](Self::resume_chunks) when the value has ended.
    pub(super) fn meet_value(&mut self) -> Walked<Met<'a>> {
        match self.reader.value_tag()? {
            NULL => {
                self.mirror(NULL);
                Ok(Met::Null)
            }
            INDIRECTION => match self.indirection()? {
                Anchor { text: None, written_at, .. } => Ok(Met::Shared(written_at)),
                _ => Err(DecodeError::Violation("a shared value points at a string")),
            },
            tag if VALUE_TAGS.contains(&tag) => self.header(tag).map(Met::New),
            tag => Err(DecodeError::invalid("value tag", tag)),
        }
    }

    pub(super) fn resume_chunks(&mut self) {
        if self.values.level > 0 && self.values.ended.is_none() {
            self.enter_chunks();
        }
    }

    /// Later indirections to this value will tell `position`.
    pub(super) fn enter_state(&mut self, header: Header<'_>, position: usize) {
        if self.sink.mirror().is_none() {
            self.values.anchors[header.anchor].written_at = position;
        }
        if header.is_chunked {
            self.values.level += 1;
            self.enter_chunks();
        }
    }

    pub(super) fn leave_state(&mut self, header: Header<'_>) -> Walked {
        if header.is_chunked { self.end_tag() } else { Ok(()) }
    }

    fn header(&mut self, tag: u32) -> Walked<Header<'a>> {
        let is_chunked = tag & CHUNKED != 0;
        if self.values.level > 0 && !is_chunked {
            return Err(DecodeError::Violation("a value inside a chunked one is not chunked"));
        }
        self.leave_chunks()?;
        let anchor = self.anchor(tag);
        if tag & HAS_CODEBASE != 0 {
            self.shared_string()?;
        }
        let id = match tag & TYPE_INFORMATION {
            0 => None,
            ONE_ID => Some(self.shared_string()?),
            LIST_OF_IDS => Some(self.list_of_ids()?),
            _ => return Err(DecodeError::invalid("value tag", tag)),
        };
        Ok(Header { id, anchor, is_chunked })
    }

    fn instance(&mut self, header: Header<'_>, types: &Types, formal: Option<&Type>) -> Walked {
        let (types, actual) = self.actual_type(types, formal, header.id)?;
        let id = actual.name().map_or("", |name| &name.id);
        self.step(id.len() / 8)?;
        let position = self.sink.instance(Instance::New(id));
        self.enter_state(header, position);
        match actual {
            Type::Value(_, value) => self.state(types, value)?,
            Type::ValueBox(_, content) => self.walk(types, *content)?,
            _ => {
                return Err(DecodeError::Violation(
                    "a value has the repository id of an exception",
                ));
            }
        }
        self.leave_state(header)
    }

    /// The most derived type. Its base would not do: the rest of the state may hold references.
    fn actual_type<'t>(
        &mut self,
        types: &'t Types,
        formal: Option<&'t Type>,
        id: Option<&[u8]>,
    ) -> Walked<(&'t Types, &'t Type)>
    where
        'a: 't,
    {
        let declared = formal.and_then(Type::name).map(|name| text::to_latin1(&name.id));
        let id = id.or(declared.as_deref()).ok_or(DecodeError::Violation("a value has no type"))?;
        self.step(id.len() / 8)?;
        let has_state = |ty: &Type| match ty {
            Type::Value(_, value) => value.modifier != ValueModifier::ABSTRACT,
            other => matches!(other, Type::ValueBox(..)),
        };
        if let Some(formal) = formal.filter(|ty| has_state(ty) && declared.as_deref() == Some(id)) {
            return Ok((types, formal));
        }
        let specification = self.rules.specification;
        if let Some(ty) = specification.by_id.get(id) {
            return Ok((&specification.types, &specification.types[*ty]));
        }
        // In an any, the TypeCode may describe a type that the IDL does not.
        self.step(types.iter().len() / 8)?;
        let id = text::from_latin1(id);
        let mut described = types.iter().map(|(_, ty)| ty).filter(|ty| has_state(ty));
        let found = described.find(|ty| ty.name().is_some_and(|name| name.id == id));
        Ok((types, found.ok_or(DecodeError::Violation("the IDL lacks this valuetype"))?))
    }

    fn state(&mut self, types: &Types, value: &Value) -> Walked {
        if value.modifier == ValueModifier::CUSTOM {
            return Err(DecodeError::Violation("a custom value can be read only by its own code"));
        }
        if let Some(Type::Value(_, base)) = value.base.map(|base| types.resolve(base)) {
            self.step(1)?;
            self.nested(|this| this.state(types, base))?;
        }
        self.members(types, &value.members)
    }

    /// §9.3.4.6: the end tag is minus the level, and may end several values at once.
    fn end_tag(&mut self) -> Walked {
        let level = self.values.level;
        let (outermost, position) = match self.values.ended {
            Some(ended) => ended,
            None => {
                self.leave_chunks()?;
                let tag = self.reader.i32()?;
                if tag >= 0 {
                    return Err(DecodeError::Violation("a value holds more state than its type"));
                }
                self.mirror(tag as u32);
                (tag.unsigned_abs(), self.reader.position())
            }
        };
        if position != self.reader.position() {
            return Err(DecodeError::Violation("a value holds less state than its type"));
        }
        self.values.ended = (outermost < level).then_some((outermost, position));
        self.values.level -= 1;
        Ok(())
    }

    /// A repository id or a codebase, which may be an indirection to an earlier one.
    fn shared_string(&mut self) -> Walked<&'a [u8]> {
        let mut ahead = self.reader.clone();
        let length = self.reader.u32()?;
        if length == INDIRECTION {
            return self.indirect_text();
        }
        let anchor = self.anchor(length);
        let text = ahead.string()?;
        let octets = self.reader.octets(length as usize)?;
        if let Some(writer) = self.sink.mirror() {
            writer.octets(octets);
        }
        self.values.anchors[anchor].text = Some(text);
        Ok(text)
    }

    /// The ids of a truncatable value and its bases. Returns the first, which is its own.
    fn list_of_ids(&mut self) -> Walked<&'a [u8]> {
        let count = self.reader.u32()?;
        if count == INDIRECTION {
            return self.indirect_text();
        }
        let anchor = self.anchor(count);
        let first = self.shared_string()?;
        self.values.anchors[anchor].text = Some(first);
        let mut ids = vec![first];
        for _ in 1..count {
            ids.push(self.shared_string()?);
        }
        self.values.lists.push((self.values.anchors[anchor].read_at, ids));
        Ok(first)
    }

    fn indirect_text(&mut self) -> Walked<&'a [u8]> {
        self.indirection()?.text.ok_or(DecodeError::Violation("a shared string points at a value"))
    }

    /// Follows the offset after an indirection tag, and mirrors both for the new positions.
    fn indirection(&mut self) -> Walked<Anchor<'a>> {
        let offset = self.reader.i32()?;
        let target = (self.reader.position() - 4).wrapping_add_signed(offset as isize);
        let anchors = &self.values.anchors;
        let Ok(index) = anchors.binary_search_by_key(&target, |anchor| anchor.read_at) else {
            return Err(DecodeError::Violation("an indirection points at nothing that was read"));
        };
        let anchor = anchors[index];
        if index < self.values.out_of_reach {
            self.spell_out(anchor)?;
        } else if let Some(writer) = self.sink.mirror() {
            writer.u32(INDIRECTION);
            writer.i32(anchor.written_at.wrapping_sub(writer.position()) as i32);
        }
        Ok(anchor)
    }

    /// Mirrors what an indirection points at. A copy of a value would not be the same instance.
    fn spell_out(&mut self, anchor: Anchor<'a>) -> Walked {
        let text = anchor.text.ok_or(DecodeError::Violation("two parts share a value"))?;
        let lists = &self.values.lists;
        let list = lists.binary_search_by_key(&anchor.read_at, |(read_at, _)| *read_at).ok();
        let texts = list.map_or(vec![text], |at| lists[at].1.clone());
        self.step(texts.iter().map(|text| text.len() / 4 + 1).sum())?;
        if let Some(writer) = self.sink.mirror() {
            list.inspect(|_| writer.length(texts.len()));
            texts.iter().for_each(|text| writer.string(text));
        }
        Ok(())
    }

    /// Mirrors the long that was just read, and notes it as a target for indirections.
    fn anchor(&mut self, long: u32) -> usize {
        let (read_at, written_at) = (self.reader.position() - 4, self.mirror(long));
        self.values.anchors.push(Anchor { read_at, written_at, text: None });
        self.values.anchors.len() - 1
    }

    /// Returns where the long was written.
    fn mirror(&mut self, long: u32) -> usize {
        self.sink.mirror().map_or(0, |writer| {
            writer.u32(long);
            writer.position() - 4
        })
    }

    fn enter_chunks(&mut self) {
        self.reader.enter_chunks();
        if let Some(writer) = self.sink.mirror() {
            writer.enter_chunks();
        }
    }

    fn leave_chunks(&mut self) -> Walked {
        if let Some(writer) = self.sink.mirror() {
            writer.leave_chunks();
        }
        self.reader.leave_chunks()
    }
}
