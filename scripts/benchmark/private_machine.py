"""Runs a group where it can have a host name, default sockets and a network of its own."""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .shell import run

HOST = "registry.test"
"""This name leads to the loopback address. SOCI speaks TLS only to a registry that is not called localhost."""

CLONE_NEWNS, CLONE_NEWNET = 0x20000, 0x40000000


def on_private_machine(work: Callable[[], None]) -> None:
    """A thread takes the namespaces, so that they apply to all that it starts and to nothing else."""

    def enter_and_work() -> None:
        if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNS | CLONE_NEWNET) != 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        Path("hosts").write_text(f"127.0.0.1 localhost {HOST}\n")
        run("mount --make-rprivate /; mount --make-rshared /; busybox ip link set lo up; mount --bind hosts /etc/hosts")
        run("mount -t tmpfs tmpfs /run; mount -t tmpfs tmpfs /var/lib")
        work()

    with ThreadPoolExecutor(1) as thread:
        thread.submit(enter_and_work).result()
