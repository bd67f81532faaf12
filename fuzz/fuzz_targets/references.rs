//! Any bytes or text give a reference or an error, and a reference reads as it is written.
#![no_main]

use orbgate_giop::{ByteOrder, IiopProfile, Ior, ObjectUrl, Reader};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let marshalled = Ior::read(&mut Reader::new(data, ByteOrder::Big)).ok();
    let url = String::from_utf8_lossy(data).parse::<ObjectUrl>().ok().map(|url| url.ior);
    for reference in marshalled.into_iter().chain(url) {
        assert_eq!(reference.to_string().parse::<Ior>().unwrap(), reference);
        let _ = (reference.addresses(), reference.code_sets());
        for profile in reference.iiop_profiles() {
            assert_eq!(IiopProfile::decode(&profile.encode()).unwrap(), profile);
            let _ = profile.to_corbaloc().parse::<ObjectUrl>();
        }
    }
});
