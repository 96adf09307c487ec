//! A child that is a copy of its parent, and the signals between them.

use std::io;
use std::mem::MaybeUninit;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

pub use rustix::process::Signal;
use rustix::process::{Pid, WaitOptions};

/// The parent takes these as events, and not by a handler.
const AWAITED: [libc::c_int; 4] = [libc::SIGCHLD, libc::SIGHUP, libc::SIGINT, libc::SIGTERM];

/// Which of the two processes this is.
pub enum Forked {
    /// The one that called.
    Parent(Child),
    /// The copy. It is killed if the calling thread of the parent ends.
    Child,
}

/// The copy, as its parent sees it.
pub struct Child(Pid);

/// What a parent has waited for.
pub enum Event {
    /// The child has ended.
    Ended(ExitStatus),
    /// The parent was told to stop.
    Signal(Signal),
    /// Neither.
    Nothing,
}

fn awaited() -> libc::sigset_t {
    let mut set = MaybeUninit::uninit();
    // SAFETY: `sigemptyset` initializes the set, and the signals are valid ones.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        for signal in AWAITED {
            libc::sigaddset(set.as_mut_ptr(), signal);
        }
        set.assume_init()
    }
}

fn mask(how: libc::c_int) {
    // SAFETY: the set is initialized, and the old one is not asked for.
    unsafe { libc::pthread_sigmask(how, &awaited(), std::ptr::null_mut()) };
}

/// Has the kernel kill this process when the thread that started it ends.
pub fn die_with_parent() -> io::Result<()> {
    Ok(rustix::process::set_parent_process_death_signal(Some(
        Signal::KILL,
    ))?)
}

/// Copies the process. That costs far less than starting the program again.
///
/// # Safety
///
/// No other thread may be running: the copy would find its locks held for ever.
pub unsafe fn fork() -> io::Result<Forked> {
    let parent = rustix::process::getpid();
    // SAFETY: it sets no handler. If the signal were ignored, the child's status would be lost.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
    // Before the fork, so that no signal falls between it and the first wait.
    mask(libc::SIG_BLOCK);
    // SAFETY: the caller promises that there is one thread.
    let id = unsafe { libc::fork() };
    if id < 0 {
        return Err(io::Error::last_os_error());
    }
    if let Some(id) = Pid::from_raw(id) {
        return Ok(Forked::Parent(Child(id)));
    }
    mask(libc::SIG_UNBLOCK);
    // The parent may have died before it could be asked for.
    if die_with_parent().is_err() || rustix::process::getppid() != Some(parent) {
        std::process::exit(1);
    }
    // If the machine runs out of memory, the parent should be the one left to tell. It is only a
    // wish.
    let _ = std::fs::write("/proc/self/oom_score_adj", "500");
    Ok(Forked::Child)
}

impl Child {
    /// Its process id.
    pub fn id(&self) -> u32 {
        self.0.as_raw_pid().unsigned_abs()
    }

    /// Sends it `signal`. It must not have been waited for, or its id could be another's.
    pub fn signal(&self, signal: Signal) {
        // It fails only if the child has ended, which the next wait tells.
        let _ = rustix::process::kill_process(self.0, signal);
    }

    /// Waits `patience` at most.
    pub fn wait(&self, patience: Duration) -> io::Result<Event> {
        let patience = libc::timespec {
            tv_sec: patience.as_secs() as _,
            tv_nsec: patience.subsec_nanos() as _,
        };
        // SAFETY: both arguments are initialized, and no details are asked for.
        let signal = unsafe { libc::sigtimedwait(&awaited(), std::ptr::null_mut(), &patience) };
        if let Some((_, status)) = rustix::process::waitpid(Some(self.0), WaitOptions::NOHANG)? {
            return Ok(Event::Ended(ExitStatus::from_raw(status.as_raw())));
        }
        let signal = Signal::from_named_raw(signal).filter(|signal| *signal != Signal::CHILD);
        Ok(signal.map_or(Event::Nothing, Event::Signal))
    }

    /// Ends the parent by the `signal` that has ended its child, as a shell expects.
    pub fn follow(self, signal: Signal) -> ! {
        mask(libc::SIG_UNBLOCK);
        let _ = rustix::process::kill_process(rustix::process::getpid(), signal);
        std::process::exit(128 + signal.as_raw())
    }
}
