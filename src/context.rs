//! What every command starts from: the runtime, the home, and the signals that end it.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use cluster::{Config, Doing, Error, Home, Owner, Result};
use node::LocalStores;
use serde::Serialize;
use tokio::runtime::{Handle, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::logging::Global;
use crate::output::{self, Exit};

/// How long work gets to wind down after a signal. Stopping at any point is safe.
const WIND_DOWN: Duration = Duration::from_secs(5);

/// The signal that has come, and the owner that it stops.
#[derive(Default)]
struct Shutdown {
    /// The exit code of a service that the signal ends.
    signal: OnceLock<Exit>,
    owner: Mutex<Option<Arc<Owner>>>,
}

impl Shutdown {
    fn owner(&self) -> MutexGuard<'_, Option<Arc<Owner>>> {
        self.owner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Only the first signal decides the exit code.
    fn begin(&self, exit: Exit) {
        self.signal.get_or_init(|| exit);
        if let Some(owner) = &*self.owner() {
            owner.stop();
        }
    }

    /// The first signal stops the work. A second one, or the end of the wind-down, ends the process.
    async fn on_signals(self: Arc<Self>, mut interrupt: Signal, mut terminate: Signal) {
        let exit = tokio::select! {
            _ = interrupt.recv() => Exit::Interrupted,
            _ = terminate.recv() => Exit::Done,
        };
        self.begin(exit);

        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = tokio::time::sleep(WIND_DOWN) => {}
        }
        std::process::exit(Exit::Interrupted as i32);
    }
}

/// A flag that is given beats the file.
pub fn overrule<T: Clone>(setting: &mut T, flag: &Option<T>) {
    if let Some(flag) = flag {
        *setting = flag.clone();
    }
}

pub struct Context {
    global: Global,
    runtime: Runtime,
    shutdown: Arc<Shutdown>,
}

impl Context {
    pub fn new(global: Global) -> Result<Context> {
        choose_kernels()?;
        raise_file_limit();
        keep_freed_buffers();
        wire::share_crypto();

        let runtime = tokio::runtime::Builder::new_multi_thread()
            .enable_all()
            .build()
            .doing(|| "start threads")?;
        let shutdown = listen_for_signals(&runtime)?;

        Ok(Context {
            global,
            runtime,
            shutdown,
        })
    }

    pub fn json(&self) -> bool {
        self.global.json
    }

    pub fn runtime(&self) -> &Handle {
        self.runtime.handle()
    }

    pub fn home(&self) -> Result<Home> {
        match &self.global.home {
            Some(dir) => Ok(Home::new(dir.clone())),
            None => Home::by_default(),
        }
    }

    /// Ties an owner to this process, so that a signal stops it.
    pub fn tie(&self, owner: Arc<Owner>) -> Arc<Owner> {
        *self.shutdown.owner() = Some(owner.clone());
        if self.signal().is_some() {
            owner.stop();
        }
        owner
    }

    /// Opens the home in some way, with its config as `adjust` leaves it.
    pub fn open(
        &self,
        how: fn(Home, Config, Handle) -> Result<Arc<Owner>>,
        adjust: impl FnOnce(&mut Config),
    ) -> Result<Arc<Owner>> {
        let home = self.home()?;

        let mut config = home.config()?;
        if let Some(url) = variable("HOLDFAST_CATALOG") {
            config.catalog = Some(url);
        }
        adjust(&mut config);

        // A store that hangs is called unavailable before its answer would be late.
        let stores = LocalStores {
            notes: home.dir().join("stores"),
            timeout: config.deadline * 5 / 6,
        };
        let owner = how(home, config, self.runtime().clone())?;
        owner.attach(Arc::new(stores));
        Ok(self.tie(owner))
    }

    pub fn owner(&self) -> Result<Arc<Owner>> {
        self.open(Owner::open, |_| {})
    }

    /// Once a signal has come: the exit code for a service that ends on it.
    pub fn signal(&self) -> Option<Exit> {
        self.shutdown.signal.get().copied()
    }

    /// Has a closed terminal end the work in good order. It is not the default, since `nohup` must work.
    pub fn stop_on_hang_up(&self) {
        let _inside = self.runtime.enter();
        let Ok(mut hang_up) = signal(SignalKind::hangup()) else {
            return;
        };

        let shutdown = self.shutdown.clone();
        self.runtime.spawn(async move {
            hang_up.recv().await;
            shutdown.begin(Exit::Interrupted);
        });
    }

    /// Calls `step` five times a second until a signal comes.
    pub fn until_signal(&self, mut step: impl FnMut() -> Result<()>) -> Result<Exit> {
        loop {
            step()?;
            if let Some(exit) = self.signal() {
                return Ok(exit);
            }
            std::thread::sleep(Duration::from_millis(200));
        }
    }

    /// Prints `value` as JSON, or else the lines of `text`.
    pub fn report(&self, value: &impl Serialize, text: impl FnOnce() -> Vec<String>) {
        if self.json() {
            output::document(value)
        } else {
            output::lines(text())
        }
    }

    /// Takes leave of the catalog and the nodes. Whatever failed after a signal was interrupted.
    pub fn finish(self, outcome: Result<Exit>) -> Result<Exit> {
        let owner = self.shutdown.owner().take();
        if let Some(owner) = owner {
            owner.leave();
        }

        let signalled = self.signal().is_some();
        // A thread may be stuck on a hung disk, and must not keep the process alive.
        self.runtime.shutdown_background();

        match outcome {
            Err(_) if signalled => Err(Error::interrupted()),
            outcome => outcome,
        }
    }
}

fn listen_for_signals(runtime: &Runtime) -> Result<Arc<Shutdown>> {
    let _inside = runtime.enter();
    let listen = |kind: SignalKind| signal(kind).doing(|| "listen for signals");
    let interrupt = listen(SignalKind::interrupt())?;
    let terminate = listen(SignalKind::terminate())?;

    // A file that outgrows its limit is then an error like a full disk, and no sudden death.
    let _ = listen(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()));

    let shutdown = Arc::<Shutdown>::default();
    runtime.spawn(shutdown.clone().on_signals(interrupt, terminate));
    Ok(shutdown)
}

/// A variable of the environment, unless it is empty.
fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn choose_kernels() -> Result<()> {
    let Some(name) = variable("HOLDFAST_KERNEL") else {
        return Ok(());
    };

    match por::Isa::named(&name) {
        Some(isa) if isa.force() => Ok(()),
        Some(_) => Err(
            Error::refused(format!("this processor cannot run the {name} kernels"))
                .hint("unset HOLDFAST_KERNEL"),
        ),
        None => Err(Error::usage(format!("HOLDFAST_KERNEL is {name:?}"))
            .hint("set it to gfni, avx2, neon or portable, or unset it")),
    }
}

/// glibc gives a freed parcel's memory back to the system, and faults it in again for the next. Once it has
/// seen a larger block freed, it keeps twice that much: see "dynamic mmap threshold" in mallopt(3).
fn keep_freed_buffers() {
    const BLOCK: usize = 8 << 20;
    drop(std::hint::black_box(Vec::<u8>::with_capacity(BLOCK)));
}

fn raise_file_limit() {
    use rustix::process::{Resource, getrlimit, setrlimit};

    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    let _ = setrlimit(Resource::Nofile, limit);
}
