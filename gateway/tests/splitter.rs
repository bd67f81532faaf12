//! A splitter of a program's own: a read of a byte range, cut into blocks.

use std::sync::{Arc, Mutex};

use orbgate::split::{Piece, Split, Splitter};
use orbgate::{Config, Gateway};
use orbgate_giop::{Body, Dialect, Reply};
use orbgate_orb::{Adapter, Answer, Call, Client, Limits, Servant, Server};

const IDL: &str = "typedef sequence<octet> Octets;
    interface File { Octets read(in unsigned long offset, in unsigned long length); };";
const BLOCK: u32 = 10;

struct Blocks;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Range(u32, u32);

impl Range {
    fn of(arguments: &Body) -> Option<Self> {
        let mut from = arguments.reader();
        Some(Self(from.u32().ok()?, from.u32().ok()?))
    }

    fn arguments(self) -> Body {
        Body::build(|w| [self.0, self.1].into_iter().for_each(|it| w.u32(it)))
    }

    fn content(self) -> Body {
        Body::build(|w| {
            w.octet_sequence(&Vec::from_iter((self.0..self.0 + self.1).map(|it| it as u8)))
        })
    }

    fn block(self, cell: usize) -> Self {
        Self(self.0 + cell as u32 * BLOCK, BLOCK)
    }
}

impl Splitter for Blocks {
    fn split(&self, _: &str, arguments: &Body, _: Dialect) -> Option<Box<dyn Split + '_>> {
        let range = Range::of(arguments).filter(|it| it.0 % BLOCK == 0 && it.1 % BLOCK == 0)?;
        Some(Box::new(range))
    }
}

impl Split for Range {
    fn cells(&self) -> usize {
        (self.1 / BLOCK) as usize
    }

    fn name(&self, cell: usize, name: &mut Vec<u8>) -> bool {
        name.extend(self.block(cell).0.to_le_bytes());
        false
    }

    fn pieces(&self, held: &[Option<Body>]) -> Option<Vec<Piece>> {
        let missing = (0..held.len()).filter(|cell| held[*cell].is_none());
        Some(
            missing
                .map(|cell| Piece { arguments: self.block(cell).arguments(), cells: vec![cell] })
                .collect(),
        )
    }

    fn cut(&self, _: &[usize], results: &Body, _: &[Option<Body>]) -> Option<Vec<Body>> {
        let blocks = results.reader().octet_sequence().ok()?.chunks(BLOCK as usize);
        Some(blocks.map(|block| Body::build(|w| w.octets(block))).collect())
    }

    fn stitch(&self, held: &[Option<Body>]) -> Option<Body> {
        let blocks = held.iter().map(|block| Some(&block.as_ref()?.bytes()[..]));
        let bytes = blocks.collect::<Option<Vec<_>>>()?.concat();
        Some(Body::build(|w| w.octet_sequence(&bytes)))
    }
}

#[derive(Default)]
struct File(Mutex<Vec<Range>>);

impl Servant for File {
    fn invoke(&self, Call { request, .. }: Call) -> Answer<'_> {
        let range = Range::of(&request.body).unwrap();
        self.0.lock().unwrap().push(range);
        Answer::Ready(Reply::ok(range.content()))
    }
}

#[tokio::test]
async fn a_program_adds_a_splitter_by_name() {
    let socket = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (adapter, file) =
        (Adapter::new(socket.local_addr().unwrap().into()), Arc::new(File::default()));
    let origin = adapter.activate("it", &["IDL:File:1.0"], file.clone());
    tokio::spawn(Server::new(adapter, Limits::default()).serve(socket));

    let folder = tempfile::TempDir::new().unwrap();
    std::fs::write(folder.path().join("file.idl"), IDL).unwrap();
    let settings = format!(
        "listen = '127.0.0.1:0'\nidl.files = ['file.idl']\n[[origin]]\nname = 'file'\nref = '{origin}'
        [[rule]]\ninterface = 'File'\nreads = ['read']\nsplit = {{ with = 'blocks' }}"
    );
    let config = Config::parse(&settings, folder.path().join("orbgate.toml")).unwrap();
    assert!(Gateway::start(&config).err().unwrap().to_string().contains("no splitter `blocks`"));

    let (gateway, client) =
        (Gateway::start(&config.splitter("blocks", Blocks)).unwrap(), Client::default());
    let object = client.object(gateway.reference("file").unwrap());
    for range in [Range(0, 30), Range(10, 30), Range(20, 20), Range(5, 7), Range(5, 7)] {
        assert_eq!(object.invoke("read", range.arguments()).await.unwrap().body, range.content());
    }
    assert_eq!(*file.0.lock().unwrap(), [Range(0, 30), Range(30, 10), Range(5, 7)]);
}
