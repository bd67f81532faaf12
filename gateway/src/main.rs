//! The `orbgate` program.

fn main() -> std::process::ExitCode {
    orbgate::run()
}
