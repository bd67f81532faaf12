//! What peers can make the ORB hold.

use std::time::Duration;

use orbgate_giop::{Budget, StreamLimits};

/// What peers can make the ORB hold. Clones share their budget of bytes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// The largest message, with all of its fragments.
    pub message_size: usize,
    /// For the large messages that are being received, handled or sent, on all connections.
    pub bytes_in_flight: Budget,
    /// How many clients one listener serves at once.
    pub connections: usize,
    /// How many calls of one connection run at once. Later ones wait in its socket.
    pub calls_in_flight: usize,
    /// How long a peer may take over a message that it has begun, or go without reading one.
    pub message_time: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            message_size: 256 << 20,
            bytes_in_flight: Budget::new(1 << 30),
            connections: 10_000,
            calls_in_flight: 1024,
            message_time: Duration::from_secs(300),
        }
    }
}

impl Limits {
    pub(crate) fn stream(&self) -> StreamLimits {
        StreamLimits {
            message_size: self.message_size,
            unfinished_messages: self.calls_in_flight,
            budget: self.bytes_in_flight.clone(),
        }
    }
}
