# The part of tools.sh that gets compilers and emulators for other systems. They always come from
# Debian 12's packages, never from PATH, so that everyone builds the same bytes.
# shellcheck shell=sh disable=SC2016,SC2154 # $t belongs to the wrapper, and $tools to tools.sh.

cross=$tools/cross
rustlib=$cross/usr/lib/rustlib

# packages NAME...: unpacks them under cross/, once.
packages() {
    [ -e "$cross/.$1" ] && return
    unpack "$*" cross
    touch "$cross/.$1"
}

# wrap_cross NAME COMMAND: in COMMAND, $u is the unpacked /usr.
wrap_cross() {
    wrap "$1" 'u=$t/cross/usr; export LD_LIBRARY_PATH="$u/lib/x86_64-linux-gnu:$u/lib"; '"$2"
}

get_cross() {
    have "$1" && return
    case $1 in
    cross-cargo | cross-rustc)
        # This compiler comes with the sources of its standard library, from which cargo builds one
        # for any target.
        packages rustc-web cargo-web libstd-rust-web-dev rust-web-src
        wrap_cross cross-rustc 'exec "$u/bin/rustc" --sysroot "$u"'
        wrap_cross cross-cargo 'RUSTC=$t/bin/cross-rustc RUSTC_BOOTSTRAP=1 exec "$u/bin/cargo"' ;;
    mingw-gcc)
        packages gcc-mingw-w64-x86-64-win32 binutils-mingw-w64-x86-64 mingw-w64-x86-64-dev \
            mingw-w64-common
        get_cross cross-rustc
        # The two start-up objects that cargo does not build.
        mkdir -p "$rustlib/x86_64-pc-windows-gnu/lib"
        for object in rsbegin rsend; do
            (cd "$rustlib/src/rust/library/rtstartup" &&
                RUSTC_BOOTSTRAP=1 "$tools/bin/cross-rustc" --target x86_64-pc-windows-gnu -O \
                    --emit obj -o "$rustlib/x86_64-pc-windows-gnu/lib/$object.o" "$object.rs")
        done
        wrap_cross mingw-dlltool 'PATH=$u/bin:$PATH exec "$u/bin/x86_64-w64-mingw32-dlltool"'
        wrap_cross mingw-gcc 'exec "$u/bin/x86_64-w64-mingw32-gcc-win32"' ;;
    arm64-gcc)
        packages libc6-dev-arm64-cross libc6-arm64-cross gcc-12-aarch64-linux-gnu \
            binutils-aarch64-linux-gnu libgcc-12-dev-arm64-cross libgcc-s1-arm64-cross
        wrap_cross arm64-gcc 'exec "$u/bin/aarch64-linux-gnu-gcc-12" --sysroot "$t/cross"' ;;
    musl-gcc)
        packages musl-dev libunwind-14-dev
        # rustc links these itself, as it does the ones that rustup would bring.
        own=$rustlib/x86_64-unknown-linux-musl/lib/self-contained
        mkdir -p "$own"
        cp "$cross"/usr/lib/x86_64-linux-musl/*.[ao] "$cross/usr/lib/llvm-14/lib/libunwind.a" "$own"
        for object in crtbegin crtbeginS crtend crtendS; do
            cp "$(gcc -print-file-name=$object.o)" "$own"
        done
        gcc -c -O2 -U_FORTIFY_SOURCE -isystem "$cross/usr/include/x86_64-linux-musl" \
            -o "$own/fprintf_chk.o" "$(dirname "$0")/../packaging/fprintf_chk.c"
        ar rD "$own/libunwind.a" "$own/fprintf_chk.o"
        wrap_cross musl-gcc 'exec gcc -nostdinc -isystem "$u/include/x86_64-linux-musl" \
            -isystem "$(gcc -print-file-name=include)"' ;;
    qemu-arm64)
        get_cross arm64-gcc
        packages qemu-user
        wrap_cross qemu-arm64 'exec "$u/bin/qemu-aarch64" -L "$u/aarch64-linux-gnu"' ;;
    wine)
        packages wine64 libwine libz-mingw-w64
        # The package's install script would put this in place, and mark it as one of Wine's own.
        zlib=$cross/usr/lib/x86_64-linux-gnu/wine/x86_64-windows/zlib1.dll
        cp "$cross/usr/x86_64-w64-mingw32/lib/zlib1.dll" "$zlib"
        printf 'Wine builtin DLL' | dd of="$zlib" bs=32 seek=2 conv=sync,notrunc status=none
        # The script of this name looks only under the system's /usr.
        ln -sf wineserver64 "$cross/usr/lib/wine/wineserver"
        wrap_cross wineserver 'exec "$u/lib/wine/wineserver64"'
        # Without the overrides Wine would try to download Mono and Gecko.
        wrap_cross wine 'DISPLAY= WINEDEBUG=${WINEDEBUG--all} \
            WINEDLLOVERRIDES="mscoree,mshtml,winemenubuilder.exe=" exec "$u/lib/wine/wine64"' ;;
    esac
}
