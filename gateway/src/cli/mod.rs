//! The commands of the `orbgate` program.

mod bench;
mod demo;
mod idl;
mod invocation;
mod ior;
mod serve;
mod simulate;

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

/// A caching gateway for CORBA.
#[derive(Parser)]
#[command(name = "orbgate", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// What to log on standard error: error, warn, info, or debug for a line on each call
    #[arg(long, global = true, env = "ORBGATE_LOG", default_value = "info", value_name = "LEVEL")]
    log: LevelFilter,
}

#[derive(Subcommand)]
enum Command {
    /// Start a sample bank behind a slow link, and compare calls with and without a gateway
    Demo(demo::Demo),
    /// Run a gateway
    Serve(Box<serve::Serve>),
    /// Check a configuration and its IDL, and print what it would cache
    Check(serve::Check),
    /// Check IDL files, and list their interfaces or operations
    Idl(idl::Idl),
    /// Print what a reference holds
    Ior(ior::Ior),
    /// Put load on any object, and print its rate and latencies
    Bench(bench::Bench),
    /// Compare replacement policies on a trace or a built-in workload
    Simulate(simulate::Simulate),
}

/// Runs the `orbgate` program on this process's arguments.
pub fn run() -> ExitCode {
    let Arguments { command, log } = Arguments::parse();
    let _ = tracing_subscriber::fmt()
        .with_max_level(log)
        .with_target(false)
        .with_writer(io::stderr)
        .log_internal_errors(false)
        .try_init();
    let out = &mut io::stdout();
    let result = match command {
        Command::Demo(demo) => demo.run(out),
        Command::Serve(serve) => serve.run(out),
        Command::Check(check) => check.run(out),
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
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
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
