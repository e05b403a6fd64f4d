fn main() -> std::process::ExitCode {
    repoyard::main()
}
