//! TLS on all three sides, with the SSL transports of omniORB and JacORB.

use std::process::Command;

use interop_tests::cells::{Cell, Cells};
use interop_tests::{Gateway, Mesh, Orb, ProbeServer, Process, free_port, in_repository, orbgate};
use orbgate::{ClientCache, Config};
use orbgate_giop::Ior;
use orbgate_stubs::Interface;
use orbgate_stubs::orb::{Client, TlsClient};
use tempfile::TempDir;

use crate::{RULES, in_all_pairings, start_gateway};

in_all_pairings!(calls_cross_both_sides_in_tls);

/// An authority, and the certificates that it has signed for 127.0.0.1.
pub(crate) struct Authority(pub(crate) TempDir);

impl Authority {
    pub(crate) fn new(names: &[&str]) -> Self {
        let authority = Self(TempDir::new().unwrap());
        let run = |script: &str| {
            Process::output(Command::new("sh").args(["-ec", script]).current_dir(&authority.0))
        };
        let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
        run(&format!("{new} -subj /CN=authority -keyout ca.key -out ca.pem"));
        for name in names {
            run(&format!(
                "{new} -subj /CN={name} -keyout {name}.key -CA ca.pem -CAkey ca.key -out {name}.crt \
                   -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE
                 cat {name}.key {name}.crt > {name}.pem
                 openssl pkcs12 -export -in {name}.pem -out {name}.p12 -passout pass:secret"
            ));
        }
        authority
    }

    fn file(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    /// The keys of a table, with the authority under `ca`.
    fn keys(&self, name: &str, ca: &str) -> String {
        let (own, authority) = (self.file(&format!("{name}.pem")), self.file("ca.pem"));
        format!("cert = {own:?}, key = {own:?}, {ca} = {authority:?}")
    }

    /// A peer that speaks only TLS, and shows the certificate `name`.
    fn peer(&self, orb: Orb, mode: &str, name: &str) -> Command {
        let mut command = orb.command("probe", mode, 0);
        if orb == Orb::OmniOrb {
            let words = command
                .get_args()
                .map(|word| word.to_str().unwrap().replace("giop:tcp", "giop:ssl"));
            let mut secure = Command::new(command.get_program());
            secure.args(words).args(["-ORBclientTransportRule", "* ssl"]);
            secure
                .env("PROBE_CA", self.file("ca.pem"))
                .env("PROBE_KEY", self.file(&format!("{name}.pem")));
            return secure;
        }
        let (store, factories) =
            (self.file(&format!("{name}.p12")), "org.jacorb.security.ssl.sun_jsse");
        let import =
            ["-importcert", "-noprompt", "-storepass", "secret", "-keystore", &store, "-file"];
        Process::output(Command::new("keytool").args(import).arg(self.file("ca.pem")));
        let options = format!(
            "jacorb.security.support_ssl=on jacorb.security.keystore={store} jacorb.security.keystore_password=secret \
             jacorb.security.jsse.trustees_from_ks=on jacorb.ssl.socket_factory={factories}.SSLSocketFactory \
             jacorb.ssl.server_socket_factory={factories}.SSLServerSocketFactory OASSLPort={} \
             jacorb.security.ssl.client.supported_options=60 jacorb.security.ssl.client.required_options=20 \
             jacorb.security.ssl.server.supported_options=60 jacorb.security.ssl.server.required_options=60",
            free_port()
        );
        command.env("JAVA_TOOL_OPTIONS", format!("-D{}", options.replace(' ', " -D")));
        command
    }

    fn client(&self, orb: Orb, name: &str) -> Process {
        Process::start(&mut self.peer(orb, "client", name))
    }
}

fn origin(server: &ProbeServer, settings: &str) -> String {
    format!(
        "[[origin]]\nname = 'probe'\nref = '{}'\nsettle = '300ms'\n{settings}\n{RULES}",
        server.root
    )
}

fn calls_cross_both_sides_in_tls(client: Orb, server: Orb) {
    let authority = Authority::new(&["alice", "gateway", "server"]);
    let server = ProbeServer::start(authority.peer(server, "server", "server"));
    let inward = format!("tls = {{ {} }}", authority.keys("gateway", "ca"));
    let mut gateway = start_gateway(&format!(
        "tls = {{ {} }}\n{}",
        authority.keys("gateway", "client_ca"),
        origin(&server, &inward)
    ));
    let (mut client, root) = (authority.client(client, "alice"), gateway.ior());

    let child = client.ask(format!("child {root} x"));
    let reference: Ior = child.parse().expect(&child);
    assert_eq!(
        (reference.addresses(), reference.tls_addresses()),
        (vec![], gateway.references[0].tls_addresses())
    );
    for (command, answer) in [("set", "done"), ("get", "5"), ("get", "5")] {
        assert_eq!(client.ask(format!("{command} {child} 5")), answer);
    }
    assert_eq!(client.ask(format!("is_mine {root} {child}")), "true");
    (0..2).for_each(|_| assert_eq!(client.ask(format!("blob {child} 3000000")), "3000000"));
    assert_eq!(gateway.count("hit"), 2);
    gateway.process.stop();
}

#[test]
fn each_certificate_has_entries_of_its_own_in_a_mesh_that_speaks_tls() {
    let (authority, server) =
        (Authority::new(&["alice", "bob", "gateway"]), Orb::OmniOrb.probe_server());
    let tables = format!(
        "tls = {{ {}, plain = true }}\n{}",
        authority.keys("gateway", "client_ca"),
        origin(&server, "")
    );
    let mut mesh = Mesh::plan(3, "2s", None, &tables, include_str!("../../peers/probe.idl"));
    mesh.configs[..2]
        .iter_mut()
        .for_each(|it| *it += &format!("tls = {{ {} }}", authority.keys("gateway", "ca")));
    mesh.configs[2] = mesh.configs[2].replace("lease = '2s'", "lease = '100ms'");
    let mesh = mesh.start();
    let [home, holder, plain] = &mesh.nodes[..] else { unreachable!() };

    let mut clients = [
        authority.client(Orb::OmniOrb, "alice"),
        authority.client(Orb::JacOrb, "bob"),
        Orb::JacOrb.probe_client(),
    ];
    for (fetches, client) in (1..).zip(&mut clients) {
        for node in [holder, home, holder] {
            assert_eq!(client.ask(format!("get {}", node.ior())), "0");
        }
        assert_eq!(server.calls("get"), fetches);
    }
    assert_eq!(clients[0].ask(format!("set {} 1", home.ior())), "done");
    clients
        .iter_mut()
        .for_each(|client| assert_eq!(client.ask(format!("get {}", holder.ior())), "1"));
    assert_eq!(clients[2].ask(format!("set {} 2", plain.ior())), "TRANSIENT NO");
    home.process.await_log("it does not speak TLS");
}

#[test]
fn strangers_are_refused_on_either_side() {
    let (authority, other) =
        (Authority::new(&["alice", "gateway", "server"]), Authority::new(&["mallory"]));
    let server = ProbeServer::start(authority.peer(Orb::OmniOrb, "server", "server"));
    let gateway_with = |inward: String| {
        let outward = format!("tls = {{ {} }}", authority.keys("gateway", "client_ca"));
        start_gateway(&format!("{outward}\n{}", origin(&server, &format!("tls = {{ {inward} }}"))))
    };
    let get = |gateway: &Gateway, own: Option<String>| {
        let mut command = orbgate();
        command
            .args(["call", "--ca", &authority.file("ca.pem"), "--idl"])
            .arg(in_repository("interop-tests/peers/probe.idl"));
        command.args(own.iter().flat_map(|own| ["--cert", own, "--key", own]));
        let output = command.args([&gateway.ior(), "get"]).output().unwrap();
        output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
    };
    let (gateway, alice) =
        (gateway_with(authority.keys("gateway", "ca")), Some(authority.file("alice.pem")));
    assert_eq!(get(&gateway, alice.clone()).unwrap(), "0\n");
    assert_eq!([get(&gateway, None), get(&gateway, Some(other.file("mallory.pem")))], [None, None]);
    gateway.process.await_log("refused a client in the TLS handshake");
    let mut blind = orbgate();
    blind.args(["call", "--ca", &other.file("ca.pem"), &gateway.ior(), "_non_existent"]);
    assert!(
        String::from_utf8(blind.output().unwrap().stderr)
            .unwrap()
            .contains("invalid peer certificate")
    );
    let url = format!("corbaloc::{}/Root", gateway.references[0].tls_addresses()[0]);
    assert!(Orb::OmniOrb.probe_client().ask(format!("get {url}")).starts_with("COMM_FAILURE"));

    for (inward, cause) in [
        (other.keys("mallory", "ca"), "invalid peer certificate"),
        (authority.keys("gateway", "ca") + ", server_name = 'elsewhere'", "not valid for name"),
    ] {
        let gateway = gateway_with(inward);
        assert_eq!(get(&gateway, alice.clone()), None);
        gateway.process.await_log(cause);
    }
}

#[tokio::test]
async fn a_client_cache_never_takes_tls_away_from_its_client() {
    let authority = Authority::new(&["server", "client"]);
    let server = ProbeServer::start(authority.peer(Orb::OmniOrb, "server", "server"));
    let trusted = std::fs::read_to_string(authority.file("ca.pem")).unwrap();
    let client = Client::default().with_tls(TlsClient::new(&trusted, None).unwrap());
    let orb = orbgate_stubs::Orb::new(client);
    let (plain, tls) =
        (Cells::served().await, format!("tls = {{ {} }}", authority.keys("client", "ca")));
    for (root, tls, expected) in [
        (plain.cell("Root").ior(), "", Err("NO_PERMISSION".to_owned())),
        (&server.root, &tls, Ok(0)),
    ] {
        let settings = format!("[[origin]]\nname = 'it'\nref = '{root}'\n{tls}");
        let cache = ClientCache::start(&Config::parse(&settings, "it.toml").unwrap()).unwrap();
        let cell: Cell = orb.stub(root.clone());
        cache.attach(&cell).unwrap();
        assert_eq!(cell.get().await.map_err(|raised| raised.name.to_string()), expected);
    }
    assert_eq!(plain.calls("get"), 0);
}
