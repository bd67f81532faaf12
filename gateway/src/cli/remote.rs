//! The commands that talk to a running gateway: `stats`, `tail`, `advise` and `invalidate`.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use clap::{ArgGroup, Args};
use orbgate_giop::Address;
use orbgate_orb::Client;
use ureq::http::Response;
use ureq::{Agent, Body, RequestBuilder};

use crate::admin::{Invalidation, Row, Status};
use crate::config::read_token;
use crate::watch::{Filter, Line, Times, harmless_json, seconds};

/// No answer of a gateway, and no line of its tail, comes near this.
const MAX_ANSWER: u64 = 64 << 20;

#[derive(Args)]
struct Port {
    /// The gateway's admin port
    #[arg(long, value_name = "ADDR", env = "ORBGATE_ADMIN", default_value = "127.0.0.1:9810")]
    admin: Address,
    /// The file with its token, if it has one
    #[arg(long, value_name = "FILE", env = "ORBGATE_ADMIN_TOKEN_FILE")]
    admin_token_file: Option<PathBuf>,
}

impl Port {
    fn agent() -> Agent {
        let config =
            Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        // An invalidation may wait for as long as a call on an origin does.
        let config = config.timeout_recv_response(Some(Duration::from_secs(300)));
        config.timeout_connect(Some(Duration::from_secs(10))).build().into()
    }

    fn get<'a>(
        &self,
        path: &str,
        query: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Result<Body> {
        let request = Self::agent().get(format!("http://{}{path}", self.admin)).query_pairs(query);
        self.answer(self.authorized(request)?.call())
    }

    fn post(&self, path: &str, json: &str) -> Result<Body> {
        let request = Self::agent().post(format!("http://{}{path}", self.admin));
        self.answer(self.authorized(request)?.content_type("application/json").send(json))
    }

    fn authorized<B>(&self, request: RequestBuilder<B>) -> Result<RequestBuilder<B>> {
        let Some(file) = &self.admin_token_file else { return Ok(request) };
        let token = read_token(file).map_err(|cause| anyhow!(cause))?;
        Ok(request.header("Authorization", format!("Bearer {token}")))
    }

    fn answer(&self, response: Result<Response<Body>, ureq::Error>) -> Result<Body> {
        let help = "does it run with `admin` or --admin at this address?";
        let response = response
            .map_err(|cause| anyhow!("no gateway answers at {} ({cause}); {help}", self.admin))?;
        let (status, body) = (response.status(), response.into_body());
        match status.as_u16() {
            200 => Ok(body),
            401 if self.admin_token_file.is_none() => {
                bail!("{}; name its file with --admin-token-file", text(body)?)
            }
            _ => bail!("{} ({status})", text(body)?.trim()),
        }
    }
}

/// Whatever listens at the address must not steer the terminal.
fn text(mut body: Body) -> Result<String> {
    let text = body.with_config().limit(MAX_ANSWER).lossy_utf8(true).read_to_string()?;
    Ok(text.replace(|c: char| c.is_control() && c != '\n', "?"))
}

#[derive(Args)]
#[command(after_help = "Examples:
  orbgate stats
  orbgate stats --admin 192.0.2.1:9810 --admin-token-file admin.token --json")]
pub(super) struct Stats {
    #[command(flatten)]
    port: Port,
    /// Print all figures as JSON
    #[arg(long)]
    json: bool,
}

impl Stats {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let json = text(self.port.get("/status", [])?)?;
        let mut status: Status =
            serde_json::from_str(&json).context("this is no gateway's status")?;
        if self.json {
            return Ok(writeln!(out, "{json}")?);
        }
        status
            .operations
            .sort_by_key(|row| std::cmp::Reverse(row.hits.calls + row.forwarded.calls));
        status.total.origin = "all".to_owned();
        let heads = [
            "ORIGIN",
            "INTERFACE",
            "OPERATION",
            "CALLS",
            "HIT RATIO",
            "IN SHADOW",
            "VERIFIED",
            "WRONG",
            "HIT",
            "FORWARDED",
            "OUTCOMES",
        ];
        let rows = status.operations.iter().chain([&status.total]).map(cells);
        let rows = Vec::from_iter([heads.map(str::to_owned)].into_iter().chain(rows));
        let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
        let widths = Vec::from_iter((0..heads.len()).map(|column| width(column).unwrap_or(0)));
        for row in &rows {
            let cells =
                row.iter().zip(&widths).enumerate().map(|(column, (cell, width))| match column {
                    3..=9 => format!("{cell:>width$}"),
                    _ => format!("{cell:width$}"),
                });
            writeln!(out, "{}", Vec::from_iter(cells).join("  ").trim_end())?;
        }
        let (size, uptime) =
            (bytesize::ByteSize(status.bytes as u64), seconds(status.uptime_seconds));
        Ok(writeln!(
            out,
            "\nEntries: {}, in {size}. Counts and mean times are those of {uptime}, since the start.",
            status.entries
        )?)
    }
}

fn cells(row: &Row) -> [String; 11] {
    let unless_none = |whole: u64, text: String| if whole == 0 { "-".to_owned() } else { text };
    let percent = |part: u64, whole: u64| {
        unless_none(whole, format!("{:.1}%", part as f64 * 100.0 / whole as f64))
    };
    let mean =
        |times: &Times| unless_none(times.calls, seconds(times.seconds / times.calls as f64));
    let outcomes = row.outcomes.iter().map(|(outcome, count)| format!("{outcome} {count}"));
    [
        row.origin.clone(),
        row.interface.clone(),
        row.operation.clone(),
        (row.hits.calls + row.forwarded.calls).to_string(),
        percent(row.hits.calls, row.reads),
        percent(row.shadow_hits, row.shadow_reads),
        unless_none(row.verified, row.verified.to_string()),
        unless_none(row.verified + row.shadow_reads, row.wrong.to_string()),
        mean(&row.hits),
        mean(&row.forwarded),
        Vec::from_iter(outcomes.filter(|_| !row.operation.is_empty())).join(", "),
    ]
}

#[derive(Args)]
#[command(after_help = "Examples:
  orbgate tail --outcome 'bypass_*'
  orbgate tail --interface Bank::Account --operation deposit --arguments")]
pub(super) struct Tail {
    #[command(flatten)]
    port: Port,
    #[command(flatten)]
    filter: Filter,
    /// Print each call as a line of JSON
    #[arg(long)]
    json: bool,
}

impl Tail {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let mut lines = BufReader::new(self.port.get("/tail", self.filter.query())?.into_reader());
        tracing::info!("waiting for calls");
        loop {
            let mut json = String::new();
            let read = lines.by_ref().take(MAX_ANSWER).read_line(&mut json);
            read.ok().filter(|size| *size > 0).context("the gateway has closed the connection")?;
            let json = harmless_json(json.trim_end());
            match serde_json::from_str::<Line>(&json) {
                _ if json.is_empty() => {}
                _ if self.json => writeln!(out, "{json}")?,
                Ok(line) => writeln!(out, "{}", describe(line).replace(char::is_control, "?"))?,
                Err(_) => tracing::warn!("calls come faster than they are printed: {json}"),
            }
        }
    }
}

fn describe(line: Line) -> String {
    let Line { time, client, origin, interface, operation, object, outcome, .. } = line;
    let scope = if interface.is_empty() { "" } else { "::" };
    let exception = line.exception.map(|name| format!(" raised {name}")).unwrap_or_default();
    let arguments = line.arguments.map(|json| format!(" {json}")).unwrap_or_default();
    let took = seconds(line.seconds);
    format!(
        "{time} {client} {origin} {outcome:<11} {took:>7} {interface}{scope}{operation}{arguments}{exception} on {object}"
    )
}

#[derive(Args)]
#[command(after_help = "Examples:
  orbgate advise
  orbgate advise --shadow >> orbgate.toml && pkill -HUP orbgate")]
pub(super) struct Advise {
    #[command(flatten)]
    port: Port,
    /// Give the rules `shadow = true`, so that they are tried and serve nothing
    #[arg(long)]
    shadow: bool,
}

impl Advise {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let advice = text(self.port.get("/advice", self.shadow.then_some(("shadow", "true")))?)?;
        // The file that it is appended to may lack its last line end.
        Ok(write!(out, "\n{advice}")?)
    }
}

#[derive(Args)]
#[command(group(ArgGroup::new("subject").required(true)))]
#[command(after_help = "Examples:
  orbgate invalidate account.ior
  orbgate invalidate --interface Bank::Account
  orbgate invalidate --origin bank")]
pub(super) struct Invalidate {
    #[command(flatten)]
    port: Port,
    /// One object, by the server's reference or the gateway's
    #[arg(value_name = "REF", group = "subject")]
    reference: Option<String>,
    /// All objects of this interface
    #[arg(long, value_name = "NAME", group = "subject")]
    interface: Option<String>,
    /// All objects of this origin
    #[arg(long, value_name = "NAME", group = "subject")]
    origin: Option<String>,
}

impl Invalidate {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let subject = match (self.reference, self.interface) {
            (Some(reference), _) => {
                let found = super::runtime()?
                    .block_on(super::ior::resolve(&Client::default(), &reference))?;
                Invalidation::Object(found.to_string())
            }
            (None, Some(name)) => Invalidation::Interface(name),
            (None, None) => Invalidation::Origin(self.origin.unwrap_or_default()),
        };
        Ok(write!(
            out,
            "{}",
            text(self.port.post("/invalidate", &serde_json::to_string(&subject)?)?)?
        )?)
    }
}
