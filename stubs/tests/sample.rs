//! The generated code that the documentation uses.

#[test]
fn the_sample_is_what_the_generator_writes() {
    let fresh = orbgate_idl::Generator::default().file("sample/bank.idl").generate().unwrap();
    if std::env::var_os("UPDATE_SAMPLE").is_some() {
        std::fs::write("sample/bank.rs", &fresh).unwrap();
    }
    let kept = std::fs::read_to_string("sample/bank.rs").unwrap();
    assert!(kept == fresh, "sample/bank.rs is out of date; run this with UPDATE_SAMPLE=1");
}
