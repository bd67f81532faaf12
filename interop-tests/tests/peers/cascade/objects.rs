//! Registration, access, limits and storage.

use interop_tests::Process;
use interop_tests::active::Ordering::{ByHolder, ByRoot, LocalFirst};
use interop_tests::active::*;
use orbgate_stubs::{Any, Interface, Orb};

use super::{all_reach, raised};

#[tokio::test]
async fn an_object_answers_as_any_other_does() {
    let cascade = Cascade::start(&["", ""]);
    for order in [ByRoot, ByHolder, LocalFirst] {
        let copies = cascade.register(8, policies(order)).await;
        assert_eq!((copies[1].add(7).await, copies[1].total().await), (Ok(7), Ok(7)));
        assert_eq!(copies[1].add(1_000_000).await, Err(TooMuch { room: 999_993 }.into()));
        all_reach(&copies, 7).await;
        assert_eq!(copies[1].measure("Жук").await.unwrap(), "Жук");
        all_reach(&copies, 6).await;
        let object = copies[1].as_object();
        assert_eq!(object.non_existent().await, Ok(false));
        assert!(object.narrow::<CachingService>().await.unwrap().is_none());
        cascade.service(1).await.unregister_object(object).await.unwrap();
        assert_eq!(
            [raised(copies[0].total().await), raised(copies[1].add(1).await)],
            ["OBJECT_NOT_EXIST 24"; 2]
        );
    }
    assert_eq!(cascade.service(0).await.list_objects().await.unwrap().len(), 0);
}

#[tokio::test]
async fn each_user_has_only_what_the_list_gives() {
    let cascade = Cascade::start(&["", ""]);
    let shared = cascade.register(8, policies(ByRoot)).await.remove(0);
    let private =
        cascade.register(8, Policies { readers: vec![], ..policies(ByRoot) }).await.remove(0);
    let [reader, writer, stranger] = [
        cascade.service_for(1, "reader").await,
        cascade.service_for(1, "writer").await,
        cascade.service_for(1, "nobody").await,
    ];
    let copy = async |service: &CachingService| -> Tally {
        Orb::default().stub(service.copy_object(shared.as_object()).await.unwrap().ior().clone())
    };
    assert_eq!(
        (copy(&writer).await.add(3).await, copy(&reader).await.total().await),
        (Ok(3), Ok(3))
    );
    let step = Step {
        target: shared.as_object().clone(),
        operation: "add".into(),
        arguments: vec![Any::new(&1_i64).unwrap()],
    };
    // The user's name is the last thing before the proof.
    let (mut forged, own) =
        (copy(&reader).await.ior().iiop_profiles().next().unwrap(), copy(&writer).await);
    let at = forged.key.len() - 22;
    forged.key = [&forged.key[..at], b"writer", &forged.key[at + 6..]].concat().into();
    let forged: Tally = Orb::default().stub(orbgate_giop::Ior::new(&own.ior().type_id, &forged));
    let refusals = [
        raised(stranger.list_objects().await),
        raised(forged.add(1).await),
        raised(copy(&reader).await.add(1).await),
        raised(reader.copy_object(private.as_object()).await),
        raised(reader.update_atomically(vec![step], 0).await),
        raised(reader.lock(shared.as_object(), LockMode::ReadLock, 1000, 0).await),
        raised(writer.unregister_object(shared.as_object()).await),
    ];
    assert_eq!(refusals, ["NO_PERMISSION 32"; 7]);
    assert_eq!(shared.total().await, Ok(3));
}

#[tokio::test]
async fn a_registration_that_cannot_work_is_refused_with_its_cause() {
    let cascade = Cascade::start(&["objects = 1\nobject_size = '100KB'"]);
    let (service, good) = (cascade.service(0).await, tally(8));
    let importing = b"\0asm\x01\0\0\0\x01\x04\x01\x60\0\0\x02\x0c\x01\x03env\x04exit\0\0".to_vec();
    let included =
        format!("#include {:?}", interop_tests::in_repository("interop-tests/peers/tally.idl"));
    for (what, cause) in [
        (ActiveObject { code: b"text".into(), ..good.clone() }, "no WebAssembly module"),
        (ActiveObject { code: importing, ..good.clone() }, "imports `exit`"),
        (ActiveObject { code: b"\0asm\x01\0\0\0".into(), ..good.clone() }, "exports no `memory`"),
        (ActiveObject { idl: included, ..good.clone() }, "cannot find"),
        (ActiveObject { interface_name: "Tall".into(), ..good.clone() }, "no interface `Tall`"),
        (ActiveObject { queries: vec!["totl".into()], ..good.clone() }, "did you mean `total`"),
        (tally(100_000), "cascade.object_size"),
    ] {
        let refusal = raised(service.register_object(what, policies(ByRoot)).await);
        assert!(refusal.contains(cause), "{refusal}");
    }
    let unknown = Policies { writers: vec!["nobody".into()], ..policies(ByRoot) };
    assert!(
        raised(service.register_object(good.clone(), unknown).await).contains("no user `nobody`")
    );
    service.register_object(good.clone(), policies(ByRoot)).await.unwrap();
    assert!(
        raised(service.register_object(good, policies(ByRoot)).await).contains("cascade.objects")
    );
}

#[tokio::test]
async fn a_module_that_fails_leaves_its_state_as_it_was() {
    let cascade = Cascade::start(&["fuel = 2000000"; 2]);
    for order in [ByRoot, ByHolder, LocalFirst] {
        let copies = cascade.register(8, policies(order)).await;
        copies[1].add(5).await.unwrap();
        for (how, exception) in [
            (Mischief::Spin, "IMP_LIMIT 29"),
            (Mischief::Grow, "IMP_LIMIT 30"),
            (Mischief::Swell, "IMP_LIMIT 30"),
            (Mischief::Recurse, "INTERNAL 28"),
            (Mischief::Trap, "INTERNAL 28"),
            (Mischief::Garble, "INTERNAL 28"),
        ] {
            assert_eq!(
                [raised(copies[1].misbehave(how).await), raised(copies[1].stray(how).await)],
                [exception; 2]
            );
        }
        assert_eq!(copies[1].add(1).await, Ok(6));
        all_reach(&copies, 6).await;
    }
}

#[tokio::test]
async fn modules_that_never_end_hold_up_no_other_call() {
    let cascade = Cascade::start(&["fuel = 1000000000000000"]);
    let (wild, tame) = (
        cascade.register(8, policies(ByRoot)).await.remove(0),
        cascade.register(8, policies(ByRoot)).await.remove(0),
    );
    let mut calls = tokio::task::JoinSet::new();
    // More than there are threads for modules.
    for number in 0..100 {
        let wild = wild.clone();
        calls.spawn(async move {
            if number < 5 {
                wild.misbehave(Mischief::Spin).await
            } else {
                wild.stray(Mischief::Spin).await
            }
        });
    }
    let tasks = format!("/proc/{}/task", cascade.mesh.nodes[0].process.id());
    let is_spinning = |stat: &String| stat.contains("(orbgate-guest) R");
    let stats = || {
        std::fs::read_dir(&tasks)
            .unwrap()
            .filter_map(|task| std::fs::read_to_string(task.ok()?.path().join("stat")).ok())
    };
    eventually("an update and four queries spin", async || {
        stats().filter(is_spinning).count() >= 5
    })
    .await;
    for total in 1..=20 {
        assert_eq!((tame.add(1).await, tame.total().await), (Ok(total), Ok(total)));
    }
    cascade.mesh.nodes[0].await_ready();
    eventually("only those spin", async || stats().filter(is_spinning).count() == 5).await;
}

#[tokio::test]
async fn steps_on_a_group_take_effect_together_or_not_at_all() {
    let cascade = Cascade::start(&["", ""]);
    let grouped = Policies { group: "books".into(), ..policies(ByRoot) };
    let (from, to) =
        (cascade.register(8, grouped.clone()).await, cascade.register(8, grouped).await);
    let (apart, service) = (cascade.register(8, policies(ByRoot)).await, cascade.service(1).await);
    let step = |on: &Tally, value: Any| Step {
        target: on.as_object().clone(),
        operation: "add".into(),
        arguments: vec![value],
    };
    let add = |on: &[Tally], amount: i64| step(&on[0], Any::new(&amount).unwrap());

    service.update_atomically(vec![add(&from, -5), add(&to, 5)], 0).await.unwrap();
    let aborted = Aborted { position: 1, id: "IDL:Active/TooMuch:1.0".into() };
    assert_eq!(
        service.update_atomically(vec![add(&from, -1_000_000), add(&to, 1_000_000)], 0).await,
        Err(aborted.into())
    );
    assert!(
        raised(service.update_atomically(vec![add(&from, 1), add(&apart, 1)], 0).await)
            .contains("not of one group")
    );
    let mistyped = step(&to[0], Any::new(&1.0_f64).unwrap());
    assert!(
        raised(service.update_atomically(vec![add(&from, 1), mistyped], 0).await)
            .contains("`amount`")
    );
    for node in 0..2 {
        assert_eq!((from[node].total().await, to[node].total().await), (Ok(-5), Ok(5)));
    }
    service.unregister_object(from[0].as_object()).await.unwrap();
    assert_eq!(
        (raised(from[1].total().await), to[1].add(1).await),
        ("OBJECT_NOT_EXIST 24".into(), Ok(6))
    );
}

#[tokio::test]
async fn every_acknowledged_update_survives_a_kill() {
    let mut cascade = Cascade::start(&[""]);
    let (tally, mut acknowledged) = (cascade.register(4096, policies(ByRoot)).await.remove(0), 0);
    for round in 1..=4 {
        let (own, (sender, mut progress)) =
            (tally.clone(), tokio::sync::watch::channel(acknowledged));
        let writer = tokio::spawn(async move {
            while let Ok(total) = own.add(1).await {
                sender.send_replace(total);
            }
        });
        progress.wait_for(|total| *total >= acknowledged + 5 * round).await.unwrap();
        cascade.mesh.nodes[0].process.kill();
        writer.await.unwrap();
        acknowledged = *progress.borrow();
        cascade.mesh.restart(0);
        assert!((acknowledged..=acknowledged + 1).contains(&tally.total().await.unwrap()));
    }
    assert_eq!(cascade.service(0).await.list_objects().await.unwrap()[0].ior(), tally.ior());

    cascade.mesh.nodes[0].process.kill();
    let (store, config) = (cascade.store(0), cascade.store(0).with_extension("toml"));
    std::fs::write(&store, "not a database").unwrap();
    std::fs::write(&config, &cascade.mesh.configs[0]).unwrap();
    let refused = Process::start(interop_tests::orbgate().args(["serve", "--config"]).arg(config));
    refused.await_log(&format!("cannot open {}", store.display()));
    assert_eq!(std::fs::read(store).unwrap(), b"not a database");
}
