//! Between a byte stream and messages, within limits.

mod assembly;
mod budget;
mod framer;
mod outbox;

pub use budget::{Budget, Charge};
pub use framer::{Framer, Received};
pub use outbox::Outbox;

/// What a peer may make a [`Framer`] hold.
#[derive(Clone, Debug)]
pub struct StreamLimits {
    /// The largest message, with all of its fragments.
    pub message_size: usize,
    /// How many fragmented messages may be unfinished at once.
    pub unfinished_messages: usize,
    /// Shared by all connections, for the messages that outgrow a read buffer.
    pub budget: Budget,
}

/// The limit that a message was dropped for. It displays as the name of the setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// See [`StreamLimits::message_size`].
    #[error("limits.message_size")]
    MessageSize,
    /// See [`StreamLimits::unfinished_messages`].
    #[error("limits.calls_in_flight")]
    UnfinishedMessages,
    /// See [`StreamLimits::budget`].
    #[error("limits.bytes_in_flight")]
    Budget,
}
