import ctypes
import fcntl
import os
import socket
import struct
import sys

import pytest

from tests.deploy.slurm import slurm, slurm_cluster  # noqa: F401

CLONE_NEWNET = 0x40000000
SIOCSIFFLAGS, IFF_UP = 0x8914, 1


@pytest.fixture
def loopback_only():
    """Moves this thread, and all that it starts, to a new network that has only loopback.

    So the files' commands can run as they are, with their fixed ports and open addresses.
    """
    if sys.platform != "linux":
        pytest.skip("network namespaces need Linux")
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as usual:
        if libc.unshare(CLONE_NEWNET):
            pytest.skip(f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}")
        try:
            with socket.socket() as control:
                fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
            yield
        finally:
            assert libc.setns(usual.fileno(), CLONE_NEWNET) == 0
