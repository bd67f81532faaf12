//! Service contexts: what rides on a call beside its arguments (§7.7).

use bytes::Bytes;
use smallvec::SmallVec;

use crate::{DecodeError, Reader, Tagged, Writer};

wire_enum! {
    /// What a service context carries.
    ContextId(u32) {
        /// The transaction that the call belongs to.
        TRANSACTION = 0,
        /// The code sets that the client chose for this connection.
        CODE_SETS = 1,
        /// An offer to take calls in the other direction on this connection.
        BI_DIR_IIOP = 5,
        /// A reference to the sender's class repository, from Java ORBs.
        SENDING_CONTEXT_RUNTIME = 6,
        /// Messaging policies, such as JacORB's deadlines.
        INVOCATION_POLICIES = 7,
        /// Bytes with no meaning that move a GIOP 1.0 or 1.1 body to its alignment.
        PADDING = 0x4A41_4301,
    }
}

/// One service context.
pub type ServiceContext = Tagged<ContextId>;

/// The service contexts of a request or reply. The usual few need no allocation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ServiceContexts(SmallVec<[ServiceContext; 2]>);

impl ServiceContexts {
    /// The data of the first context with this id.
    pub fn get(&self, id: ContextId) -> Option<&Bytes> {
        self.iter().find(|context| context.tag == id).map(|context| &context.data)
    }

    /// Adds a context, in place of any with the same id.
    pub fn set(&mut self, id: ContextId, data: impl Into<Bytes>) {
        self.remove(id);
        self.0.push(Tagged { tag: id, data: data.into() });
    }

    /// Removes every context with this id.
    pub fn remove(&mut self, id: ContextId) {
        self.0.retain(|context| context.tag != id);
    }

    /// The contexts, in wire order.
    pub fn iter(&self) -> impl Iterator<Item = &ServiceContext> {
        self.0.iter()
    }

    /// Padding belongs to one encoding of a message, so it ends here and is made anew on writing.
    pub(crate) fn read(reader: &mut Reader<'_>, message: &Bytes) -> Result<Self, DecodeError> {
        let mut contexts = Self(Tagged::read_list(reader, |data| message.slice_ref(data))?);
        contexts.remove(ContextId::PADDING);
        Ok(contexts)
    }

    pub(crate) fn skip(reader: &mut Reader<'_>) -> Result<(), DecodeError> {
        ServiceContext::read_list::<Vec<_>>(reader, |_| Bytes::new()).map(drop)
    }

    /// Writes the list, and with `pad` a context that lengthens it by 4 modulo 8.
    pub(crate) fn write(&self, writer: &mut Writer, pad: bool) {
        if !pad {
            return Tagged::write_list(&self.0, writer);
        }
        let mut padded = self.clone();
        padded.0.push(Tagged { tag: ContextId::PADDING, data: Bytes::from_static(&[0; 4]) });
        padded.write(writer, false);
    }
}
