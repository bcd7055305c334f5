//! The `plesio` command.

fn main() -> std::process::ExitCode {
    plesio::main()
}
