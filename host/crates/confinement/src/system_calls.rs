//! The system calls that would get around Landlock, by seccomp.
//!
//! It lists what is refused, not what is allowed: database drivers are native code whose needs we
//! do not know.

use std::collections::BTreeMap;
use std::io;

use libc::{c_int, c_long};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule, TargetArch,
};

/// The sockets that a process may make.
pub(crate) struct Sockets {
    pub(crate) may_connect: bool,
    pub(crate) may_listen: bool,
    pub(crate) unix_sockets: bool,
}

/// For each call, the cases in which it is refused; in all, if none is listed.
type Refused = BTreeMap<c_long, Vec<SeccompRule>>;

/// It has this number on every architecture, and `libc` names it on only some.
const FCHMODAT2: c_long = 452;

const PROGRAMS: &[c_long] = &[libc::SYS_execve, libc::SYS_execveat];
const OTHER_PROCESSES: &[c_long] = &[
    libc::SYS_kill,
    libc::SYS_pidfd_getfd,
    libc::SYS_pidfd_send_signal,
    libc::SYS_process_vm_readv,
    libc::SYS_process_vm_writev,
    libc::SYS_ptrace,
    libc::SYS_shmat,
];
/// Landlock does not cover a file's mode, owner or attributes, so these would reach any path.
const METADATA: &[c_long] = &[
    FCHMODAT2,
    libc::SYS_fchmodat,
    libc::SYS_fchownat,
    libc::SYS_lremovexattr,
    libc::SYS_lsetxattr,
    libc::SYS_removexattr,
    libc::SYS_setxattr,
];
/// Older forms of the above, which newer architectures lack.
const LEGACY: &[c_long] = cfg_select! {
    target_arch = "x86_64" => &[
        libc::SYS_chmod,
        libc::SYS_chown,
        libc::SYS_fork,
        libc::SYS_lchown,
        libc::SYS_vfork,
    ],
    _ => &[],
};
/// Mostly for root, or for a new namespace. `io_uring` makes calls that no filter sees.
const MACHINE: &[c_long] = &[
    libc::SYS_add_key,
    libc::SYS_bpf,
    libc::SYS_chroot,
    libc::SYS_clock_settime,
    libc::SYS_delete_module,
    libc::SYS_finit_module,
    libc::SYS_init_module,
    libc::SYS_io_uring_setup,
    libc::SYS_kexec_load,
    libc::SYS_keyctl,
    libc::SYS_mount,
    libc::SYS_open_by_handle_at,
    libc::SYS_perf_event_open,
    libc::SYS_reboot,
    libc::SYS_setns,
    libc::SYS_settimeofday,
    libc::SYS_unshare,
    libc::SYS_userfaultfd,
];

fn argument(place: u8, test: SeccompCmpOp, value: c_int) -> Result<SeccompCondition, BackendError> {
    SeccompCondition::new(
        place,
        SeccompCmpArgLen::Dword,
        test,
        value.unsigned_abs().into(),
    )
}

fn if_equal(place: u8, value: c_int) -> Result<SeccompRule, BackendError> {
    SeccompRule::new(vec![argument(place, SeccompCmpOp::Eq, value)?])
}

fn unless_among(place: u8, values: &[c_int]) -> Result<SeccompRule, BackendError> {
    let others = values
        .iter()
        .map(|value| argument(place, SeccompCmpOp::Ne, *value));
    SeccompRule::new(others.collect::<Result<_, _>>()?)
}

/// A rule for when the `flag` of an argument is set, or else for when it is not.
fn if_flag(place: u8, flag: c_int, is_set: bool) -> Result<SeccompRule, BackendError> {
    let test = SeccompCmpOp::MaskedEq(flag.unsigned_abs().into());
    SeccompRule::new(vec![argument(place, test, if is_set { flag } else { 0 })?])
}

fn refuse_sockets(refused: &mut Refused, rules: &Sockets) -> Result<(), BackendError> {
    let mut families = Vec::new();
    if rules.may_connect || rules.may_listen {
        families.extend([libc::AF_INET, libc::AF_INET6]);
    }
    if rules.unix_sockets {
        families.push(libc::AF_UNIX);
    }
    let mut cases = Vec::new();
    if !families.is_empty() {
        cases.push(unless_among(0, &families)?);
        // Landlock knows only plain TCP, so Multipath TCP would reach any port. UDP is for DNS.
        cases.push(unless_among(2, &[0, libc::IPPROTO_TCP, libc::IPPROTO_UDP])?);
        let kind = SeccompCmpOp::MaskedEq(0xf);
        cases.push(SeccompRule::new(vec![argument(1, kind, libc::SOCK_RAW)?])?);
    }
    refused.insert(libc::SYS_socket, cases);
    // A pair of datagram sockets can send to any path.
    refused.insert(
        libc::SYS_socketpair,
        vec![if_flag(1, libc::SOCK_STREAM, false)?],
    );
    // TCP Fast Open connects without `connect`.
    for (call, place) in [
        (libc::SYS_sendto, 3),
        (libc::SYS_sendmsg, 2),
        (libc::SYS_sendmmsg, 3),
    ] {
        refused.insert(call, vec![if_flag(place, libc::MSG_FASTOPEN, true)?]);
    }
    // Without `bind`, it would listen on a free port.
    if !rules.may_listen {
        refused.insert(libc::SYS_listen, Vec::new());
    }
    Ok(())
}

fn refused(rules: &Sockets) -> Result<Refused, BackendError> {
    let calls = [PROGRAMS, OTHER_PROCESSES, METADATA, LEGACY, MACHINE].concat();
    let mut refused: Refused = calls.into_iter().map(|call| (call, Vec::new())).collect();
    // A thread, but no process, which its parent's meter would not see.
    refused.insert(
        libc::SYS_clone,
        vec![if_flag(0, libc::CLONE_THREAD, false)?],
    );
    // It must neither outlive its parent nor hide its counts from it.
    let settings = vec![
        if_equal(0, libc::PR_SET_PDEATHSIG)?,
        if_equal(0, libc::PR_SET_DUMPABLE)?,
    ];
    refused.insert(libc::SYS_prctl, settings);
    // Typing into the operator's terminal.
    refused.insert(libc::SYS_ioctl, vec![if_equal(1, libc::TIOCSTI as c_int)?]);
    refuse_sockets(&mut refused, rules)?;
    Ok(refused)
}

fn program(refused: Refused, error: c_int) -> Result<BpfProgram, BackendError> {
    let architecture = TargetArch::try_from(std::env::consts::ARCH)?;
    let refusal = SeccompAction::Errno(error.unsigned_abs());
    SeccompFilter::new(refused, SeccompAction::Allow, refusal, architecture)?.try_into()
}

pub(crate) fn confine(rules: &Sockets) -> io::Result<()> {
    // A filter cannot see the flags of `clone3`. Where that is missing, the C library uses `clone`.
    let missing = program([(libc::SYS_clone3, Vec::new())].into(), libc::ENOSYS);
    let forbidden = refused(rules).and_then(|refused| program(refused, libc::EPERM));
    for filter in [missing, forbidden] {
        seccompiler::apply_filter(&filter.map_err(io::Error::other)?).map_err(io::Error::other)?;
    }
    Ok(())
}
