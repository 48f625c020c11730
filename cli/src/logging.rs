//! The process's own log: JSON lines on standard error, filtered by `RUST_LOG`.

use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// The name of each of Penstock's crates starts with this.
const OWN_MODULES: &str = "penstock";
const MAX_QUEUED_LINES: usize = 4096;

/// Starts the log. Dropping the guard writes the lines that are still queued.
pub fn init() -> WorkerGuard {
    // A thread of its own, which drops lines rather than let a full pipe stall requests.
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(MAX_QUEUED_LINES)
        .finish(std::io::stderr());
    let (filter, ignored) = parse_filter(
        &std::env::var_os("RUST_LOG")
            .unwrap_or_default()
            .to_string_lossy(),
    );
    // The warnings below must show whatever the rest of the filter says.
    let filter = filter.with_target(module_path!(), LevelFilter::WARN);
    let logs = tracing_subscriber::fmt::layer()
        .json()
        .flatten_event(true)
        .with_target(false)
        .with_writer(writer);
    tracing_subscriber::registry()
        .with(logs)
        .with(filter)
        .init();

    for Ignored { directive, reason } in ignored {
        tracing::warn!(directive, reason, "a directive of RUST_LOG is ignored");
    }
    guard
}

/// One part of `RUST_LOG`.
enum Directive {
    /// `debug`
    Default(LevelFilter),
    /// `penstock_server=debug`, or `penstock_server` for all of its lines
    Module(String, LevelFilter),
    /// `hyper=off`, which is so already
    SilentLibrary,
}

struct Ignored {
    directive: String,
    reason: &'static str,
}

/// Reads a list such as `warn,penstock_server=debug`. Without any usable directive, the level is
/// `info`.
///
/// The filter never lets a library's line through. They log bodies, URLs and headers, which may
/// hold credentials.
fn parse_filter(list: &str) -> (Targets, Vec<Ignored>) {
    let mut default = None;
    let mut modules = Vec::new();
    let mut ignored = Vec::new();
    for directive in list
        .split(',')
        .map(str::trim)
        .filter(|directive| !directive.is_empty())
    {
        match parse_directive(directive) {
            Ok(Directive::Default(level)) => default = Some(level),
            Ok(Directive::Module(module, level)) => modules.push((module, level)),
            Ok(Directive::SilentLibrary) => {}
            Err(reason) => ignored.push(Ignored {
                directive: directive.to_owned(),
                reason,
            }),
        }
    }
    // By convention, a list that names only modules turns the others off.
    let default = default.unwrap_or(if modules.is_empty() {
        LevelFilter::INFO
    } else {
        LevelFilter::OFF
    });
    (
        Targets::new()
            .with_target(OWN_MODULES, default)
            .with_targets(modules),
        ignored,
    )
}

fn parse_directive(directive: &str) -> Result<Directive, &'static str> {
    if let Some(level) = parse_level(directive) {
        return Ok(Directive::Default(level));
    }
    let (module, level) = directive.split_once('=').unwrap_or((directive, "trace"));
    // A package's name has hyphens where its module's has underscores.
    let module = module.trim().replace('-', "_");
    if module.is_empty()
        || !module
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || c == '_' || c == ':')
    {
        return Err(
            "write LEVEL or MODULE=LEVEL; filters on spans, fields and text are not supported",
        );
    }
    let level = parse_level(level.trim())
        .ok_or("the level must be off, error, warn, info, debug or trace")?;
    if module.starts_with(OWN_MODULES) {
        Ok(Directive::Module(module, level))
    } else if level == LevelFilter::OFF {
        Ok(Directive::SilentLibrary)
    } else {
        Err(
            "it is neither a level nor a module such as penstock_server; libraries are never \
             logged, because their lines may hold credentials",
        )
    }
}

fn parse_level(text: &str) -> Option<LevelFilter> {
    // `LevelFilter` would read an empty text as `error`.
    if text.is_empty() {
        None
    } else {
        text.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use tracing::Level;

    use super::*;

    /// Returns the most detailed level that the list lets through for a module.
    fn level(list: &str, module: &str) -> Option<Level> {
        let (filter, _) = parse_filter(list);
        let levels = [
            Level::TRACE,
            Level::DEBUG,
            Level::INFO,
            Level::WARN,
            Level::ERROR,
        ];
        levels
            .into_iter()
            .find(|level| filter.would_enable(module, level))
    }

    #[test]
    fn the_most_specific_directive_sets_a_modules_level() {
        for (list, expected) in [
            ("", Some(Level::INFO)),
            ("DEBUG", Some(Level::DEBUG)),
            ("off", None),
            ("penstock_server=debug,warn", Some(Level::DEBUG)),
            ("penstock=error, trace", Some(Level::ERROR)),
            ("penstock-server", Some(Level::TRACE)),
            ("penstock_server::metrics=off,penstock_server=trace", None),
            ("warn,penstock_cache=debug", Some(Level::WARN)),
            ("penstock_cache=debug", None),
        ] {
            assert_eq!(level(list, "penstock_server::metrics"), expected, "{list}");
            assert!(parse_filter(list).1.is_empty(), "{list}");
        }
    }

    #[test]
    fn no_directive_lets_a_library_log() {
        for list in ["trace", "hyper=trace", "hyper", "=trace", "h=trace"] {
            assert_eq!(level(list, "hyper::proto"), None, "{list}");
        }
    }

    #[test]
    fn an_unusable_directive_is_reported_and_the_others_still_apply() {
        for directive in [
            "verbose",
            "hyper=debug",
            "penstock=loud",
            "penstock=",
            "penstock[span]=debug",
            "info/x",
        ] {
            let (_, ignored) = parse_filter(&format!("{directive},warn,h2=off"));
            assert_eq!(
                ignored
                    .iter()
                    .map(|entry| &*entry.directive)
                    .collect::<Vec<_>>(),
                [directive]
            );
            assert_eq!(
                level(&format!("{directive},warn"), "penstock_server"),
                Some(Level::WARN)
            );
            assert_eq!(level(directive, "penstock_server"), Some(Level::INFO));
        }
    }
}
