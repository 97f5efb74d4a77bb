//! The bare command: serve one disk, and its forks, until a signal says to stop.
//!
//! Start-up has a fixed order. Whatever can be refused is checked before a file is changed. The
//! sockets appear only when the data is loaded, so their presence means "ready". Everything that
//! needs a path comes before the sandbox, and every thread after it.

use std::ffi::{CString, OsStr};
use std::fs;
use std::io::{self, Write};
use std::os::fd::RawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use signal_hook::consts::SIGXFSZ;
use signal_hook::iterator::Signals;

use super::error::{Context, Error, Result};
use super::janitor::Janitor;
use super::serve_options::{Sandbox, ServeOptions};
use super::signals::stop_signals;
use super::units::format_size;
use super::{inherit, print_line, qemu, resources};
use crate::control::socket::{self, Access};
use crate::crash;
use crate::disk::{Disk, Opened, Pool};
use crate::server::registry::{Registry, Sockets, listen_for_control};
use crate::server::sandbox;
use crate::vhost::MAX_QUEUES;

/// The answer that the vhost-user conventions ask of a back end.
const CAPABILITIES: &str = r#"{"type": "block", "features": ["read-only"]}"#;

#[derive(clap::Args)]
#[group(id = "serve")]
pub struct Arguments {
    /// Make the vhost-user socket here, and the control socket at SOCKET.ctl
    #[arg(long, value_name = "SOCKET", help_heading = "Socket")]
    socket_path: Option<PathBuf>,
    /// Use this inherited listening socket; --socket-path then only names the disk
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(RawFd).range(0..),
          help_heading = "Socket")]
    fd: Option<RawFd>,
    /// Let this group connect to the vhost-user socket, for a QEMU that runs as another user
    #[arg(long, value_name = "GROUP", value_parser = parse_group, conflicts_with = "fd",
          help_heading = "Socket")]
    socket_group: Option<u32>,
    #[command(flatten)]
    options: ServeOptions,
    /// Print the vhost-user capabilities as JSON and exit
    #[arg(long, help_heading = "Process")]
    print_capabilities: bool,
}

/// Where the first disk will be served.
enum Place<'a> {
    Path(&'a Path),
    Inherited(UnixListener),
}

impl Arguments {
    pub fn run(&self) -> Result {
        if self.print_capabilities {
            return print_line(CAPABILITIES);
        }
        let place = self.place()?;
        start_logging(self.options.log_level);
        resources::raise_descriptor_limit();
        resources::return_large_blocks();
        // A file that outgrows `ulimit -f` must fail that write, not end the disk.
        signal_hook::flag::register(SIGXFSZ, Arc::default())?;
        let (opened, disk) = self.load()?;

        let mut signals = Signals::new(stop_signals())?;
        let janitor = Arc::new(Janitor::start().context("cannot start the janitor process")?);
        let registry = Registry::new(Arc::clone(&opened.pool), self.options.vhost(), {
            let janitor = Arc::clone(&janitor);
            move |path| janitor.remove(path)
        });
        let mut files = Vec::new();
        let result = self.start(&registry, &opened, disk, place, &mut files);
        if result.is_ok() {
            signals.forever().next();
        }
        registry.stop();
        if result.is_err() {
            for file in &files {
                janitor.remove(file);
            }
        }
        janitor.dismiss();
        result
    }

    fn place(&self) -> Result<Place<'_>> {
        match (inherit::listener(self.fd)?, &self.socket_path) {
            (Some(listener), _) => Ok(Place::Inherited(listener)),
            (None, Some(path)) => {
                socket::check_vacant(path).context(socket_parameter(path))?;
                Ok(Place::Path(path))
            }
            (None, None) => Err(Error::Usage(
                "the disk needs a socket: give --socket-path, as in --socket-path disk.sock".into(),
            )),
        }
    }

    /// Opens the memory, and fills it from the image unless a state file already has the data.
    fn load(&self) -> Result<(Opened, Arc<Disk>)> {
        let options = &self.options;
        let image = options.open_image()?;
        let pool_options = options.pool(image.as_ref())?;
        self.refuse_shared_files()?;
        let opened = Pool::open(&pool_options)?;
        let disk = opened.pool.main_disk(options.settings());
        if opened.fresh {
            if let Some(image) = image {
                image.load(|offset, data| disk.write_at(offset, data).context("--image"))?;
            }
            opened.pool.mark_ready();
        } else {
            tracing::info!("resuming with the data in the --state file");
        }
        if let Some(path) = &options.record {
            let blank = opened.fresh && options.image.is_none();
            let log = crash::LogWriter::create(path, disk.size(), blank)
                .context(format_args!("--record {}", path.display()))?;
            disk.record(Box::new(log));
        }
        Ok((opened, disk))
    }

    /// A slip of the shell's history must not overwrite the image with a log or a state.
    fn refuse_shared_files(&self) -> Result {
        let identity = |path: &Path| fs::metadata(path).map(|file| (file.dev(), file.ino())).ok();
        let is_same =
            |a: &Path, b: &Path| a == b || identity(a).is_some_and(|a| identity(b) == Some(a));
        let image = ("--image", &self.options.image);
        let state = ("--state", &self.options.state);
        let record = ("--record", &self.options.record);
        for pair in [(image, state), (image, record), (state, record)] {
            if let ((first, Some(a)), (second, Some(b))) = pair
                && is_same(a, b)
            {
                let message =
                    format!("{first} and {second} name the same file; each needs its own");
                return Err(Error::Usage(message));
            }
        }
        Ok(())
    }

    /// Adds each socket file that it makes to `files`, for the clean-up if a later step fails.
    fn start(
        &self,
        registry: &Arc<Registry>,
        opened: &Opened,
        disk: Arc<Disk>,
        place: Place,
        files: &mut Vec<PathBuf>,
    ) -> Result {
        // The forks come first, so that they are back when the first disk's socket appears.
        let forks = self.reopen_forks(registry, opened)?;
        files.extend(forks.iter().flat_map(|(_, sockets)| sockets.files()));
        let sockets = self.listen(place)?;
        files.extend(sockets.files());
        let (path, size) = (sockets.path.clone(), disk.size());
        if let Err(error) = inherit::notify_ready() {
            tracing::warn!("cannot tell the service manager that the disk is ready: {error}");
        }
        if self.options.sandbox == Sandbox::On {
            sandbox::enter().context("cannot enter the sandbox (--sandbox none goes without)")?;
        }
        opened.pool.start_background()?;
        registry.serve(disk, sockets, false)?;
        for (fork, sockets) in forks {
            registry.serve(fork, sockets, true)?;
        }
        self.announce(&path, size);
        Ok(())
    }

    fn access(&self) -> Access {
        Access {
            owner: None,
            group: self.socket_group,
        }
    }

    fn listen(&self, place: Place) -> Result<Sockets> {
        let vhost = match place {
            Place::Inherited(listener) => listener,
            Place::Path(path) => {
                return Sockets::listen(path, self.access()).context(socket_parameter(path));
            }
        };
        let address = vhost.local_addr()?;
        let mut sockets = Sockets {
            path: PathBuf::new(),
            vhost,
            inherited: true,
            control: None,
        };
        if let Some(path) = self.socket_path.as_deref().or(address.as_pathname()) {
            match listen_for_control(path, self.access()) {
                Ok(control) => sockets.control = Some(control),
                Err(error) if self.socket_path.is_some() => return Err(error.into()),
                Err(error) => tracing::warn!("serving without a control socket: {error}"),
            }
            sockets.path = socket::absolute(path).unwrap_or(path.to_owned());
        }
        Ok(sockets)
    }

    /// Gives each fork in the state file its sockets again.
    fn reopen_forks(
        &self,
        registry: &Registry,
        opened: &Opened,
    ) -> Result<Vec<(Arc<Disk>, Sockets)>> {
        let mut forks = Vec::new();
        for label in &opened.labels {
            let path = Path::new(OsStr::from_bytes(label));
            let fork = opened.pool.reopen_fork(label, self.options.settings())?;
            match Sockets::listen(path, self.access()) {
                Ok(sockets) => forks.push((fork, sockets)),
                // The guests of the other disks are waiting, so this must not stop the start.
                Err(error) => {
                    tracing::warn!(
                        "the fork at {path:?} is kept but not served until the next start: {error}"
                    );
                    registry.hold(fork, path.to_owned());
                }
            }
        }
        Ok(forks)
    }

    fn announce(&self, path: &Path, size: u64) {
        let size = format_size(size);
        if path.as_os_str().is_empty() {
            tracing::info!("serving {size} on the inherited socket");
            return;
        }
        let fits = |path: &&Path| path.as_os_str().len() <= socket::MAX_ADDRESS_LENGTH;
        let mut names = [Some(path), self.socket_path.as_deref()]
            .into_iter()
            .flatten();
        let name = names.find(fits).unwrap_or_else(|| {
            tracing::warn!(
                "QEMU takes socket paths of up to {} bytes: give it a relative path or a symlink",
                socket::MAX_ADDRESS_LENGTH
            );
            path
        });
        tracing::info!("serving {size} at {path:?}; QEMU attaches it with these options");
        let queues = Some(self.options.num_queues).filter(|&count| count < MAX_QUEUES);
        // The disk is served whether or not anybody reads this.
        let _ = io::stdout().write_all(&qemu::options(name, queues));
    }
}

fn socket_parameter(path: &Path) -> String {
    format!("--socket-path {}", path.display())
}

fn start_logging(level: tracing::Level) {
    tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(false)
        .with_ansi(false)
        .with_writer(io::stderr)
        .log_internal_errors(false)
        .init();
}

fn parse_group(text: &str) -> std::result::Result<u32, String> {
    let name = CString::new(text).map_err(|error| error.to_string())?;
    // SAFETY: `name` ends with a NUL. The entry is null or valid until the next such call, and
    // there is no other thread yet that could make one.
    let by_name = unsafe {
        libc::getgrnam(name.as_ptr())
            .as_ref()
            .map(|entry| entry.gr_gid)
    };
    by_name
        .or_else(|| text.parse().ok())
        .ok_or_else(|| "no such group; `id` lists yours".into())
}
