"""Runs and times shell commands."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path


def run(command: str) -> str:
    """Returns what the command printed. Through a file, since a daemon may keep a pipe open."""
    with tempfile.TemporaryFile("w+") as output:
        shell = ["bash", "-euo", "pipefail", "-c", command]
        status = subprocess.run(shell, stdout=output, stderr=output, check=False).returncode
        output.seek(0)
        if status != 0:
            sys.exit(f"failed: {command}\n{output.read()}")
        return output.read()


def timed(command: str) -> float:
    """Milliseconds."""
    start = time.perf_counter()
    run(command)
    return (time.perf_counter() - start) * 1000


def drop_caches() -> None:
    run("sync")
    Path("/proc/sys/vm/drop_caches").write_text("3")


def warm(paths: str) -> None:
    run(f"find {paths} -type f -print0 | xargs -0 cat > /dev/null")
