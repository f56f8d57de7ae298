"""With this folder on PYTHONPATH, Python on Linux lacks what it lacks on Windows.

As there, a file that is open or mapped cannot be removed or replaced, and a directory cannot be opened.
"""

# ruff: noqa: F401, PTH112, PTH115, PTH208
# These have other code for Windows, so they are imported while Linux is still whole.
import importlib.util
import mmap
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from fnmatch import fnmatchcase

if importlib.util.find_spec("psutil"):
    import psutil

MODULES = "fcntl grp pty pwd resource syslog termios tty"
ATTRIBUTES = {
    os: """fork* register_at_fork sched_* SCHED_* pread* pwrite* posix_* sysconf* statvfs fstatvfs get*uid
        get*gid getloadavg killpg setsid nice memfd_create MFD_* fdatasync fchmod *chown lockf mkfifo
        sendfile wait wait3 wait4 waitid WNOHANG O_CLOEXEC O_DIRECTORY O_NOFOLLOW O_NONBLOCK O_TMPFILE""",
    signal: "SIGKILL SIGHUP SIGCONT SIGSTOP SIGPIPE SIGALRM SIGCHLD SIGBUS *itimer ITIMER_* alarm pthread_*",
    socket: "AF_UNIX SCM_* send_fds recv_fds TCP_USER_TIMEOUT",
    select: "poll epoll",
    mmap: "MAP_* PROT_* MADV_*",
}

sys.modules.update(dict.fromkeys(MODULES.split()))
for module, patterns in ATTRIBUTES.items():
    for name in dir(module):
        if any(fnmatchcase(name, pattern) for pattern in patterns.split()):
            delattr(module, name)
os.__all__ = [name for name in os.__all__ if hasattr(os, name)]
subprocess.Popen.kill = subprocess.Popen.terminate
shutil._use_fd_functions = shutil._USE_CP_SENDFILE = False
shutil._rmtree_impl = shutil._rmtree_unsafe


def _is_open(path):
    """Python keeps a descriptor for each mapped file, too."""
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            if os.readlink(f"/proc/self/fd/{descriptor}") == os.path.realpath(path):
                return True
    return False


def _as_on_windows(event, arguments):
    paths = arguments[: {"os.remove": 1, "os.rename": 2}.get(event, 0)]
    if any(map(_is_open, paths)):
        raise PermissionError(13, "The file is being used by another process", paths[0])
    if event == "open" and not isinstance(arguments[0], int) and os.path.isdir(arguments[0]):
        raise PermissionError(13, "Permission denied", arguments[0])


sys.addaudithook(_as_on_windows)
