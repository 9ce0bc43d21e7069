//! The `nomengate` command.

fn main() -> std::process::ExitCode {
    nomengate::main()
}
