//! GIOP by hand, so that a test reads as a conversation: send this, expect that.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};

use bytes::{Buf, BufMut};
use orbgate_giop::{
    Address, Body, Budget, Framer, IiopProfile, Ior, LocateReply, LocateStatus, Message, Outbox,
    Received, Reply, Request, StreamLimits, Version,
};

use crate::{PATIENCE, wait_until};

/// One end of a connection.
pub struct Talk {
    /// The socket, for bytes that are no message.
    pub stream: TcpStream,
    framer: Framer,
    unread: Vec<u8>,
}

impl Talk {
    /// Connects as a client.
    pub fn connect(address: &Address) -> Self {
        Self::new(TcpStream::connect((address.host.as_str(), address.port)).unwrap())
    }

    fn new(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let limits = StreamLimits {
            message_size: 1 << 30,
            unfinished_messages: 16,
            budget: Budget::new(1 << 32),
        };
        Self { stream, framer: Framer::new(limits), unread: Vec::new() }
    }

    /// A message as it is sent.
    pub fn encode(message: &Message) -> Vec<u8> {
        let mut outbox = Outbox::default();
        outbox.message(message);
        outbox.copy_to_bytes(outbox.remaining()).into()
    }

    /// Sends bytes.
    pub fn send_bytes(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
    }

    /// Sends a message.
    pub fn send(&mut self, message: Message) {
        self.send_bytes(&Self::encode(&message));
    }

    /// Sends a request.
    pub fn ask(&mut self, request: Request) {
        self.send(Message::Request(request));
    }

    /// Sends the reply to a request.
    pub fn answer(&mut self, request: &Request, reply: impl Into<Reply>) {
        self.send(Message::Reply(Reply {
            version: request.version,
            id: request.id,
            ..reply.into()
        }));
    }

    /// The next message, or `None` if the other end has closed.
    #[track_caller]
    pub fn receive(&mut self) -> Option<Message> {
        loop {
            match self.framer.receive() {
                Some(Received::Message(message)) => return Some(message),
                Some(other) => panic!("received {other:?}"),
                None => {}
            }
            if self.unread.is_empty() {
                let mut bytes = [0; 16 << 10];
                match self.stream.read(&mut bytes) {
                    Ok(0) => return None,
                    Ok(count) => self.unread.extend(&bytes[..count]),
                    Err(error) if error.kind() == ErrorKind::ConnectionReset => return None,
                    Err(error) => panic!("no message came: {error}"),
                }
            }
            let mut room = self.framer.buffer();
            let count = room.remaining_mut().min(self.unread.len());
            room.put_slice(self.unread.drain(..count).as_slice());
        }
    }

    /// The next message, which must be a request for `operation`.
    #[track_caller]
    pub fn expect(&mut self, operation: &str) -> Request {
        match self.receive() {
            Some(Message::Request(request)) if request.operation == operation => request,
            other => panic!("expected {operation}, received {other:?}"),
        }
    }

    /// Answers the next message, which must be a LocateRequest.
    #[track_caller]
    pub fn expect_locate(&mut self, status: LocateStatus, body: Body) {
        let Some(Message::LocateRequest(request)) = self.receive() else {
            panic!("expected a LocateRequest")
        };
        self.send(Message::LocateReply(LocateReply {
            version: request.version,
            id: request.id,
            status,
            body,
        }));
    }

    /// The next message, which must be a reply.
    #[track_caller]
    pub fn reply(&mut self) -> Reply {
        match self.receive() {
            Some(Message::Reply(reply)) => reply,
            other => panic!("expected a reply, received {other:?}"),
        }
    }

    /// Sends a request, and returns the next reply.
    #[track_caller]
    pub fn call(&mut self, request: Request) -> Reply {
        self.ask(request);
        self.reply()
    }
}

/// A listener for a server that the test plays.
pub struct Door(TcpListener);

impl Door {
    /// Listens on a free port of 127.0.0.1.
    pub fn open() -> Self {
        Self::at("127.0.0.1", 0)
    }

    /// Listens at a loopback address.
    pub fn at(host: &str, port: u16) -> Self {
        let listener = TcpListener::bind((host, port)).unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    /// Where it listens.
    pub fn address(&self) -> Address {
        self.0.local_addr().unwrap().into()
    }

    /// The reference to one of its objects.
    pub fn reference(&self, type_id: &str, key: &'static str) -> Ior {
        Ior::new(type_id, &IiopProfile::new(Version::V1_2, self.address(), key))
    }

    /// The next connection, if one is waiting.
    pub fn try_accept(&self) -> Option<Talk> {
        self.0.accept().ok().map(|(stream, _)| Talk::new(stream))
    }

    /// Waits for the next connection.
    #[track_caller]
    pub fn accept(&self) -> Talk {
        let mut accepted = None;
        wait_until("a connection comes", || {
            accepted = self.try_accept();
            accepted.is_some()
        });
        accepted.unwrap()
    }
}
