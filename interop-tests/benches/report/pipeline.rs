//! A raw client that keeps 64 calls in flight on one connection, and costs next to nothing.

use std::io::{BufReader, Read, Write};
use std::time::Instant;

use interop_tests::Talk;
use orbgate_giop::{Body, Ior, Message, Request, Version};

pub(crate) const DEPTH: usize = 64;

pub(crate) struct Pipeline {
    stream: BufReader<std::net::TcpStream>,
    key: bytes::Bytes,
    reply: Vec<u8>,
}

impl Pipeline {
    pub(crate) fn open(object: &Ior) -> Self {
        let profile = object.iiop_profiles().next().unwrap();
        let stream = BufReader::with_capacity(64 << 10, Talk::connect(&profile.address).stream);
        Self { stream, key: profile.key, reply: Vec::new() }
    }

    /// Calls an operation once with each of `arguments`.
    pub(crate) fn call_each(&mut self, operation: &str, mut arguments: impl Iterator<Item = Body>) {
        while let batch = Vec::from_iter(arguments.by_ref().take(DEPTH))
            && !batch.is_empty()
        {
            self.exchange(&self.encode(operation, &batch), batch.len());
        }
    }

    /// How many calls of an operation with no arguments are answered in a second.
    pub(crate) fn rate(&mut self, operation: &str, seconds: f64) -> f64 {
        let batch = self.encode(operation, &vec![Body::empty(); DEPTH]);
        let (started, mut calls) = (Instant::now(), 0);
        while started.elapsed().as_secs_f64() < seconds {
            self.exchange(&batch, DEPTH);
            calls += DEPTH;
        }
        calls as f64 / started.elapsed().as_secs_f64()
    }

    fn encode(&self, operation: &str, batch: &[Body]) -> Vec<u8> {
        let request = |(id, arguments): (u32, &Body)| {
            let request =
                Request::new(Version::V1_2, self.key.clone(), operation, arguments.clone());
            Talk::encode(&Message::Request(Request { id, ..request }))
        };
        (0..).zip(batch).flat_map(request).collect()
    }

    fn exchange(&mut self, requests: &[u8], count: usize) {
        self.stream.get_mut().write_all(requests).unwrap();
        for _ in 0..count {
            let mut header = [0; 12];
            self.stream.read_exact(&mut header).unwrap();
            let size = if header[6] == 1 { u32::from_le_bytes } else { u32::from_be_bytes };
            self.reply.resize(size(*header.last_chunk().unwrap()) as usize, 0);
            self.stream.read_exact(&mut self.reply).unwrap();
            assert!(header[6] < 2 && header[7] == 1 && self.reply[4..8] == [0; 4], "a call failed");
        }
    }
}

/// The argument of `greet`, as the probe client numbers its names.
pub(crate) fn name(number: usize) -> Body {
    Body::build(|w| w.string(number.to_string().as_bytes()))
}
