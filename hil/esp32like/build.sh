#!/usr/bin/env bash
# Builds a 32-bit, single-precision MicroPython with mbedTLS, from Debian's source packages.
# It needs Debian on x86-64 with gcc, make, patch and dpkg-dev, and installs nothing.
# Usage: build.sh OUT
set -euo pipefail
variant=$(cd "$(dirname "$0")" && pwd)
out=$(realpath -m "$1")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
mkdir -p apt/{lists/partial,cache/archives/partial,parts} sys32

# The machine's own mirror. Only the suites differ.
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | awk 'NR == 1')
for suite in trixie sid; do
  echo "deb-src [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main"
done > apt/sources.list
own=(-qq -o "Dir::Etc::sourcelist=$work/apt/sources.list" -o "Dir::Etc::sourceparts=$work/apt/parts"
  -o "Dir::State::lists=$work/apt/lists" -o "Dir::Cache=$work/apt/cache" -o APT::Sandbox::User=root)
apt-get "${own[@]}" update
apt-get "${own[@]}" source micropython/sid mbedtls/trixie >/dev/null
gcc_version=$(gcc -dumpversion)
apt-get -qq -o APT::Sandbox::User=root download libc6-dev-i386 libc6-i386 "lib32gcc-$gcc_version-dev"
for package in *.deb; do dpkg -x "$package" sys32; done

# Debian links its own mbedTLS, whose memory could not be counted.
source=$(echo "$work"/micropython-*/)
patch -s -R -p1 -d "$source" < "$source"/debian/patches/*Use-system-mbedtls.patch
rm -rf "$source/lib/mbedtls"
ln -s "$work"/mbedtls-*/ "$source/lib/mbedtls"
cp -r "$variant" "$source/ports/unix/variants/esp32like"

libc="$work/sys32/usr/lib32"
libgcc="$work/sys32/usr/lib/gcc/x86_64-linux-gnu/$gcc_version/32"
headers="-idirafter /usr/include/x86_64-linux-gnu -idirafter $work/sys32/usr/include/x86_64-linux-gnu"
make -s -j2 -C "$source/ports/unix" VARIANT=esp32like FROZEN_MANIFEST= CC="gcc -m32" \
  MICROPY_PY_FFI=0 MICROPY_PY_BTREE=0 MICROPY_PY_THREAD_GIL=1 \
  CFLAGS_EXTRA="-msse2 -mfpmath=sse -Wno-error $headers" \
  LDFLAGS_EXTRA="-static -B$libc -B$libgcc -L$libc -L$libgcc" >build.log 2>&1 || { tail -30 build.log; exit 1; }
cp "$source/ports/unix/build-esp32like/micropython" "$out"
