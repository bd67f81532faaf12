//! The `orbgate` program.

/// Once glibc's allocator has freed one large block, it keeps later ones for good. Resident memory
/// then steps up whenever more large messages overlap than ever before.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    orbgate::run()
}
