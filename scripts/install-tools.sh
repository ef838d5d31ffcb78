#!/bin/sh
# Installs the system packages that the tests need, or with `demo` just those of the demo.
# Without root or apt it prints the install line instead, and succeeds: pytest then names the
# tests that it skips.
set -eu

missing=""
need() { # a package, then a command that succeeds if it is there
    package=$1
    shift
    "$@" >/dev/null 2>&1 || missing="$missing $package"
}
program() { need "$1" command -v "$2"; }
library() { # a package, a compiler, and a file that the compiler must find
    need "$1" test -f "$("$2" -print-file-name="$3" 2>/dev/null)"
}

need python3-venv "${PYTHON:-python3}" -c "import ensurepip"
program gcc cc
library libc6-dev cc libc.a
if [ "${1:-}" != demo ]; then
    program g++ g++
    program clang clang
    program lld ld.lld
    program tcc tcc
    program cmake cmake
    program gcc-arm-none-eabi arm-none-eabi-gcc
    library libnewlib-arm-none-eabi arm-none-eabi-gcc libc.a
    program gcc-aarch64-linux-gnu aarch64-linux-gnu-gcc
    [ "$(uname -m)" = aarch64 ] || library libc6-dev-arm64-cross aarch64-linux-gnu-gcc libc.a
    program gcc-arm-linux-gnueabihf arm-linux-gnueabihf-gcc
    library libc6-dev-armhf-cross arm-linux-gnueabihf-gcc libc.a
    program gcc-riscv64-unknown-elf riscv64-unknown-elf-gcc
    library picolibc-riscv64-unknown-elf riscv64-unknown-elf-gcc picolibc.specs
    program qemu-system-arm qemu-system-arm
    program qemu-system-misc qemu-system-riscv32
    program qemu-user qemu-aarch64
fi
[ -n "$missing" ] || exit 0

if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    echo "Installing:$missing" >&2
    apt-get update -qq
    # shellcheck disable=SC2086
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing >/dev/null
else
    echo "Some tools are missing. On Debian or Ubuntu, install them with:" >&2
    echo "  sudo apt-get install$missing" >&2
fi
