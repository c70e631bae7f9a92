#!/bin/sh
# Gets the programs that the tests, the demo and the benchmarks run into $SCHLEP_TOOLS/bin.
#
# Debian's packages are unpacked, never installed: installing tor would start a daemon that
# contacts the public network. Nothing here needs root or writes outside $SCHLEP_TOOLS.
set -eu

usage() {
    cat >&2 <<'END'
usage: scripts/tools.sh NAME...
Puts each tool in $SCHLEP_TOOLS/bin (default target/tools/bin). A tool also goes by the name
of any program that it brings:
  tor (tor-gencert)   obfs4proxy   ptadapter   socat   iperf3   dnsmasq   dig   ip
  wireguard-go   wg   sshd   ssh (ssh-keygen)  apparmor_parser   haproxy   redis-server
  shadowsocks-libev (ss-server ss-local ss-tunnel)   shadowsocks-rust (ssserver sslocal)
  shellcheck   ruff   mypy   python3   python (with cryptography and kyber-py)   cargo-fuzz
  python-science (with numpy and scikit-learn)
  zip   unzip   curl   verifpal   cross-cargo   mingw-gcc   arm64-gcc   musl-gcc   qemu-arm64   wine
END
    exit 2
}

say() { printf 'tools.sh: %s\n' "$*" >&2; }
die() { say "$@"; exit 1; }
quote() { printf "'%s'" "$(printf %s "$1" | sed "s/'/'\\\\''/g")"; }

have() {
    for wanted; do [ -x "$tools/bin/$wanted" ] || return 1; done
}

# wrap NAME COMMAND: writes bin/NAME, in which $t is the tools directory.
wrap() {
    # shellcheck disable=SC2016 # The wrapper expands these, so the directory can be moved.
    printf '#!/bin/sh\nt=$(readlink -f "$0")\nt=${t%%/bin/*}\n%s "$@"\n' "$2" >"$tools/bin/.$1"
    chmod +x "$tools/bin/.$1"
    mv "$tools/bin/.$1" "$tools/bin/$1"
}

on_path() { PATH=$PATH:/usr/sbin:/sbin command -v "$1"; }

private_apt() {
    apt-get -qq -o Dir::State::Lists="$tools/apt/lists" -o Dir::Cache="$tools/apt/cache" \
        -o Debug::NoLocking=1 -o APT::Sandbox::User="$(id -un)" -o Acquire::Retries=3 \
        -o Acquire::Languages=none -c "$tools/apt/no-hooks.conf" "$@"
}

# unpack PACKAGES [FOLDER]: unpacks them, and what they need that the system lacks, under root/.
unpack() {
    command -v dpkg-deb >/dev/null ||
        die "install $1 with your system's package manager, put it on PATH and run this again"
    say "unpacking the package $1 into $tools"
    rm -rf "$tools/apt/debs"
    mkdir -p "$tools/apt/lists/partial" "$tools/apt/cache" "$tools/apt/debs" "$tools/${2:-root}"
    # The system's hooks would write to the system's caches.
    printf '#clear APT::Update::%s;\n' Pre-Invoke Post-Invoke Post-Invoke-Success \
        >"$tools/apt/no-hooks.conf"
    if [ -z "$(find "$tools/apt" -name updated -mmin -60)" ]; then
        private_apt update >&2 || die "cannot fetch the package lists; check the network"
        touch "$tools/apt/updated"
    fi
    # shellcheck disable=SC2086 # A list of package names.
    plan=$(private_apt --simulate --no-install-recommends install $1) ||
        die "apt cannot supply $1 (on Ubuntu, enable universe); or put it on PATH yourself"
    # A second C library would not match the system's loader.
    needs=$(echo "$plan" | awk '$1 == "Inst" && $2 !~ /^libc(6|6-dev|-bin)$/ { print $2 }')
    # shellcheck disable=SC2086 # A list of package names.
    (cd "$tools/apt/debs" && private_apt download $1 $needs >&2) || die "cannot download $1"
    for deb in "$tools"/apt/debs/*.deb; do dpkg-deb -x "$deb" "$tools/${2:-root}"; done
    rm -rf "$tools/apt/debs"
}

# wrap_unpacked PROGRAM: wraps a program under root/ so that it finds the libraries there.
wrap_unpacked() {
    libraries=
    for dir in "$tools"/root/usr/lib/*-linux-* "$tools"/root/lib/*-linux-*; do
        [ -d "$dir" ] && libraries=$libraries\$t${dir#"$tools"}:
    done
    flags=
    if [ "$1" = sshd ]; then
        # Newer servers run parts of themselves from compiled-in paths.
        for part in session auth; do
            [ -x "$tools/root/usr/lib/openssh/sshd-$part" ] &&
                flags="$flags -o \"Sshd${part}Path=\$t/root/usr/lib/openssh/sshd-$part\""
        done
    fi
    for dir in usr/bin usr/sbin bin sbin; do
        [ -x "$tools/root/$dir/$1" ] || continue
        wrap "$1" "LD_LIBRARY_PATH=\"${libraries%:}\" exec \"\$t/root/$dir/$1\"$flags"
        return 0
    done
    return 1
}

# debian PACKAGE PROGRAM...
debian() {
    package=$1
    shift
    for program; do
        have "$program" && continue
        if found=$(on_path "$program"); then
            wrap "$program" "exec $(quote "$found")"
        elif [ ! -e "$tools/root/.$package" ] || ! wrap_unpacked "$program"; then
            unpack "$package"
            touch "$tools/root/.$package"
            # Debian renamed this one's executable between releases.
            [ "$program" = wireguard-go ] && [ ! -e "$tools/root/usr/bin/wireguard-go" ] &&
                ln -s wireguard "$tools/root/usr/bin/wireguard-go"
            wrap_unpacked "$program" || die "the package $package has no $program"
        fi
    done
}

# pypi NAME COMMAND REQUIREMENT...: COMMAND runs with the requirements on Python's path.
pypi() {
    name=$1 run=$2
    shift 2
    have "$name" && return
    debian python3 python3
    pip_path=
    if ! "$tools/bin/python3" -m pip --version >/dev/null 2>&1; then
        pip_path=$tools/root/usr/lib/python3/dist-packages
        [ -d "$pip_path/pip" ] || unpack python3-pip
    fi
    say "fetching $* into $tools"
    rm -rf "$tools/pypi/$name"
    PYTHONPATH=$pip_path PIP_ROOT_USER_ACTION=ignore "$tools/bin/python3" -m pip install --quiet \
        --no-cache-dir --disable-pip-version-check --target "$tools/pypi/$name" "$@" >&2 ||
        die "cannot fetch $* from PyPI"
    wrap "$name" "PYTHONPATH=\"\$t/pypi/$name:\$t/pypi/python\" exec $run"
}

# crate PROGRAM ARGUMENT...: builds a crate unless PROGRAM, its last binary, is there.
crate() {
    have "$1" && return
    shift
    say "building $1, which takes some minutes"
    cargo install --locked --force --root "$tools" "$@" >&2 || die "cannot build $1"
}

# shellcheck disable=SC2016 # $t belongs to the wrapper.
get() {
    python='"$t/bin/python3"'
    case $1 in
    tor | tor-gencert) debian tor tor tor-gencert ;;
    haproxy | redis-server) debian "$1" "$1" ;;
    obfs4proxy | socat | curl | iperf3 | shellcheck | wireguard-go | python3 | zip | unzip) debian "$1" "$1" ;;
    shadowsocks-libev | ss-server | ss-local | ss-tunnel)
        debian shadowsocks-libev ss-server ss-local ss-tunnel ;;
    dnsmasq) debian dnsmasq-base dnsmasq ;;
    dig) debian bind9-dnsutils dig ;;
    ip) debian iproute2 ip ;;
    wg) debian wireguard-tools wg ;;
    sshd) debian openssh-server sshd ;;
    ssh | ssh-keygen) debian openssh-client ssh ssh-keygen ;;
    apparmor_parser) debian apparmor apparmor_parser ;;
    ptadapter) pypi ptadapter "$python -m ptadapter" ptadapter==3.0.1 ;;
    python | cryptography | kyber-py) pypi python "$python" cryptography==51.0.1 kyber-py==1.2.0 ;;
    python-science) pypi python-science "$python" numpy==2.4.6 scikit-learn==1.9.1 ;;
    ruff) pypi ruff '"$t/pypi/ruff/bin/ruff"' ruff==0.17.7 ;;
    mypy)
        get python
        pypi mypy "$python -m mypy" mypy==2.4.1 ;;
    shadowsocks-rust | ssserver | sslocal)
        crate ssserver shadowsocks-rust@1.25.0 --bin sslocal --bin ssserver --no-default-features \
            --features server,local,local-tunnel,aead-cipher,aead-cipher-2022,multi-threaded,logging ;;
    cargo-fuzz) crate cargo-fuzz cargo-fuzz ;;
    verifpal)
        crate verifpal verifpal@1.6.7 --ignore-rust-version --debug --config profile.dev.debug=false \
            --config profile.dev.package.verifpal.opt-level=1 ;;
    cross-cargo | cross-rustc | mingw-gcc | arm64-gcc | musl-gcc | qemu-arm64 | wine)
        # shellcheck source=scripts/tools-cross.sh
        . "$(dirname "$0")/tools-cross.sh"
        get_cross "$1" ;;
    *)
        say "no tool is named $1"
        usage ;;
    esac
}

[ $# -gt 0 ] || usage
tools=${SCHLEP_TOOLS:-$(dirname "$0")/../target/tools}
mkdir -p "$tools/bin"
tools=$(cd "$tools" && pwd)

have "$@" && exit
# Tests ask for tools from several processes at once.
if command -v flock >/dev/null; then
    exec 9>"$tools/lock"
    flock 9
fi
for tool; do get "$tool"; done
