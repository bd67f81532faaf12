use std::collections::VecDeque;
use std::io::IoSlice;

use bytes::{Buf, Bytes, BytesMut};

use crate::message::{HEADER_SIZE, Header};
use crate::{Body, Message, MessageKind, Reply, Request, Version, Writer};

/// A body up to this size is copied next to its header. A larger one is sent from where it is.
const COPY_LIMIT: usize = 4 << 10;

/// Encoded messages that wait to be sent. As a [`Buf`], all of them go in one vectored write.
#[derive(Debug, Default)]
pub struct Outbox {
    /// What comes before `tail`.
    parts: VecDeque<Bytes>,
    parts_len: usize,
    tail: BytesMut,
    /// Whether more than a few small messages have been held at once.
    grown: bool,
}

impl Outbox {
    /// Adds a request.
    pub fn request(&mut self, request: &Request) {
        let header = |writer: &mut Writer, pad| request.write_header(writer, pad);
        self.push(request.version, MessageKind::REQUEST, &request.body, header);
    }

    /// Adds a reply.
    pub fn reply(&mut self, reply: &Reply) {
        let header = |writer: &mut Writer, pad| reply.write_header(writer, pad);
        self.push(reply.version, MessageKind::REPLY, &reply.body, header);
    }

    /// Adds a message of any kind.
    pub fn message(&mut self, message: &Message) {
        let empty = &Body::empty();
        match message {
            Message::Request(request) => self.request(request),
            Message::Reply(reply) => self.reply(reply),
            Message::CancelRequest(version, id) => {
                self.push(*version, MessageKind::CANCEL_REQUEST, empty, |w, _| w.u32(*id));
            }
            Message::LocateRequest(request) => {
                let header = |writer: &mut Writer, _| request.write_header(writer);
                self.push(request.version, MessageKind::LOCATE_REQUEST, empty, header);
            }
            Message::LocateReply(reply) => {
                let header = |writer: &mut Writer, _| reply.write_header(writer);
                self.push(reply.version, MessageKind::LOCATE_REPLY, &reply.body, header);
            }
            Message::CloseConnection(version) => {
                self.push(*version, MessageKind::CLOSE_CONNECTION, empty, |_, _| {});
            }
            Message::MessageError(version) => {
                self.push(*version, MessageKind::MESSAGE_ERROR, empty, |_, _| {});
            }
        }
    }

    /// Whether the outbox holds more memory than a quiet connection needs.
    pub fn is_grown(&self) -> bool {
        self.grown
    }

    /// `write_header` is told whether to lengthen the header by 4 modulo 8.
    fn push(
        &mut self,
        version: Version,
        kind: MessageKind,
        body: &Body,
        write_header: impl Fn(&mut Writer, bool),
    ) {
        let (bytes, breaks) = (body.bytes(), body.breaks());
        let mut writer = Writer::append(std::mem::take(&mut self.tail), body.order());
        Header::begin(&mut writer, version, kind, !breaks.is_empty());
        write_header(&mut writer, false);
        // An empty body gets no padding: omniORB takes leftover bytes for a broken message.
        if !bytes.is_empty() && kind != MessageKind::LOCATE_REPLY {
            if version == Version::V1_2 {
                writer.align(8);
            } else if writer.position() % 8 != body.phase() {
                writer.rewind(HEADER_SIZE);
                write_header(&mut writer, true);
            }
        }

        let mut start = 0;
        for (index, &end) in breaks.iter().enumerate() {
            self.finish(writer, bytes, start..end);
            writer = Writer::append(std::mem::take(&mut self.tail), body.order());
            Header::begin(&mut writer, version, MessageKind::FRAGMENT, index + 1 < breaks.len());
            start = end;
        }
        self.finish(writer, bytes, start..bytes.len());
    }

    fn finish(&mut self, mut writer: Writer, body: &Bytes, part: std::ops::Range<usize>) {
        Header::finish(&mut writer, part.len());
        self.tail = writer.into_buffer();
        if part.len() <= COPY_LIMIT {
            self.tail.extend_from_slice(&body[part]);
        } else {
            self.parts_len += self.tail.len() + part.len();
            self.parts.extend([self.tail.split().freeze(), body.slice(part)]);
        }
        self.grown |= self.tail.len() > 1024 || self.parts.len() > 16;
    }
}

impl Buf for Outbox {
    fn remaining(&self) -> usize {
        self.parts_len + self.tail.len()
    }

    fn chunk(&self) -> &[u8] {
        self.parts.front().map_or(&self.tail, |part| part)
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let tail = Some(&self.tail[..]).filter(|tail| !tail.is_empty());
        let chunks = self.parts.iter().map(|part| &part[..]).chain(tail);
        slices.iter_mut().zip(chunks).map(|(slice, chunk)| *slice = IoSlice::new(chunk)).count()
    }

    fn advance(&mut self, mut count: usize) {
        while let Some(part) = self.parts.front_mut() {
            let taken = count.min(part.len());
            part.advance(taken);
            self.parts_len -= taken;
            count -= taken;
            if !part.is_empty() {
                return;
            }
            self.parts.pop_front();
        }
        if count == self.tail.len() {
            self.tail.clear();
        } else {
            self.tail.advance(count);
        }
    }
}
