fn main() -> std::process::ExitCode {
    repoyard::main_in_role(repoyard::Role::Worker)
}
