"""Programs that use a mount of /work/tree.tar while its server is replaced."""

import argparse
import json
import mmap
import os
import random
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ORIGINAL = Path("/work/tree")
KILLS = 12


def server_of(mount: Path) -> int | None:
    answer = subprocess.run(["mpkgfs", "status", mount, "--json"], capture_output=True, check=True)
    pid: int | None = json.loads(answer.stdout)[0]["server_pid"]
    return pid


def kill_server(mount: Path) -> None:
    """Returns when there is another. The caller's time limit catches a hang."""
    server = server_of(mount)
    assert server
    os.kill(server, signal.SIGKILL)
    while server_of(mount) in (server, None):
        time.sleep(0.1)


def hold(mount: Path) -> None:
    """No request is under way at the kill, so nothing may fail on any kernel."""
    tree, expected = mount / "layers/tree.tar", (ORIGINAL / "large").read_bytes()
    for replace in (kill_server, lambda mount: subprocess.run(["mpkgfs", "reload", mount], check=True)):
        inodes = {path: path.stat().st_ino for path in tree.rglob("*")}
        with (
            (tree / "large").open("rb", buffering=0) as file,
            mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapping,
            os.scandir(tree / "small") as listing,
            subprocess.Popen(
                [tree / "cat", "-", "07"], cwd=tree / "small", stdin=subprocess.PIPE, stdout=subprocess.PIPE
            ) as program,
        ):
            first = next(listing).name
            replace(mount)
            Path("/proc/sys/vm/drop_caches").write_text("3")

            assert file.read() == expected
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            assert mapping[:] == expected
            assert (tree / "large").read_bytes() == expected
            assert sorted([first, *(entry.name for entry in listing)]) == sorted(os.listdir(ORIGINAL / "small"))
            assert program.communicate(b"")[0] == (ORIGINAL / "small/07").read_bytes()
        assert inodes == {path: path.stat().st_ino for path in tree.rglob("*")}


def read_until(stop: threading.Event, tree: Path, names: list[str]) -> tuple[int, list[OSError]]:
    """Reads in order, which has the server push pages ahead. Returns the good reads, and the failures."""
    expected = {name: (ORIGINAL / name).read_bytes() for name in names}
    good, failures = 0, []
    while not stop.is_set():
        for name in names:
            try:
                with (tree / name).open("rb", buffering=0) as file:
                    assert file.read() == expected[name], f"wrong bytes in {name}"
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                good += 1
            except OSError as failure:
                failures.append(failure)
    return good, failures


def kill_under_readers(mount: Path, requests_may_fail: bool) -> None:
    stop, moments = threading.Event(), random.Random(1)
    small = [f"small/{name}" for name in sorted(os.listdir(ORIGINAL / "small"))]
    with ThreadPoolExecutor() as pool:
        readers = [pool.submit(read_until, stop, mount / "layers/tree.tar", names) for names in (small, ["large"])]
        try:
            for _ in range(KILLS):
                time.sleep(moments.uniform(0.2, 1))
                kill_server(mount)
        finally:
            stop.set()
    for reader in readers:
        good, failures = reader.result()
        assert good > 0
        assert requests_may_fail or not failures, failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["hold", "kill"])
    parser.add_argument("mount", type=Path)
    parser.add_argument("--requests-may-fail", action="store_true")
    arguments = parser.parse_args()
    if arguments.case == "hold":
        hold(arguments.mount.absolute())
    else:
        kill_under_readers(arguments.mount.absolute(), arguments.requests_may_fail)


main()
