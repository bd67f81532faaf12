//! Plans against an encoder of this test's own, which varies all that CDR leaves to the sender.

use std::collections::HashMap;
use std::sync::Arc;

use orbgate_giop::{Address, Body, ByteOrder, DecodeError, Dialect, IiopProfile, Ior, Version};
use orbgate_idl::{Key, Loader, Part, Plan};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const IDL: &str = "
    valuetype Node { public Object where; public double weight; public Node left; public Node right; };
    struct Item; typedef sequence<Item> Items;
    union Content switch (short) {
      case 0: octet small; case 1: double large; case 2: string text; case 3: wstring wide;
      case 4: sequence<short> few; case 5: Object where; case 6: Items more; case 7: any boxed;
    };
    struct Item { Content content; };
    interface I { void f(in Items items, in Node first, in Node second); };";

const DIALECT: Dialect = Dialect { version: Version::V1_2, code_sets: None };

/// The domains are tiny, so that equal values and near misses are common.
#[derive(Clone, Debug, PartialEq)]
enum Item {
    Small(u8),
    Large(u8),
    Text(String),
    Wide(String),
    Few(Vec<u8>),
    Where(u8),
    More(Vec<Self>),
    /// An any that holds a reference.
    Boxed(u8),
}

/// Values in the order of the stream. The links of each new one follow it.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Link {
    Null,
    Shared(usize),
    New(u8),
}

#[derive(Clone, Debug, PartialEq)]
struct Arguments(Vec<Item>, Vec<Link>);

/// What does not change a value.
#[derive(Clone, Copy, Debug)]
struct Style {
    little: bool,
    padding: u8,
    byte_order_mark: bool,
    chunked: bool,
    joins_end_tags: bool,
    shares_ids: bool,
}

fn arguments() -> impl Strategy<Value = Arguments> {
    let leaf = prop_oneof![
        (0..2_u8).prop_map(Item::Small),
        (0..2_u8).prop_map(Item::Large),
        "[ab]{0,2}".prop_map(Item::Text),
        "[aЖ]{0,2}".prop_map(Item::Wide),
        vec(0..2_u8, 0..3).prop_map(Item::Few),
        (0..4_u8).prop_map(Item::Where),
        (0..4_u8).prop_map(Item::Boxed),
    ];
    let item = leaf.prop_recursive(3, 8, 3, |inner| vec(inner, 0..3).prop_map(Item::More));
    let link = prop_oneof![
        Just(Link::Null),
        (0..3_usize).prop_map(Link::Shared),
        (0..4_u8).prop_map(Link::New)
    ];
    (vec(item, 0..4), vec(link, 0..9)).prop_map(|(items, drawn)| {
        let (mut drawn, mut links, mut open, mut made) = (drawn.into_iter(), Vec::new(), 2, 0);
        while open > 0 {
            let link = drawn.next().filter(|link| !matches!(link, Link::Shared(n) if *n >= made));
            let is_new = usize::from(matches!(link, Some(Link::New(_))));
            (open, made) = (open - 1 + 2 * is_new, made + is_new);
            links.push(link.unwrap_or(Link::Null));
        }
        Arguments(items, links)
    })
}

fn style() -> impl Strategy<Value = Style> {
    any::<(u8, [bool; 5])>().prop_map(
        |(padding, [little, byte_order_mark, chunked, joins_end_tags, shares_ids])| Style {
            little,
            padding,
            byte_order_mark,
            chunked,
            joins_end_tags,
            shares_ids,
        },
    )
}

/// Reference 0 is nil. `growth` makes the others longer.
fn reference(number: u8, growth: usize) -> Ior {
    let key = vec![number; usize::from(number) + growth];
    let profile =
        IiopProfile::new(Version::V1_2, Address { host: "h".into(), port: number.into() }, key);
    if number == 0 { Ior::default() } else { Ior::new("IDL:T:1.0", &profile) }
}

struct Encoder {
    bytes: Vec<u8>,
    style: Style,
    growth: usize,
    anchors: HashMap<Option<usize>, usize>,
    values: usize,
    level: i64,
    chunk: Option<usize>,
    last_end_tag: Option<usize>,
}

impl Encoder {
    fn encode(Arguments(items, links): &Arguments, style: Style, growth: usize) -> Body {
        let (bytes, anchors) = Default::default();
        let mut encoder = Self {
            bytes,
            style,
            growth,
            anchors,
            values: 0,
            level: 0,
            chunk: None,
            last_end_tag: None,
        };
        encoder.items(items);
        let mut links = links.iter().copied();
        (0..2).for_each(|_| encoder.link(&mut links));
        Body::new(
            encoder.bytes.into(),
            if style.little { ByteOrder::Little } else { ByteOrder::Big },
        )
    }

    /// Writes a number outside any chunk, and returns where.
    fn bare(&mut self, size: usize, value: i64) -> usize {
        let at = self.bytes.len().next_multiple_of(size);
        self.bytes.resize(at + size, self.style.padding);
        self.patch(at, size, value);
        at
    }

    fn patch(&mut self, at: usize, size: usize, value: i64) {
        self.bytes[at..at + size].copy_from_slice(&value.to_le_bytes()[..size]);
        if !self.style.little {
            self.bytes[at..at + size].reverse();
        }
    }

    fn number(&mut self, size: usize, value: i64) -> usize {
        if self.level > 0 && self.chunk.is_none() {
            self.chunk = Some(self.bare(4, 0));
        }
        self.bare(size, value)
    }

    fn end_chunk(&mut self) {
        if let Some(at) = self.chunk.take() {
            self.patch(at, 4, (self.bytes.len() - at - 4) as i64);
        }
    }

    fn octets(&mut self, octets: &[u8]) {
        self.number(4, octets.len() as i64);
        self.bytes.extend(octets);
    }

    fn reference(&mut self, number: u8) {
        let Ior { type_id, profiles } = reference(number, self.growth);
        self.octets(format!("{type_id}\0").as_bytes());
        self.number(4, profiles.len() as i64);
        for profile in profiles {
            self.number(4, 0);
            self.octets(&profile.data);
        }
    }

    fn items(&mut self, items: &[Item]) {
        self.number(4, items.len() as i64);
        items.iter().for_each(|item| self.item(item));
    }

    fn item(&mut self, item: &Item) {
        let label = self.number(2, 0);
        let case = match item {
            Item::Small(value) => (self.number(1, (*value).into()), 0).1,
            Item::Large(value) => (self.number(8, (*value).into()), 1).1,
            Item::Text(text) => (self.octets(format!("{text}\0").as_bytes()), 2).1,
            Item::Wide(text) if self.style.byte_order_mark => {
                let units = format!("\u{feff}{text}")
                    .encode_utf16()
                    .flat_map(u16::to_le_bytes)
                    .collect::<Vec<_>>();
                (self.octets(&units), 3).1
            }
            Item::Wide(text) => {
                (
                    self.octets(
                        &text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>(),
                    ),
                    3,
                )
                    .1
            }
            Item::Few(values) => {
                self.number(4, values.len() as i64);
                (values.iter().for_each(|value| _ = self.number(2, (*value).into())), 4).1
            }
            Item::Where(number) => (self.reference(*number), 5).1,
            Item::More(items) => (self.items(items), 6).1,
            Item::Boxed(number) => {
                self.number(4, 14);
                let [little, pad] = [u8::from(self.style.little), self.style.padding];
                let empty = [little, 0, 0, 1 - little, 0];
                self.octets(&[&[little, pad, pad, pad][..], &empty, &[pad; 3], &empty].concat());
                (self.reference(*number), 7).1
            }
        };
        self.patch(label, 2, case);
    }

    fn link(&mut self, links: &mut impl Iterator<Item = Link>) {
        match links.next().unwrap() {
            Link::Null => _ = self.number(4, 0),
            Link::Shared(value) => {
                let at = self.number(4, -1) + 4;
                self.bare(4, self.anchors[&Some(value)] as i64 - at as i64);
            }
            Link::New(number) => {
                self.value_header();
                self.level += i64::from(self.style.chunked);
                self.reference(number);
                self.number(8, 1);
                (0..2).for_each(|_| self.link(links));
                if self.style.chunked {
                    self.end_tag();
                }
            }
        }
    }

    fn value_header(&mut self) {
        self.end_chunk();
        let at = self.bare(4, if self.style.chunked { 0x7fff_ff0a } else { 0x7fff_ff02 });
        self.anchors.insert(Some(self.values), at);
        self.values += 1;
        if let Some(&id) = self.anchors.get(&None).filter(|_| self.style.shares_ids) {
            let at = self.bare(4, -1) + 4;
            self.bare(4, id as i64 - at as i64);
        } else {
            let at = self.bare(4, 13);
            self.anchors.insert(None, at);
            self.bytes.extend(b"IDL:Node:1.0\0");
        }
    }

    fn end_tag(&mut self) {
        self.end_chunk();
        match self.last_end_tag.filter(|at| self.style.joins_end_tags && at + 4 == self.bytes.len())
        {
            Some(at) => self.patch(at, 4, -self.level),
            None => self.last_end_tag = Some(self.bare(4, -self.level)),
        }
        self.level -= 1;
    }
}

fn plan(idl: &str) -> Plan {
    let mut loader = Loader::default();
    loader.text("test.idl", idl).unwrap();
    let specification = Arc::new(loader.finish());
    let operation = specification.interface("I").unwrap().operations[0].clone();
    Plan::new(specification, operation, 100, false)
}

fn key(plan: &Plan, body: &Body, ignore: &[usize]) -> Result<Key, DecodeError> {
    let mut key = Key::default();
    plan.key(body, DIALECT, ignore, &mut key).map(|_| key)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(2809), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn keys_are_equal_exactly_when_values_are(values in vec((arguments(), style(), style()), 2..12)) {
        let (plan, mut seen) = (plan(IDL), HashMap::new());
        for (arguments, one, other) in values {
            let [one, other] = [one, other].map(|style| key(&plan, &Encoder::encode(&arguments, style, 0), &[]).unwrap());
            prop_assert_eq!(&one, &other);
            prop_assert_eq!(&*seen.entry(one.to_vec()).or_insert(arguments.clone()), &arguments);
        }
    }

    #[test]
    fn a_rewritten_body_is_what_a_sender_would_have_made_and_restoring_undoes_it(
        arguments in arguments(), style in style(), growth in 1..20_usize,
    ) {
        let (plan, style) = (plan(IDL), Style { padding: 0, ..style });
        let resize = |body: &Body, growth| {
            let replace = |old: &Ior| Some(reference(old.addresses()[0].port as u8, growth));
            plan.rewrite(Part::Arguments, body, DIALECT, replace).unwrap()
        };
        let original = Encoder::encode(&arguments, style, 0);
        let rewritten = resize(&original, growth);
        prop_assert_eq!(&rewritten, &Encoder::encode(&arguments, style, growth));
        prop_assert_eq!(resize(&rewritten, 0), original);
    }

    #[test]
    fn a_body_that_is_cut_short_or_too_long_has_no_key(arguments in arguments(), style in style(), at: prop::sample::Index) {
        let (plan, body) = (plan(IDL), Encoder::encode(&arguments, style, 0));
        let longer = [&body.bytes()[..], &[0]].concat();
        for bytes in [body.bytes().slice(..at.index(body.bytes().len())), longer.into()] {
            prop_assert!(key(&plan, &Body::new(bytes, body.order()), &[]).is_err());
        }
    }
}

const PLAIN: Style = Style {
    little: false,
    padding: 0,
    byte_order_mark: false,
    chunked: false,
    joins_end_tags: false,
    shares_ids: true,
};

#[test]
fn an_argument_that_shares_a_value_with_an_earlier_one_keeps_its_content() {
    let (plan, null) = (plan(IDL), Link::Null);
    let encode = |links: &[Link]| Encoder::encode(&Arguments(Vec::new(), links.to_vec()), PLAIN, 0);
    let shared = encode(&[Link::New(1), null, null, Link::Shared(0)]);
    assert!(key(&plan, &shared, &[1]).is_err());
    assert_eq!(plan.references(&shared, DIALECT, 2), Ok(vec![reference(1, 0)]));

    let apart = encode(&[Link::New(1), null, null, Link::New(2), null, null]);
    assert_eq!(
        key(&plan, &apart, &[1]).unwrap(),
        key(&plan, &encode(&[null, Link::New(2), null, null]), &[1]).unwrap()
    );
}

#[test]
fn a_length_that_no_bytes_back_is_refused_at_once() {
    let huge = Body::build(|w| w.u32(u32::MAX));
    for element in ["Empty", "double", "string"] {
        let plan = plan(&format!(
            "struct Empty {{}}; interface I {{ void f(in sequence<{element}> many); }};"
        ));
        assert!(key(&plan, &huge, &[]).is_err());
    }
}
