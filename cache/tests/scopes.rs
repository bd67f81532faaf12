//! Scopes against a plain model of writes and stamps.

use std::time::Duration;

use orbgate_cache::{Scopes, Time};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2809), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_stamp_is_current_exactly_until_a_write_on_its_scopes_begins(
        steps in vec((0..4_u8, 1..8_usize, 0..6_u64), 0..80),
    ) {
        let table = Scopes::new(1, 3, 1);
        // A set of scopes is a mask of three bits.
        let scopes = |mask: usize| (0..3).filter(|bit| mask >> bit & 1 == 1).map(|bit| table.named(0, bit)).collect::<Vec<_>>();
        let (mut now, mut running, mut settling, mut stamps) = (Time::default(), Vec::new(), Vec::new(), Vec::new());
        for (action, mask, seconds) in steps {
            now = now + Duration::from_secs(1);
            match action {
                0 => {
                    running.push((mask, table.write(scopes(mask))));
                    stamps.iter_mut().for_each(|(its, _, is_current)| *is_current &= *its & mask == 0);
                }
                1 => drop(running.pop()),
                2 if !running.is_empty() => {
                    let ((mask, write), until) = (running.remove(0), now + Duration::from_secs(seconds));
                    write.settle(until);
                    settling.push((mask, until));
                }
                _ => {
                    let unsettled = settling.iter().filter(|(_, until)| *until > now).map(|(mask, _)| mask);
                    let is_open = running.iter().map(|(mask, _)| mask).chain(unsettled).all(|closed| closed & mask == 0);
                    let stamp = table.stamp(&scopes(mask), now);
                    prop_assert_eq!(stamp.is_some(), is_open);
                    stamps.extend(stamp.map(|stamp| (mask, stamp, true)));
                }
            }
            for (mask, stamp, is_current) in &stamps {
                prop_assert_eq!(table.is_current(&scopes(*mask), *stamp), *is_current);
            }
        }
    }
}
