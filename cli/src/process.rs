//! What the long-running commands share: the runtime, sockets, signals and output.

use std::io::Write;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::{Context, Result};
use penstock_server::{DEFAULT_IDLE_TIMEOUT, ResourceLimits};
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal;

const MAX_DEFAULT_WORKERS: NonZeroUsize = NonZeroUsize::new(8).unwrap();
/// A proxy stays within this much where no container limits it.
const DEFAULT_MEMORY: usize = 4_usize.saturating_mul(1 << 30);

/// How a proxy uses the machine and leaves it.
#[derive(clap::Args)]
pub struct Serving {
    /// Threads that serve requests [default: the number of cores, at most 8]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=512))]
    workers: Option<u16>,
    /// The memory to stay within, by refusing what would not fit [default: the container's limit,
    /// or else 4Gi]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory: Option<usize>,
    /// How long to wait for open requests and streams when told to stop
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = duration)]
    pub drain_timeout: Duration,
    /// How long to keep a caller's idle connection; set it above a load balancer's own [default:
    /// 2m]
    #[arg(long, value_name = "DURATION", value_parser = positive_duration)]
    idle_timeout: Option<Duration>,
}

impl Serving {
    pub fn idle_timeout(&self) -> Duration {
        self.idle_timeout.unwrap_or(DEFAULT_IDLE_TIMEOUT)
    }

    pub fn resource_limits(&self) -> ResourceLimits {
        let cores = std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
        let workers = self
            .workers
            .and_then(|workers| NonZeroUsize::new(workers.into()));
        let memory = self.memory.or_else(container_memory_limit);
        ResourceLimits {
            workers: workers.unwrap_or(cores.min(MAX_DEFAULT_WORKERS)),
            file_descriptors: raise_file_limit(),
            memory: memory.unwrap_or(DEFAULT_MEMORY),
        }
    }
}

/// Raises the limit on open files as far as it may go, and returns it.
fn raise_file_limit() -> usize {
    let limit = rlimit::increase_nofile_limit(u64::MAX).unwrap_or(u64::MAX);
    limit.try_into().unwrap_or(usize::MAX)
}

/// Without a limit, cgroup v2 says `max` and v1 gives a number near 2^63.
fn container_memory_limit() -> Option<usize> {
    let read = |file| {
        let text = std::fs::read_to_string(format!("/sys/fs/cgroup/{file}")).ok()?;
        text.trim().parse::<u64>().ok()
    };
    let bytes = read("memory.max").or_else(|| read("memory/memory.limit_in_bytes"))?;
    if bytes >= 1 << 60 {
        return None;
    }
    bytes.try_into().ok()
}

fn size(text: &str) -> Result<usize, &'static str> {
    let in_unit = |suffix, unit: usize| {
        let number: usize = text.strip_suffix(suffix)?.parse().ok()?;
        number.checked_mul(unit)
    };
    match in_unit("Mi", 1 << 20).or_else(|| in_unit("Gi", 1 << 30)) {
        Some(bytes @ 1..) => Ok(bytes),
        _ => Err("write a size such as 512Mi or 2Gi"),
    }
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    text.parse::<kube::core::Duration>()
        .map(Duration::from)
        .map_err(|_| "write a duration such as 30s or 10m")
}

fn positive_duration(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?)
        .filter(|duration| !duration.is_zero())
        .ok_or("must be above zero")
}

/// Runs a command with JSON logs on standard error.
pub fn serve(command: impl Future<Output = Result<()>>) -> Result<()> {
    serve_any(std::pin::pin!(command))
}

/// Not generic, or each command would bring its own copy of the logs and the runtime.
fn serve_any(command: std::pin::Pin<&mut dyn Future<Output = Result<()>>>) -> Result<()> {
    let _flush_at_exit = crate::logging::init();

    raise_file_limit();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let result = runtime.block_on(command);
    runtime.shutdown_background();
    result
}

/// `flag` is what chooses this address.
pub fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    listen()
        .with_context(|| format!("cannot listen on {address}; choose another address with {flag}"))
}

pub fn serve_in_background(listener: TcpListener, routes: axum::Router) {
    tokio::spawn(penstock_server::serve_routes(listener, routes));
}

/// Resolves on SIGTERM or Ctrl-C. A second one ends the process at once.
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    let mut interrupt = signal::unix::signal(signal::unix::SignalKind::interrupt())?;
    #[cfg(unix)]
    let mut terminate = signal::unix::signal(signal::unix::SignalKind::terminate())?;
    #[cfg(windows)]
    let mut interrupt = signal::windows::ctrl_c()?;
    #[cfg(windows)]
    let mut terminate = signal::windows::ctrl_close()?;
    Ok(async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        tokio::spawn(async move {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            std::process::exit(130);
        });
    })
}

/// Prints a line. A closed pipe is no reason to stop serving.
pub fn say(line: impl std::fmt::Display) {
    let _closed = writeln!(std::io::stdout(), "{}", printable(&line.to_string()));
}

/// Keeps text from a manifest from steering the terminal.
pub fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n', "\u{FFFD}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_needs_a_binary_unit_and_must_be_above_zero() {
        assert_eq!(size("512Mi"), Ok(512 << 20));
        assert_eq!(size("2Gi"), Ok(2 << 30));
        for text in [
            "",
            "512",
            "1G",
            "0Mi",
            "-1Gi",
            "1.5Gi",
            "99999999999999999999Gi",
        ] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn printed_text_keeps_its_lines_and_loses_its_escape_codes() {
        assert_eq!(printable("a\u{1b}[2J\nb"), "a\u{FFFD}[2J\nb");
    }
}
