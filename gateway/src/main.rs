//! The `orbgate` program.

/// The system's allocator keeps what one thread frees from the others, which can double a full cache.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    orbgate::run()
}
