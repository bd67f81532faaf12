//! Any body is walked or refused, and one that is marshalled anew holds the same values.
#![no_main]

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use orbgate_giop::{Body, ByteOrder, Dialect, Version};
use orbgate_idl::{Key, Loader, Part, Plan};

static PLANS: LazyLock<Vec<Plan>> = LazyLock::new(|| {
    let mut loader = Loader::default();
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/../interop-tests/peers/matrix.idl");
    loader.file(file.as_ref()).unwrap();
    let specification = Arc::new(loader.finish());
    let operations = &specification.interface("Matrix::Echo").unwrap().operations;
    operations
        .iter()
        .map(|each| Plan::new(specification.clone(), each.clone(), 100, true))
        .collect()
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [operation, flags, body @ ..] = data else { return };
    let plan = &PLANS[usize::from(*operation) % PLANS.len()];
    let order = if flags & 1 == 0 { ByteOrder::Big } else { ByteOrder::Little };
    let version = if flags & 2 == 0 { Version::V1_2 } else { Version::V1_1 };
    let dialect = Dialect { version, code_sets: None };
    let body = Body::new(Bytes::copy_from_slice(body), order);
    let key = |body: &Body| {
        let mut key = Key::default();
        plan.key(body, dialect, &[], &mut key).ok().map(|_| key)
    };

    let original = key(&body);
    for part in [Part::Arguments, Part::Results, Part::Exception] {
        let Ok(findings) = plan.inspect(part, &body, dialect) else { continue };
        let same = plan.rewrite(part, &body, dialect, |reference| Some(reference.clone())).unwrap();
        assert_eq!(plan.inspect(part, &same, dialect), Ok(findings));
        if part == Part::Arguments && !findings.bound_to_dialect {
            assert_eq!(key(&same), original);
        }
    }
});
