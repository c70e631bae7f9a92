//! A managed proxy's life: the version, the configuration, the listener, and the exit.

use std::cell::OnceCell;
use std::fs::DirBuilder;
use std::io;
use std::path::Path;
use std::time::Duration;

use log::Level;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::config::{Config, ConfigError, Inputs, LogConfig, Role};
use super::control::{self, Control, Side};
use super::version::{self, Version};
use super::{NAME, client, log_sink, server, shutdown};
use crate::{logging, net};

/// The exit codes of PT 2, which are those of `sysexits.h`. PT 1 specifies none.
const CLEAN: u8 = 0;
const USAGE: u8 = 64;
const UNAVAILABLE: u8 = 69;
const OS_ERROR: u8 = 71;
const NO_VERSION: u8 = 78;

/// tor does not drain the pipe of a child that has exited, so a fatal line needs time to be read.
const LINGER: Duration = Duration::from_secs(1);
/// tor relaunches at once a transport that exits. This spaces the attempts.
const RELAUNCH_PAUSE: Duration = Duration::from_secs(5);
/// A reload that finds a transport done, alive and without a listener kills it and never starts it
/// again. So under tor the pause comes before the last line, and the exit just after it.
const LINGER_AFTER_DONE: Duration = Duration::from_millis(100);

/// A start-up that failed, and has said why.
struct Failure {
    code: u8,
    /// Set if the list of methods has yet to be ended.
    unfinished: Option<(Control, Side)>,
}

impl Failure {
    fn new(code: u8) -> Self {
        let unfinished = None;
        Self { code, unfinished }
    }
}

/// Returns the exit code.
pub(super) fn launch(inputs: &Inputs) -> u8 {
    let agreed = version::negotiate(inputs.offer().as_deref());
    let listener = OnceCell::new();
    let stop_accepting = || listener.get().into_iter().for_each(JoinHandle::abort);
    let prepared = net::runtime().and_then(|runtime| {
        let _context = runtime.enter();
        let stop = shutdown::watch(inputs.exit_on_stdin_close(), stop_accepting)?;
        Ok((runtime, stop))
    });
    let agreed = agreed.map(|(token, version)| (Control::open(token, version), version));
    if agreed.is_none() {
        control::version_error();
    }
    let (runtime, stop) = match prepared {
        Ok(prepared) => prepared,
        Err(error) => {
            // ptadapter waits for ever for a child that exits without a fatal line.
            if let Some((control, _)) = agreed {
                control.env_error(&format!("cannot start threads: {error}"));
            }
            std::thread::sleep(LINGER);
            return OS_ERROR;
        }
    };
    let code = runtime.block_on(async {
        let mut stop = std::pin::pin!(stop);
        let started = match agreed {
            Some((control, version)) => start(inputs, control, version).await,
            None => Err(Failure::new(NO_VERSION)),
        };
        match started {
            Ok(task) => {
                let _ = listener.set(task);
                stop.await;
                CLEAN
            }
            Err(Failure {
                code,
                unfinished: None,
            }) => {
                let _ = timeout(LINGER, stop).await;
                code
            }
            Err(Failure {
                code,
                unfinished: Some((control, side)),
            }) => {
                let stopped = timeout(RELAUNCH_PAUSE, &mut stop).await.is_ok();
                control.done(side);
                if !stopped {
                    let _ = timeout(LINGER_AFTER_DONE, stop).await;
                }
                code
            }
        }
    });
    net::save_totals();
    logging::flush();
    // Waits for nothing, not even for a name lookup that is under way.
    runtime.shutdown_background();
    code
}

/// Returns the task that accepts connections.
async fn start(
    inputs: &Inputs,
    mut control: Control,
    version: Version,
) -> Result<JoinHandle<()>, Failure> {
    let read = LogConfig::read(inputs, version).and_then(|log_config| {
        control.level = log_config.parent;
        Ok((log_config, Config::read(inputs, version)?))
    });
    let (log_config, config) = read.map_err(|error| match error {
        ConfigError::Env(text) => {
            control.env_error(&text);
            Failure::new(USAGE)
        }
        ConfigError::Proxy(error) => {
            control.proxy_error(&error.to_string());
            Failure::new(UNAVAILABLE)
        }
    })?;
    if config.proxied {
        control.proxy_done();
    }
    // A client keeps no state, and a bridge or a log file reports its own failure.
    let _ = create_private(&config.state);
    log_sink::install(control, &log_config, &config.state);
    net::raise_descriptor_limit();

    let side = match config.role {
        Role::Client(_) => Side::Client,
        Role::Server(_) => Side::Server,
    };
    let listening = if config.requested() {
        let started = match &config.role {
            Role::Client(client) => client::start(&config, client, control).await,
            Role::Server(server) => server::start(&config, server, control).await,
        };
        started
            .inspect_err(|error| control.method_error(side, &error.to_string()))
            .ok()
    } else {
        let asked = config.transports.join(", ");
        let text = format!("asked for {asked}, but the only transport here is named {NAME}");
        control.log(Level::Warn, &text);
        control::tell_operator(&format!("{NAME}: {text}"));
        None
    };
    // ptadapter ignores a server's method error and notices only an exit. tor is known by the name
    // of its directory.
    if listening.is_none() && config.state.ends_with("pt_state") {
        return Err(Failure {
            code: UNAVAILABLE,
            unfinished: Some((control, side)),
        });
    }
    control.done(side);
    listening.ok_or(Failure::new(UNAVAILABLE))
}

fn create_private(directory: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(directory)
}
