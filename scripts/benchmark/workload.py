"""The inputs, each peer's form of them, and how each peer is mounted."""

import io
import json
import sys
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .shell import run

NO_AVX512 = "MPKGFS_NO_AVX512=1"


@dataclass(frozen=True)
class Subject:
    name: str
    mount: str
    """Mounts at mnt/, or does nothing."""
    root: str
    backing: str


@contextmanager
def mounted(subject: Subject) -> Iterator[str]:
    try:
        run(subject.mount)
        yield subject.root
    finally:
        unmount()


def unmount() -> None:
    run("! mountpoint -q mnt || umount mnt")


def server_pid(mpkgfs: str) -> int:
    """The process that serves mnt/."""
    return int(json.loads(run(f"{mpkgfs} status mnt --json"))[0]["server_pid"])


def write_entries(path: str, count: int, per_directory: int) -> None:
    """Every tenth file is too large to stay inline, and so becomes an object."""
    with tarfile.open(path, "w", format=tarfile.USTAR_FORMAT) as tar:
        for number in range(count):
            data = b"%8d" % number * (12 if number % 10 == 0 else 2)
            entry = tarfile.TarInfo(f"dir-{number // per_directory:04}/file-{number:07}.txt")
            entry.size = len(data)
            tar.addfile(entry, io.BytesIO(data))


class Workload:
    def __init__(self, cache: Path, binary: Path) -> None:
        self.folder = cache / "bench"
        self.mpkgfs = f"'{binary}'"
        self.rootfs = cache / "rootfs.tar"
        self.engines = cache / "engines/forky/usr/bin"
        self.soci = cache / "engines/soci/usr/bin"
        self.pip = cache / "python/bin/pip"
        self.imported: set[str] = set()
        (self.folder / "mnt").mkdir(parents=True, exist_ok=True)

    def make(self, path: str, recipe: str | Callable[[str], None]) -> str:
        """Builds `path` unless an earlier run finished it."""
        done = Path(f"{path}.done")
        if not done.exists():
            print(f"building {path}", file=sys.stderr)
            run(f"rm -rf {path}")
            if isinstance(recipe, str):
                run(recipe)
            else:
                recipe(path)
            done.touch()
        return path

    def repository(self, path: str, inputs: str, flags: str = "") -> str:
        """Always made anew, by the binary that is being measured."""
        if path not in self.imported:
            run(f"rm -rf {path}; {self.mpkgfs} init {path} {flags}; {self.mpkgfs} import {path} {inputs}")
            self.imported.add(path)
        return path

    def tar(self, name: str) -> str:
        """`rootfs`, or `large`: a file of 1 GiB, one of 1 MiB, and the tar of the root filesystem."""
        if name == "rootfs":
            return self.make("rootfs.tar", f"cp '{self.rootfs}' rootfs.tar")
        files = "head -c 1G /dev/urandom > made/1GiB; head -c 1M /dev/urandom > made/1MiB"
        recipe = f"rm -rf made; mkdir -p made/usr; {files}; cp {self.tar('rootfs')} made/; tar -C made -cf large.tar ."
        return self.make("large.tar", f"{recipe}; rm -r made")

    def image(self, name: str) -> str:
        layout, tar = f"{name}.oci", self.tar(name)
        steps = (
            f"umoci init --layout {layout}; umoci new --image {layout}:1; umoci raw add-layer --image {layout}:1 {tar}"
        )
        return self.make(layout, steps)

    def ours(self, name: str, label: str = "", flags: str = "", hash_name: str = "sha256") -> Subject:
        inputs = " ".join(sorted({self.tar(name), self.tar("rootfs")}))
        repository = self.repository(f"{name}.{hash_name}", inputs, f"--hash {hash_name}")
        mount = f"{self.mpkgfs} mount {repository} mnt {flags}"
        return Subject(f"mpkgfs{label}", mount, f"mnt/layers/{name}.tar", repository)

    def our_image(self, label: str = "", flags: str = "", environment: str = "", hash_name: str = "sha256") -> Subject:
        """The root filesystem as an image, which is how composefs has it."""
        repository = self.repository(f"rootfs-image.{hash_name}", self.image("rootfs"), f"--hash {hash_name}")
        mount = f"{environment} {self.mpkgfs} mount {repository} mnt {flags}"
        return Subject(f"mpkgfs{label}", mount, "mnt/images/rootfs.oci@1/rootfs", repository)

    def unpacked(self, name: str) -> Subject:
        recipe = f"mkdir {name}.tree; tar --numeric-owner --xattrs -C {name}.tree -xpf {self.tar(name)}"
        tree = self.make(f"{name}.tree", recipe)
        return Subject("ext4", "true", tree, tree)

    def composefs(self, name: str, fuse: bool = False) -> Subject:
        cfsctl = f"cfsctl --repo {name}.cfs"
        store = self.make(f"{name}.cfs", f"{cfsctl} init --insecure; {cfsctl} oci pull oci:{self.image(name)}:1 image")
        mount = f"{cfsctl} oci mount --fuse {'yes' if fuse else 'no'} image mnt"
        return Subject("cfsctl FUSE" if fuse else "composefs", mount, "mnt", store)

    def peers(self, name: str, quick: bool) -> list[Subject]:
        """A quick run has only those that a target names."""
        tar, unpacked = self.tar(name), self.unpacked(name)
        peers = [self.composefs(name), unpacked]
        if quick:
            return peers
        squash = self.make(f"{name}.sqfs", f"mksquashfs {unpacked.root} {name}.sqfs -noI -noD -noF -noX -quiet")
        index = self.make(f"{tar}.index", f"ratarmount --index-file {tar}.index --no-mount {tar}")
        return [
            *peers,
            self.composefs(name, fuse=True),
            Subject("squashfuse_ll", f"squashfuse_ll {squash} mnt", "mnt", squash),
            Subject("ratarmount", f"ratarmount --index-file {index} {tar} mnt", "mnt", f"{tar} {index}"),
        ]
