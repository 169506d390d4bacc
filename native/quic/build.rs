fn main() {
    match std::env::var("CARGO_CFG_TARGET_OS").as_deref() {
        // Node supplies the N-API symbols when it loads the addon.
        Ok("macos") => println!("cargo:rustc-cdylib-link-arg=-Wl,-undefined,dynamic_lookup"),
        Ok("windows") => {}
        // Node unloads an addon with the last worker that used it, while our threads still run its code.
        _ => println!("cargo:rustc-cdylib-link-arg=-Wl,-z,nodelete"),
    }
}
