//! Files and TCP ports, by Landlock.

use std::fmt;
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use landlock::{
    ABI, Access, AccessFs, AccessNet, BitFlags, NetPort, PathBeneath, Ruleset, RulesetAttr,
    RulesetCreatedAttr, RulesetError, Scope, make_bitflags,
};
use rustix::fs::{CWD, FileType, Mode, OFlags, ResolveFlags};

use crate::Ports;
use crate::system_calls::{self, Sockets};

/// The newest that these rules were tested on. An older kernel enforces what it knows of them.
const TESTED: ABI = ABI::V7;
/// The first with TCP ports: Linux 6.7. All that files need came earlier.
const ABI_WITH_PORTS: i64 = 4;
/// The first that lets a file move to another folder: Linux 5.19. Nothing could be committed
/// before.
const ABI_WITH_MOVES: i64 = 2;

/// What may be done to a file, or to all that lies in a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    /// Reading the files whose names one knows.
    Open,
    /// Reading and listing.
    Read,
    /// That, and making, changing, moving and deleting plain files and folders.
    Write,
}

impl Right {
    fn accesses(self) -> BitFlags<AccessFs> {
        match self {
            Self::Open => AccessFs::ReadFile.into(),
            Self::Read => AccessFs::ReadFile | AccessFs::ReadDir,
            Self::Write => make_bitflags!(AccessFs::{
                ReadFile | ReadDir | WriteFile | Truncate | MakeReg | MakeDir | RemoveFile
                    | RemoveDir | Refer
            }),
        }
    }
}

/// What this kernel cannot confine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gap {
    /// It has no Landlock that is of use.
    FilesAndPorts,
    /// Its Landlock knows only files.
    Ports,
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::FilesAndPorts => "files or ports, as it lacks Landlock (Linux 5.19 or later)",
            Self::Ports => "TCP ports, as its Landlock is older than that of Linux 6.7",
        })
    }
}

/// What this kernel cannot confine, if anything.
pub fn kernel_gap() -> Option<Gap> {
    const VERSION: libc::c_uint = 1;
    // SAFETY: with this flag, the call reads no memory, and only gives a number.
    let version = unsafe { libc::syscall(libc::SYS_landlock_create_ruleset, 0, 0, VERSION) };
    match version {
        ABI_WITH_PORTS.. => None,
        ABI_WITH_MOVES.. => Some(Gap::Ports),
        _ => Some(Gap::FilesAndPorts),
    }
}

/// All that a process is to reach. By default, nothing.
#[derive(Default)]
pub struct Rules {
    paths: Vec<(OwnedFd, Right)>,
    /// Whom it may call.
    pub ports: Ports,
    /// Whether it may listen for TCP connections.
    pub may_listen: bool,
    /// Whether it may connect to Unix sockets. Landlock does not tell one from another.
    pub unix_sockets: bool,
}

impl Rules {
    /// Allows what is at `path` now, wherever its links lead. One that is not there is left out.
    pub fn allow(&mut self, path: impl AsRef<Path>, right: Right) {
        let flags = OFlags::PATH | OFlags::CLOEXEC;
        let opened = rustix::fs::open(path.as_ref(), flags, Mode::empty());
        self.paths.extend(opened.ok().map(|opened| (opened, right)));
    }

    /// Like [`Self::allow`], for a real path that somebody else can change. If a part of it has
    /// become a link since it was checked, it is left out.
    pub fn allow_real(&mut self, path: &Path, right: Right) {
        let flags = OFlags::PATH | OFlags::CLOEXEC;
        let no_links = ResolveFlags::NO_SYMLINKS;
        let opened = rustix::fs::openat2(CWD, path, flags, Mode::empty(), no_links);
        self.paths.extend(opened.ok().map(|opened| (opened, right)));
    }

    /// Confines the calling thread, and all that it starts, for good. A process must call it before
    /// it has another thread. What [`kernel_gap`] names stays open.
    pub fn confine(self) -> io::Result<()> {
        self.confine_files_and_ports()?;
        system_calls::confine(&Sockets {
            may_connect: self.ports != Ports::default(),
            may_listen: self.may_listen,
            unix_sockets: self.unix_sockets,
        })?;
        // A rule holds for an inode, and /proc makes a new one for a file that nobody has open.
        std::mem::forget(self.paths);
        Ok(())
    }

    /// The part of [`Self::confine`] that Landlock keeps.
    pub fn confine_files_and_ports(&self) -> io::Result<()> {
        if kernel_gap() == Some(Gap::FilesAndPorts) {
            return Ok(());
        }
        self.restrict().map_err(io::Error::other)
    }

    fn restrict(&self) -> Result<(), RulesetError> {
        let mut ruleset = Ruleset::default()
            .handle_access(AccessFs::from_all(TESTED))?
            .scope(Scope::from_all(TESTED))?;
        if !self.may_listen {
            ruleset = ruleset.handle_access(AccessNet::BindTcp)?;
        }
        if self.ports != Ports::Any {
            ruleset = ruleset.handle_access(AccessNet::ConnectTcp)?;
        }
        let mut ruleset = ruleset.create()?;
        for (opened, right) in &self.paths {
            let mut accesses = right.accesses();
            if !is_folder(opened) {
                accesses &= AccessFs::from_file(TESTED);
            }
            ruleset = ruleset.add_rule(PathBeneath::new(opened, accesses))?;
        }
        if let Ports::Only(ports) = &self.ports {
            for port in ports {
                ruleset = ruleset.add_rule(NetPort::new(*port, AccessNet::ConnectTcp))?;
            }
            // Some clients bind to a free port before they connect.
            if !self.may_listen && !ports.is_empty() {
                ruleset = ruleset.add_rule(NetPort::new(0, AccessNet::BindTcp))?;
            }
        }
        ruleset.restrict_self().map(drop)
    }
}

fn is_folder(opened: &OwnedFd) -> bool {
    let found = rustix::fs::fstat(opened);
    found.is_ok_and(|found| FileType::from_raw_mode(found.st_mode) == FileType::Directory)
}
