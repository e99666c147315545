"""The table of system calls' buffers covers the kernel's list, and each of its rows works."""

import json
import re
from collections import defaultdict
from typing import NamedTuple

import pytest
from support.markers import CASES
from support.paths import PROGRAMS, TESTS
from support.programs import run

from adidbg.arch.x86_64.syscalls import NAMES

TABLES = TESTS.parent / "runtime" / "arch"

NO_BUFFER = """
    close lseek sched_yield shmget dup dup2 pause alarm getpid socket shutdown listen fork vfork
    exit kill semget msgget flock fsync fdatasync ftruncate fchdir fchmod fchown umask getuid getgid
    setuid setgid geteuid getegid setpgid getppid getpgrp setsid setreuid setregid setresuid
    setresgid getpgid setfsuid setfsgid getsid personality getpriority setpriority
    sched_getscheduler sched_get_priority_max sched_get_priority_min mlockall munlockall vhangup
    sync iopl ioperm gettid readahead tkill io_destroy epoll_create restart_syscall fadvise64
    timer_getoverrun timer_delete exit_group tgkill ioprio_set ioprio_get inotify_init
    inotify_rm_watch unshare tee sync_file_range timerfd_create eventfd fallocate eventfd2
    epoll_create1 dup3 inotify_init1 fanotify_init syncfs setns userfaultfd membarrier pkey_alloc
    pkey_free fsmount pidfd_open close_range pidfd_getfd landlock_restrict_self memfd_secret
    process_mrelease rseq_slice_yield fchroot
"""
UNCHECKED = {
    "it works on whole pages, which correct programs round a block's ends out to": """
        mmap mprotect munmap brk mremap msync madvise shmat shmdt mlock munlock remap_file_pages
        mlock2 pkey_mprotect set_mempolicy_home_node map_shadow_stack mseal
    """,
    "it only stores an address, for when the thread ends": "set_tid_address set_robust_list",
    "a word may be freed before its waiter is woken": "futex_wake",
    "it reads a frame that the kernel put on the stack": "rt_sigreturn uretprobe uprobe",
    "today's kernels do not implement it on x86-64": """
        uselib _sysctl create_module get_kernel_syms query_module nfsservctl getpmsg putpmsg
        afs_syscall tuxcall security set_thread_area get_thread_area lookup_dcookie epoll_ctl_old
        epoll_wait_old vserver
    """,
}


class Trial(NamedTuple):
    call: str
    tried: str
    due: str
    found: set[str]  # the kinds that were reported for this call


@pytest.fixture(scope="module")
def trials(adidbg, build, tmp_path_factory):
    tables = [TABLES / "buffer_table.c", TABLES / "ioctl_table.c"]
    flags = ["-D_GNU_SOURCE", f"-I{CASES}", f"-I{TABLES}", "-Wall", "-Wextra", "-Werror"]
    program = build(PROGRAMS / "every_buffer.c", *tables, *flags)
    folder = tmp_path_factory.mktemp("every_buffer")
    options = ["--json", "report.json", "--log-file", "log", "--error-exitcode", "0"]
    result = adidbg("run", *options, "--num-callers", "0", program, cwd=folder)
    assert result.returncode == 0, result.stdout[-200:] + result.stderr

    found = defaultdict(set)
    for error in json.loads((folder / "report.json").read_text())["errors"]:
        functions = [frame["function"] for frame in error["stack"]]
        bits = "".join(str(int(name == "one")) for name in functions if name in ("zero", "one"))
        assert error["access"]["system_call"], error
        found[int(bits, 2), error["access"]["routine"]].add(error["kind"])
    made = []
    for trial, number, tried, due in map(str.split, result.stdout.splitlines()):
        call = NAMES[int(number)]
        made.append(Trial(call, tried, due, found.pop((int(trial), call), set())))
    assert not found
    return made


def test_the_names_are_the_kernels():
    macros = run(["gcc", "-E", "-dM", "-"], input="#include <asm/unistd_64.h>", check=True).stdout
    defined = {int(number): name for name, number in re.findall(r"__NR_(\w+) (\d+)", macros)}
    assert defined[0] == "read"
    assert defined.items() - NAMES.items() == set()


def test_every_call_has_a_row_or_a_reason(trials):
    listed = " ".join([NO_BUFFER, *UNCHECKED.values()]).split()
    assert sorted([*{trial.call for trial in trials}, *listed]) == sorted(NAMES.values())


def test_every_row_accuses_bad_buffers_and_no_others(trials):
    tried = {trial.tried for trial in trials}
    assert tried == {"good", "short", "freed", "huge", "negative", "other-request"}
    assert [trial for trial in trials if trial.found != {trial.due} - {"none"}] == []
