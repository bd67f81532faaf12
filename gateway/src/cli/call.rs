//! `orbgate call`.

use std::io::Write;

use anyhow::{Context, Result, bail};
use clap::Args;
use orbgate_giop::{Dialect, Reply, ReplyStatus, SystemException, text};
use orbgate_idl::{Direction, Part, Plan};
use serde_json::{Value, json};

use super::invocation::{Invocation, Prepared, explain};
use crate::watch::{harmless_json, printable};

/// A reply of the largest size may be all octets, each of which takes far more room as JSON.
const ROOM: usize = 4 << 30;

#[derive(Args)]
#[command(after_help = r#"Examples:
  orbgate call --idl bank.idl gateway.ior find alice
  orbgate call --idl bank.idl "$(orbgate call --idl bank.idl gateway.ior find alice)" balance
  orbgate call --idl plant.idl pump.ior configure '{"speed": 1450, "mode": "automatic"}'"#)]
pub(super) struct Call {
    #[command(flatten)]
    invocation: Invocation,
}

impl Call {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let (printed, exception) = super::runtime()?.block_on(self.call())?;
        writeln!(out, "{}", harmless_json(&printed.to_string()))?;
        exception.map_or(Ok(()), |name| bail!("the call has raised {name}"))
    }

    /// Also returns the name of its exception.
    async fn call(&self) -> Result<(Value, Option<String>)> {
        let client = self.invocation.client()?;
        let Prepared { reference, operation, arguments, oneway, plan } =
            self.invocation.prepare(&client).await?;
        let plan = plan.context("a reply needs its types: add --idl FILE")?;
        let object = client.object(reference);
        let result = match oneway {
            true => object.send(&operation, arguments).await.map(|()| None),
            false => object.invoke(&operation, arguments).await.map(Some),
        };
        match result {
            Ok(None) => Ok((Value::Null, None)),
            Ok(Some(reply)) => decode(&plan, &reply, object.dialect())
                .context("the call has been made, but its reply does not fit the IDL"),
            Err(exception) => {
                let SystemException { name, minor, completed } = &exception;
                let completed = format!("{completed:?}").to_lowercase();
                Ok((
                    json!({ "_exception": name, "minor": minor, "completed": completed }),
                    Some(explain(&exception, &object)),
                ))
            }
        }
    }
}

fn decode(plan: &Plan, reply: &Reply, dialect: Dialect) -> Result<(Value, Option<String>)> {
    if reply.status == ReplyStatus::USER_EXCEPTION {
        let id = reply.body.reader().string()?;
        let members = plan
            .to_json(Part::Exception, &reply.body, dialect, ROOM)
            .with_context(|| printable(id))?;
        let head = ("_exception".to_owned(), text::from_latin1(id).into());
        return Ok(([head].into_iter().chain(members).collect(), Some(printable(id))));
    }
    let mut values = plan.to_json(Part::Results, &reply.body, dialect, ROOM)?;
    match plan.operation().parameters.iter().all(|it| it.direction == Direction::In) {
        true => Ok((values.remove("_result").unwrap_or_default(), None)),
        false => Ok((values.into(), None)),
    }
}
