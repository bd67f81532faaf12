//! The commands of the `orbgate` program.

mod bench;
mod call;
mod demo;
mod idl;
mod invocation;
mod ior;
mod remote;
mod serve;
mod simulate;

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand, ValueEnum};
use tracing::level_filters::LevelFilter;

/// A caching gateway for CORBA.
#[derive(Parser)]
#[command(
    name = "orbgate",
    version,
    after_help = "Examples:
  orbgate demo
  orbgate serve --origin bank.ior --idl bank.idl --admin 127.0.0.1:9810 --ior-file gateway.ior
  orbgate advise"
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// What to log on standard error: error, warn, info, or debug for a line on each call
    #[arg(long, global = true, env = "ORBGATE_LOG", default_value = "info", value_name = "LEVEL")]
    log: LevelFilter,
    /// How to write the log
    #[arg(
        long,
        global = true,
        env = "ORBGATE_LOG_FORMAT",
        default_value = "text",
        value_name = "FORMAT"
    )]
    log_format: LogFormat,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
enum Command {
    /// Start a sample bank behind a slow link, and compare calls with and without a gateway
    Demo(demo::Demo),
    /// Run a gateway
    Serve(Box<serve::Serve>),
    /// Check a configuration and its IDL, and print what it would cache
    Check(serve::Check),
    /// Print rules for what a running gateway has seen, with the evidence
    Advise(remote::Advise),
    /// Print a table of a running gateway's calls
    Stats(remote::Stats),
    /// Print a line for each call of a running gateway
    Tail(remote::Tail),
    /// Drop the entries of an object, an interface or an origin, at all nodes of a mesh
    Invalidate(remote::Invalidate),
    /// Call any operation with JSON arguments, and print its reply as JSON
    Call(call::Call),
    /// Check IDL files, and list their interfaces or operations
    Idl(idl::Idl),
    /// Print what a reference holds
    Ior(ior::Ior),
    /// Put load on any object, and print its rate and latencies
    Bench(bench::Bench),
    /// Compare replacement policies on a trace or a built-in workload
    Simulate(simulate::Simulate),
    /// Print the completions for a shell
    #[command(after_help = "Examples:
  orbgate completions bash > /etc/bash_completion.d/orbgate
  orbgate completions fish > ~/.config/fish/completions/orbgate.fish")]
    Completions { shell: clap_complete::Shell },
}

/// Runs the `orbgate` program on this process's arguments.
pub fn run() -> ExitCode {
    let Arguments { command, log, log_format } = Arguments::parse();
    let logger = tracing_subscriber::fmt()
        .with_max_level(log)
        .with_target(false)
        .with_writer(io::stderr)
        .log_internal_errors(false);
    let _ = match log_format {
        LogFormat::Text => logger.try_init(),
        LogFormat::Json => logger.json().flatten_event(true).try_init(),
    };
    let out = &mut io::stdout();
    let result = match command {
        Command::Demo(demo) => demo.run(out),
        Command::Serve(serve) => serve.run(out),
        Command::Check(check) => check.run(out),
        Command::Advise(advise) => advise.run(out),
        Command::Stats(stats) => stats.run(out),
        Command::Tail(tail) => tail.run(out),
        Command::Invalidate(invalidate) => invalidate.run(out),
        Command::Call(call) => call.run(out),
        Command::Completions { shell } => complete(shell, out),
        Command::Idl(idl) => idl.run(out),
        Command::Ior(ior) => ior.run(out),
        Command::Bench(bench) => bench.run(out),
        Command::Simulate(simulate) => simulate.run(out),
    };
    match result {
        // The reader of the output, such as `head`, has seen enough.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_none_or(|it| it.kind() != ErrorKind::BrokenPipe) =>
        {
            match log_format {
                LogFormat::Text => eprintln!("error: {error:#}"),
                LogFormat::Json => tracing::error!("{error:#}"),
            }
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

/// The generator would panic if its reader went away.
fn complete(shell: clap_complete::Shell, out: &mut impl io::Write) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "orbgate", &mut script);
    Ok(out.write_all(&script)?)
}

fn runtime() -> io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

/// Ends at Ctrl-C or SIGTERM. The signals are caught from the call on, not from the first poll.
fn termination() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
