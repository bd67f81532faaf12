//! Made-up traffic, and the rules that it must lead to.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::time::Duration;

use rand::{Rng, SeedableRng};

use super::*;
use crate::Config;

const IDL: &str = "
    interface Entries { boolean more(); };
    interface Account {
      long balance();
      long limit(in long pid);
      boolean is_blocked(in long card);
      long statement(in long who);
      long temperature();
      long ticket();
      long history(out Entries rest);
      Entries entries();
      boolean withdraw();
      boolean accrue();
      void deposit();
      void ping();
    };
    interface Branch { long total(); void transfer(in Account from, in long cents); void audit(); };";

struct Traffic {
    rules: Rules,
    sightings: Sightings,
    folder: tempfile::TempDir,
    given: &'static str,
    now: Time,
    random: rand_pcg::Pcg64,
    balances: [u64; 8],
}

fn hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

fn compile(folder: &tempfile::TempDir, rules: &str) -> Rules {
    let text = format!("idl.files = ['it.idl']\n[[origin]]\nname = 'it'\nref = 'it.ior'\n{rules}");
    Rules::compile(&Config::parse(&text, folder.path().join("it.toml")).unwrap(), 10).unwrap()
}

impl Traffic {
    /// Plays `step` a thousand times, each on a random account whose balance is read first.
    fn play(given: &'static str, step: impl Fn(&mut Self, usize)) -> Self {
        let folder = tempfile::TempDir::new().unwrap();
        std::fs::write(folder.path().join("it.idl"), IDL).unwrap();
        let (rules, random) = (compile(&folder, given), rand_pcg::Pcg64::seed_from_u64(1));
        let (sightings, now, balances) = Default::default();
        let mut traffic = Self { rules, sightings, folder, given, now, random, balances };
        for _ in 0..1000 {
            let account = traffic.random.random_range(0..8);
            traffic.call("balance", account, traffic.balances[account], |_| {});
            step(&mut traffic, account);
        }
        traffic
    }

    fn sometimes(&mut self) -> bool {
        self.random.random_bool(0.05)
    }

    fn call(
        &mut self,
        operation: &str,
        object: usize,
        reply: u64,
        more: impl FnOnce(&mut Sighting),
    ) {
        let mut handlings = self.rules.handlings().iter();
        let handling = handlings.position(|it| it.plan.operation().name == operation);
        let is_read = handling.is_some_and(|at| !self.rules.handlings()[at].clauses.is_empty());
        self.now = self.now + Duration::from_millis(2);
        let mut sighting = Sighting {
            handling: handling.map(|at| HandlingId(at as u32)),
            role: if is_read { Role::Read } else { Role::Undeclared },
            domain: 0,
            connection: 0,
            start: self.now,
            end: self.now + Duration::from_millis(1),
            seconds: 0.001,
            object: hash(object),
            named: [0; 2],
            arguments: [0; 6],
            said: Said::Results(reply),
        };
        more(&mut sighting);
        self.sightings.push(sighting);
    }

    fn deposit(&mut self, operation: &str, account: usize) {
        if self.sometimes() {
            self.balances[account] += 1;
            self.call(operation, account, 0, |_| {});
        }
    }

    fn advice(&self) -> String {
        let advice = self.sightings.advise(&self.rules, false);
        compile(&self.folder, &format!("{}\n{advice}", self.given));
        advice.replace("\n#   ", " ")
    }

    /// The rules of the advice, on one line.
    fn rules(&self) -> String {
        let advice = self.advice();
        let lines = advice.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
        Vec::from_iter(lines).join(" ").replace("[[rule]] interface = ", "").replace('"', "")
    }
}

#[test]
fn a_write_is_found_on_its_target_among_its_arguments_and_from_afar() {
    let traffic = Traffic::play("", |it, account| {
        it.deposit("deposit", account);
        if it.sometimes() {
            it.balances[account] += 1;
            it.call("transfer", 99, 0, |call| call.named[0] = hash(account));
        }
        it.call("total", 99, it.balances.iter().sum(), |_| {});
        it.call("ping", account, 0, |_| {});
    });
    assert_eq!(
        traffic.rules(),
        "Account reads = [balance] passes = [ping] \
         Account writes = [deposit] invalidates = [interface:Branch] \
         Branch reads = [total] \
         Branch writes = [transfer] invalidates = [arg:from]"
    );
    let advice = traffic.advice();
    assert!(advice.contains("Equal replies do not prove an operation free of side effects"));
    assert!(advice.contains("Changes came after Account::deposit ("), "{advice}");
}

#[test]
fn what_returns_nothing_iterates_or_changes_is_no_read_however_equal_its_replies() {
    let traffic = Traffic::play("", |it, account| {
        it.deposit("deposit", account);
        let millis = it.now.since(Time::default()).as_millis() as u64;
        for (operation, reply) in [("temperature", millis / 1000), ("ticket", millis)] {
            it.call(operation, 50, reply, |_| {});
        }
        for operation in ["history", "entries", "more", "withdraw", "ping"] {
            it.call(operation, 51, 0, |_| {});
        }
    });
    let rules = traffic.rules();
    assert_eq!(rules.matches("reads").count(), 1, "{rules}");
    assert!(rules.contains("reads = [balance]"), "{rules}");
}

#[test]
fn a_reply_that_changes_by_itself_is_not_blamed_on_the_writes_that_happen_to_be_near() {
    let traffic = Traffic::play("", |it, account| {
        it.deposit("deposit", account);
        it.call("temperature", account, it.now.since(Time::default()).as_secs(), |_| {});
    });
    assert!(!traffic.rules().contains("reads = [balance, temperature]"));
    assert!(
        traffic.advice().contains("repeats with no call to explain it"),
        "{}",
        traffic.advice()
    );
}

#[test]
fn a_write_that_looks_like_a_read_is_given_away_by_what_follows_it() {
    let traffic = Traffic::play("", |it, account| it.deposit("accrue", account));
    assert!(!traffic.rules().contains("reads = [balance, accrue]"), "{}", traffic.advice());
    assert!(traffic.rules().contains("writes = [accrue]"), "{}", traffic.advice());
}

#[test]
fn so_are_several_that_often_change_nothing_but_not_the_reads_beside_them() {
    let traffic = Traffic::play("", |it, account| {
        for operation in ["accrue", "is_blocked"] {
            if it.random.random_bool(0.2) {
                it.balances[account] += it.random.random_range(0..2);
                it.call(operation, account, 0, |_| {});
            }
        }
        it.call("limit", account, 0, |_| {});
    });
    assert_eq!(traffic.rules(), "Account reads = [balance, limit] writes = [is_blocked, accrue]");
}

#[test]
fn what_changes_a_reply_that_is_not_cached_is_no_pass_either() {
    let traffic = Traffic::play("", |it, account| {
        it.call("limit", account, 0, |_| {});
        if it.random.random_bool(0.7) {
            it.balances[account] += 1;
            it.call("accrue", account, 0, |_| {});
        }
    });
    assert!(traffic.rules().contains("writes = [accrue]"), "{}", traffic.advice());
}

#[test]
fn a_read_that_comes_before_every_change_of_another_is_marked() {
    let traffic = Traffic::play("", |it, account| {
        it.balances[account] += 1;
        it.call("accrue", account, 0, |_| {});
    });
    assert!(traffic.advice().contains("CHECK that it does not change Account::balance"));
}

#[test]
fn only_a_parameter_that_names_the_caller_and_makes_no_difference_is_ignored() {
    let traffic = Traffic::play("", |it, account| {
        it.deposit("deposit", account);
        let client = it.random.random_range(0..4);
        let from_client =
            |call: &mut Sighting| (call.connection, call.arguments[0]) = (client, hash(client));
        it.call("limit", account, it.balances[account], from_client);
        it.call("is_blocked", account, 0, from_client);
        it.call("statement", account, client.into(), from_client);
    });
    assert_eq!(
        traffic.rules(),
        "Account reads = [balance, is_blocked, statement] writes = [deposit] \
         Account reads = [limit] ignore = [pid]"
    );
}

#[test]
fn naming_a_write_does_not_make_a_read_stale_that_is_cached_already() {
    let traffic =
        Traffic::play("[[rule]]\ninterface = 'Branch'\nreads = ['total']", |it, account| {
            let before = it.balances;
            it.deposit("deposit", account);
            if it.balances != before {
                it.call("total", 99, it.balances.iter().sum(), |_| {});
            }
        });
    assert!(traffic.rules().contains("writes = [deposit] invalidates = [interface:Branch]"));
}

#[test]
fn calls_that_no_rule_can_name_count_against_the_hit_ratio() {
    let quiet = Traffic::play("", |_, _| {});
    assert!(
        quiet.advice().contains("Expected hit ratio: 99.2% of the reads"),
        "{}",
        quiet.advice()
    );
    let noisy = Traffic::play("", |it, _| it.call("unknown", 99, 0, |_| {}));
    assert_eq!(noisy.rules(), "");
    assert!(noisy.advice().contains("Operations that the IDL lacks: 1000 calls"));
}
