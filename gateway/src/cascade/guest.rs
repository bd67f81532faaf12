//! Running modules. docs/cascade.md gives the guest interface.
//!
//! Each call gets a new instance, and the state is copied in and out. So a trap leaves nothing
//! behind, and a call leads to the same state at every node.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use orbgate_giop::{
    Body, ByteOrder, CodeSets, Completion, Dialect, Reply, ReplyStatus, SystemException, Version,
};
use orbgate_idl::{Interface, Loader, Operation, Part, Plan, Specification};
use wasmi::{
    CompilationMode, EnforcedLimits, Engine, Linker, Module, Store, StoreLimits,
    StoreLimitsBuilder, TrapCode,
};

use super::messages::{Definition, Step};

/// How modules get and give values, in little-endian order.
pub(super) const CANONICAL: Dialect =
    Dialect { version: Version::V1_2, code_sets: Some(CodeSets::UNICODE) };
pub(super) const DEPTH: usize = 200;

const BUFFER: &str = "orbgate_1_buffer";
const CALL: &str = "orbgate_1_call";
const TABLE_SIZE: usize = 10_000;
/// The tokens that the IDL of one object may come to.
const IDL_TOKENS: usize = 100_000;

const TRAPPED: SystemException = SystemException::new("INTERNAL", 28, Completion::No);
const OUT_OF_FUEL: SystemException = SystemException::new("IMP_LIMIT", 29, Completion::No);
pub(super) const TOO_LARGE: SystemException = SystemException::new("IMP_LIMIT", 30, Completion::No);

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) fuel: u64,
    pub(super) memory: usize,
    /// For a definition and its state together, for the arguments of an update, and for a reply.
    pub(super) size: usize,
}

pub(super) struct Program {
    /// It has an engine of its own, since an engine never frees code.
    module: Module,
    pub(super) specification: Arc<Specification>,
    pub(super) interface: Interface,
    pub(super) plans: HashMap<String, Plan>,
}

impl Program {
    /// The error says what is wrong with the definition.
    pub(super) fn compile(definition: &Definition, limits: Limits) -> Result<Self, String> {
        let mut loader = Loader::without_files(IDL_TOKENS);
        loader.text("idl", &definition.idl).map_err(|mistake| mistake.to_string())?;
        let (specification, name) = (Arc::new(loader.finish()), &definition.interface);
        let interface = specification
            .interface(name)
            .ok_or(format!("the IDL has no interface `{name}`"))?
            .clone();
        let plan = |it: &Arc<Operation>| Plan::new(specification.clone(), it.clone(), DEPTH, false);
        let plans: HashMap<_, _> =
            interface.operations.iter().map(|it| (it.name.clone(), plan(it))).collect();
        if let Some(unknown) = definition.queries.iter().find(|query| !plans.contains_key(*query)) {
            let help = crate::config::suggestion(unknown, plans.keys().map(String::as_str));
            return Err(format!("`{name}` has no operation `{unknown}`{help}"));
        }

        let mut config = wasmi::Config::default();
        config.consume_fuel(true).compilation_mode(CompilationMode::Eager).wasm_multi_memory(false);
        config.enforced_limits(EnforcedLimits::strict()).ignore_custom_sections(true);
        let module = Module::new(&Engine::new(&config), &definition.module);
        let module =
            module.map_err(|error| format!("the code is no WebAssembly module: {error}"))?;
        if let Some(import) = module.imports().next() {
            return Err(format!(
                "the module imports `{}`, and can have nothing of its host",
                import.name()
            ));
        }
        let program = Self { module, specification, interface, plans };
        program
            .instantiate(limits)
            .map_err(|error| format!("the module cannot be used: {error}"))?;
        Ok(program)
    }

    /// Returns the reply, and the state if the module has set one.
    pub(super) fn run(
        &self,
        definition: &Definition,
        state: &[u8],
        step: &Step,
        limits: Limits,
    ) -> (Reply, Option<Bytes>) {
        let room = limits.size.saturating_sub(definition.size());
        let checked = self.call(state, step, limits).and_then(|(reply, after)| {
            let part = if reply.status == ReplyStatus::NO_EXCEPTION {
                Part::Results
            } else {
                Part::Exception
            };
            let plan = self
                .plans
                .get(&step.operation)
                .ok_or(wasmi::Error::new("the IDL lacks the operation"))?;
            let found = plan.inspect(part, &reply.body, CANONICAL);
            found.map_err(|cause| {
                wasmi::Error::new(format!("its reply does not fit its IDL: {cause}"))
            })?;
            Ok((reply, after))
        });
        let exception = match checked {
            Ok((reply, after))
                if reply.body.bytes().len() <= limits.size
                    && after.as_ref().is_none_or(|it| it.len() <= room) =>
            {
                return (reply, after);
            }
            Ok(_) => TOO_LARGE,
            Err(error) => {
                tracing::debug!(
                    interface = definition.interface,
                    operation = step.operation,
                    "a module has failed: {error}"
                );
                match error.as_trap_code() {
                    Some(TrapCode::OutOfFuel) => OUT_OF_FUEL,
                    Some(TrapCode::GrowthOperationLimited) => TOO_LARGE,
                    _ => TRAPPED,
                }
            }
        };
        (exception.into(), None)
    }

    fn call(
        &self,
        state: &[u8],
        step: &Step,
        limits: Limits,
    ) -> Result<(Reply, Option<Bytes>), wasmi::Error> {
        let Instance { mut store, memory, buffer, call } = self.instantiate(limits)?;
        let parts = [state, &step.arguments[..], step.operation.as_bytes()];
        let size = |part: &[u8]| part.len().next_multiple_of(8) as u32;
        let start = buffer.call(&mut store, parts.map(size).iter().sum())?;
        let places = [0, size(parts[0]), size(parts[0]) + size(parts[1])]
            .map(|offset| start.wrapping_add(offset));
        for (part, place) in parts.iter().zip(places) {
            memory.write(&mut store, place as usize, part)?;
        }
        let [(a, b), (c, d), (e, f)] = [0, 1, 2].map(|at| (places[at], parts[at].len() as u32));
        let result = call.call(&mut store, (e, f, c, d, a, b))?;

        let outside = || wasmi::Error::new("its result lies outside its memory");
        let bytes = |at: u32, length: u32| {
            memory
                .data(&store)
                .get(at as usize..)
                .and_then(|rest| rest.get(..length as usize))
                .ok_or_else(outside)
        };
        let words = bytes(result, 20)?.as_chunks().0;
        let [status, reply, reply_size, state, state_size] =
            std::array::from_fn(|at| u32::from_le_bytes(words[at]));
        if status > 1 {
            return Err(wasmi::Error::new("its result has an unknown status"));
        }
        let body = Body::new(Bytes::copy_from_slice(bytes(reply, reply_size)?), ByteOrder::Little);
        let after = (state != 0)
            .then(|| bytes(state, state_size).map(Bytes::copy_from_slice))
            .transpose()?;
        Ok((Reply::new(ReplyStatus(status), body), after))
    }

    fn instantiate(&self, limits: Limits) -> Result<Instance, wasmi::Error> {
        let bounds = StoreLimitsBuilder::new().memory_size(limits.memory).memories(1).tables(1);
        let bounds = bounds.table_elements(TABLE_SIZE).trap_on_grow_failure(true).build();
        let mut store = Store::new(self.module.engine(), bounds);
        store.limiter(|bounds| bounds);
        store.set_fuel(limits.fuel)?;
        let instance =
            Linker::new(self.module.engine()).instantiate_and_start(&mut store, &self.module)?;
        let lacks =
            |name: &str| wasmi::Error::new(format!("it exports no `{name}` of the right type"));
        Ok(Instance {
            memory: instance.get_memory(&store, "memory").ok_or_else(|| lacks("memory"))?,
            buffer: instance.get_typed_func(&store, BUFFER).map_err(|_| lacks(BUFFER))?,
            call: instance.get_typed_func(&store, CALL).map_err(|_| lacks(CALL))?,
            store,
        })
    }
}

struct Instance {
    store: Store<StoreLimits>,
    memory: wasmi::Memory,
    buffer: wasmi::TypedFunc<u32, u32>,
    call: wasmi::TypedFunc<(u32, u32, u32, u32, u32, u32), u32>,
}
