fn main() -> std::process::ExitCode {
    wideband_cli::run()
}
