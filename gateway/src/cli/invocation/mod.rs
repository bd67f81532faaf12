//! A call as it is written on the command line: `[--idl FILE] REF OPERATION [JSON...]`.

mod marshal;
mod spelled;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use orbgate_giop::{Body, ByteOrder, SystemException, Writer};
use orbgate_idl::{Direction, Interface, Operation, Plan, Specification, read_text};
use orbgate_orb::{Client, Identity, Limits, Object, TlsClient};

use super::idl::Preprocessor;
use crate::config::{Period, suggestion};
use marshal::Marshal;

/// How deep the values of a reply may nest.
const DEPTH: usize = 500;

#[derive(Args)]
pub(super) struct Invocation {
    /// An IDL file of the object
    #[arg(long, value_name = "FILE")]
    idl: Vec<PathBuf>,
    #[command(flatten)]
    preprocessor: Preprocessor,
    /// The deadline of one call
    #[arg(long, value_name = "TIME", default_value = "10s")]
    timeout: Period,
    /// Call over TLS, and trust the authorities in this PEM file
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The certificate to show, in PEM
    #[arg(long, value_name = "FILE", requires_all = ["ca", "key"])]
    cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// IOR:, corbaloc:, corbaname:, or a file that holds one
    #[arg(value_name = "REF")]
    reference: String,
    /// Such as balance, _get_owner or Bank::Account::balance
    operation: String,
    /// One value for each `in` and `inout` parameter. A string needs no quotes
    #[arg(value_name = "JSON", allow_negative_numbers = true)]
    arguments: Vec<String>,
}

/// A call that is ready to be made.
pub(super) struct Prepared {
    pub(super) reference: orbgate_giop::Ior,
    pub(super) operation: String,
    pub(super) arguments: Body,
    pub(super) oneway: bool,
    /// `None` with no IDL.
    pub(super) plan: Option<Plan>,
}

/// An exception, with its cause if the call has got no reply.
pub(super) fn explain(exception: &SystemException, object: &Object<'_>) -> String {
    object
        .last_failure()
        .map_or_else(|| exception.to_string(), |cause| format!("{exception}: {cause}"))
}

impl Invocation {
    pub(super) fn client(&self) -> Result<Client> {
        let client = Client::new(self.timeout.0, Limits::default());
        let [ca, cert, key] = [&self.ca, &self.cert, &self.key]
            .map(|file| file.as_deref().map(read_text).transpose());
        let (Some(ca), cert, key) = (ca?, cert?, key?) else { return Ok(client) };
        let identity = cert
            .as_ref()
            .zip(key.as_ref())
            .map(|(certificates, key)| Identity { certificates, key });
        Ok(client.with_tls(TlsClient::new(&ca, identity)?))
    }

    pub(super) async fn prepare(&self, client: &Client) -> Result<Prepared> {
        let mut loader = self.preprocessor.loader();
        self.idl.iter().try_for_each(|file| loader.file(file))?;
        let specification = Arc::new(loader.finish());
        let object = client.object(super::ior::resolve(client, &self.reference).await?);
        let reference = object.reference().clone();

        let built_in = specification.built_in_operations();
        let operation = match built_in.iter().find(|each| each.name == self.name()) {
            Some(operation) => operation,
            None if self.idl.is_empty() => {
                ensure!(self.arguments.is_empty(), "arguments need their types: add --idl FILE");
                let (operation, arguments) = (self.name().to_owned(), Body::empty());
                return Ok(Prepared { reference, operation, arguments, oneway: false, plan: None });
            }
            None => self.find(&specification, &object).await?,
        };
        let (types, instances) = (specification.types(), &Default::default());
        let marshal = Marshal { types, dialect: object.dialect(), instances };
        let arguments = self.marshal(operation, marshal)?;
        Ok(Prepared {
            reference,
            operation: operation.name.clone(),
            arguments,
            oneway: operation.oneway,
            plan: Some(Plan::new(specification.clone(), operation.clone(), DEPTH, false)),
        })
    }

    fn name(&self) -> &str {
        self.operation.rsplit("::").next().unwrap_or_default()
    }

    /// The operation of the interface that is named, or else of one that the object has.
    async fn find<'a>(
        &self,
        specification: &'a Specification,
        object: &Object<'_>,
    ) -> Result<&'a Arc<Operation>> {
        let all = specification.interfaces();
        let operation = |interface: &'a Interface| interface.operation(self.name());
        let lacks = |whose: &str, interfaces: &[Interface]| {
            let known = interfaces.iter().flat_map(|each| &each.operations);
            let help = suggestion(self.name(), known.map(|each| each.name.as_str()));
            format!("{whose} has no operation `{}`{help}", self.name())
        };
        if let Some((name, _)) = self.operation.rsplit_once("::") {
            let interface = specification.interface(name).with_context(|| {
                let help = suggestion(name, all.iter().map(|each| each.name.as_str()));
                format!("the IDL has no interface `{name}`{help}")
            })?;
            return operation(interface)
                .with_context(|| lacks(name, std::slice::from_ref(interface)));
        }
        if let Some(told) = specification.interface(&object.reference().type_id).and_then(operation)
        {
            return Ok(told);
        }
        ensure!(all.iter().any(|each| operation(each).is_some()), lacks("the IDL", all));
        for (interface, found) in all.iter().filter_map(|each| Some((each, operation(each)?))) {
            let id = Body::build(|w| w.string(&orbgate_giop::text::to_latin1(&interface.id)));
            let reply = object
                .invoke("_is_a", id)
                .await
                .map_err(|it| anyhow!("the object cannot be asked: {}", explain(&it, object)))?;
            if reply.body.reader().bool() == Ok(true) {
                return Ok(found);
            }
        }
        bail!("the object is of no interface that has an operation `{}`", self.name())
    }

    fn marshal(&self, operation: &Operation, marshal: Marshal<'_>) -> Result<Body> {
        let inputs = || operation.parameters.iter().filter(|each| each.direction != Direction::Out);
        let names: Vec<&str> = inputs().map(|each| each.name.as_str()).collect();
        ensure!(
            names.len() == self.arguments.len(),
            "{}({}) needs a value for each of its {} in parameters, and has got {}",
            operation.name,
            names.join(", "),
            names.len(),
            self.arguments.len()
        );
        let mut writer = Writer::new(ByteOrder::NATIVE);
        for (parameter, text) in inputs().zip(&self.arguments) {
            marshal
                .argument(parameter.ty, text, &mut writer)
                .with_context(|| format!("in `{}`", parameter.name))?;
        }
        if operation.has_context {
            writer.length(0);
        }
        Ok(writer.into_body())
    }
}
