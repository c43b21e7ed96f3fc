"""The inputs, each peer's form of them, and how each peer is mounted."""

import io
import sys
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .shell import run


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

    def subjects(self, name: str, quick: bool) -> list[Subject]:
        tar = self.tar(name)
        tree = self.make(f"{name}.tree", f"mkdir {name}.tree; tar --numeric-owner --xattrs -C {name}.tree -xpf {tar}")
        squash = self.make(f"{name}.sqfs", f"mksquashfs {tree} {name}.sqfs -noI -noD -noF -noX -quiet")
        subjects = [
            Subject("ext4", "true", tree, tree),
            self.ours(name),
            self.ours(name, ", verify off", "--verify off"),
            self.ours(name, ", SHA-512", hash_name="sha512"),
        ]
        if name == "large":
            subjects.append(self.ours(name, ", passthrough", "--passthrough --verify off"))
        if name == "large" or not quick:
            subjects.append(Subject("squashfuse_ll", f"squashfuse_ll {squash} mnt", "mnt", squash))
        if quick:
            return subjects
        cfsctl = f"cfsctl --repo {name}.cfs"
        store = self.make(f"{name}.cfs", f"{cfsctl} init --insecure; {cfsctl} oci pull oci:{self.image(name)}:1 image")
        index = self.make(f"{tar}.index", f"ratarmount --index-file {tar}.index --no-mount {tar}")
        return [
            *subjects,
            Subject("composefs", f"{cfsctl} oci mount --fuse no image mnt", "mnt", store),
            Subject("cfsctl FUSE", f"{cfsctl} oci mount --fuse yes image mnt", "mnt", store),
            Subject("ratarmount", f"ratarmount --index-file {index} {tar} mnt", "mnt", f"{tar} {index}"),
        ]
