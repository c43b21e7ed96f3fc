# shellcheck shell=bash
# Shared by the scripts beside it. Sourcing it moves to the top of the project.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit 1

# Downloads and generated inputs outlive a checkout.
dev_cache=${MPKGFS_DEV_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/mpkgfs-dev}
# shellcheck disable=SC2034 # the scripts use it
mpkgfs=$(realpath -m "${CARGO_TARGET_DIR:-target}")/release/mpkgfs
export PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin:$dev_cache/python/bin:$dev_cache/engines/prometheus/usr/bin:/usr/sbin:/sbin

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo --preserve-env env "PATH=$PATH" "$@"; fi
}

# Installs those of the Debian packages that are missing.
need_packages() {
    local package missing=()
    for package; do
        [ "$(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
    done
    [ ${#missing[@]} = 0 ] && return
    echo "installing ${missing[*]}" >&2
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends "${missing[@]}" >/dev/null
}

# need_crate PROGRAM CRATE [FLAG...]
need_crate() {
    command -v "$1" >/dev/null || cargo install --locked "${@:2}"
}

# need_python PROGRAM REQUIREMENT
need_python() {
    [ -x "$dev_cache/python/bin/$1" ] && return
    need_packages python3-venv
    [ -x "$dev_cache/python/bin/pip" ] || /usr/bin/python3 -m venv "$dev_cache/python"
    "$dev_cache/python/bin/pip" install --quiet "$2"
}

# The lines of scripts/slow-tests: a test's name, and what it needs.
slow_tests() {
    grep -v '^#' scripts/slow-tests
}

# The Python module, which comes with no program of its own.
need_wasmtime() {
    "$dev_cache/python/bin/python" -c 'import wasmtime' 2>/dev/null || need_python wasmtime wasmtime==51.0.0
}

need_build_tools() {
    need_packages build-essential ca-certificates fuse3
}

need_cfsctl() {
    need_packages libssl-dev pkg-config skopeo
    need_crate cfsctl composefs-ctl@0.9.4
}

# A Debian root filesystem with gcc, git and Python, at $dev_cache/rootfs.tar.
need_rootfs() {
    [ -f "$dev_cache/rootfs.tar" ] && return
    need_packages debootstrap
    mkdir -p "$dev_cache"
    local tree
    tree=$(mktemp -d "$dev_cache/rootfs.XXXXXX")
    echo "building a Debian root filesystem" >&2
    as_root chmod 755 "$tree"
    as_root debootstrap --variant=minbase --include=gcc,libc6-dev,git,python3 bookworm "$tree" >/dev/null
    as_root tar --numeric-owner --xattrs --exclude='./var/cache/apt/archives/*.deb' -C "$tree" -c . >"$tree.tar"
    as_root rm -rf --one-file-system "$tree"
    mv "$tree.tar" "$dev_cache/rootfs.tar"
}

# A virtual machine in $dev_cache/vm, for what the host's kernel may lack: root.img, and vmlinuz-6.1 and -6.12.
need_vm() {
    need_packages e2fsprogs qemu-system-x86
    cmp -s scripts/build-vm "$dev_cache/vm/recipe" && return
    need_rootfs
    echo "building a virtual machine" >&2
    local work
    work=$(mktemp -d "$dev_cache/vm.XXXXXX")
    as_root scripts/build-vm "$dev_cache/rootfs.tar" "$work"
    cp scripts/build-vm "$work/recipe"
    rm -rf "$dev_cache/vm"
    mv "$work" "$dev_cache/vm"
}

# Real Wasm in $dev_cache/wasm: Go, Emscripten, and two Python components that differ by one string.
need_wasm() {
    [ -d "$dev_cache/wasm" ] && return
    command -v npm >/dev/null || need_packages npm
    need_python componentize-py componentize-py==0.25.1
    local work name
    work=$(mktemp -d "$dev_cache/wasm.XXXXXX")
    mkdir "$work/out"
    (
        cd "$work" || exit 1
        npm pack --silent esbuild-wasm@0.25 pyodide@0.27 >/dev/null
        tar -xOf esbuild-wasm-*.tgz package/esbuild.wasm >out/esbuild.wasm
        tar -xOf pyodide-*.tgz package/pyodide.asm.wasm >out/pyodide.wasm
        echo 'package demo:hello; world hello { export hello: func() -> string; }' >hello.wit
        "$dev_cache/python/bin/componentize-py" --quiet -d hello.wit -w hello bindings bindings
        for name in one two; do
            printf 'class WitWorld:\n    def hello(self):\n        return "Hello, %s"\n' "$name" >app.py
            "$dev_cache/python/bin/componentize-py" --quiet -d hello.wit -w hello componentize app -o "out/python-$name.wasm"
        done
    )
    mv "$work/out" "$dev_cache/wasm"
    rm -rf "$work"
}

# need_engines FOLDER SUITE PACKAGE...: unpacks packages of a Debian release into $dev_cache/engines/FOLDER, and installs nothing.
# They are Go programs, which run on this system's libc and with its runc.
need_engines() {
    local folder=$1 suite=$2 work mirror
    [ "$(cat "$dev_cache/engines/$folder/packages" 2>/dev/null)" = "${*:3}" ] && return
    need_packages debian-archive-keyring
    echo "fetching ${*:3} of Debian $suite" >&2
    mkdir -p "$dev_cache/engines"
    work=$(mktemp -d "$dev_cache/engines/$folder.XXXXXX")
    # shellcheck disable=SC2016 # apt fills it in
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' "Label: Debian" | sort -u | tail -n 1)
    mkdir -p "$work/lists/partial" "$work/tree"
    cat >"$work/apt.conf" <<END
Dir::Etc::SourceList "$work/sources.list";
Dir::Etc::SourceParts "/dev/null";
Dir::State::Lists "$work/lists";
Dir::State::Status "/dev/null";
Dir::Cache "$work";
APT::Sandbox::User "$(id -un)";
END
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] ${mirror:-http://deb.debian.org/debian} $suite main" \
        >"$work/sources.list"
    apt-get -qq --config-file "$work/apt.conf" update
    (cd "$work" && apt-get -qq --config-file apt.conf download "${@:3}")
    find "$work" -maxdepth 1 -name '*.deb' -exec dpkg-deb --extract {} "$work/tree" ';'
    echo "${*:3}" >"$work/tree/packages"
    rm -rf "$dev_cache/engines/$folder"
    mv "$work/tree" "$dev_cache/engines/$folder"
    rm -rf "$work"
}

# containerd 1.7 and 2, Docker, and cosign 2 and 3. Debian 12's own containerd is 1.6.
need_later_engines() {
    need_engines trixie trixie containerd cosign
    need_engines forky forky containerd docker.io docker-cli docker-buildx cosign
}

# Installing its package would start a Prometheus server.
need_promtool() {
    need_engines prometheus bookworm prometheus
}
