//! Generates the servant trait of the caching service.

fn main() {
    orbgate_idl::Generator::default().file("src/cascade/caching.idl").build("service.rs");
}
