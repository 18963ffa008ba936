# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034 # the scripts that source this use the variables
# What the kernel in $KERNEL_TREE is, and the tools that build for it.

here=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
checkout=$(dirname "$(dirname "$here")")
# shellcheck source=scripts/cache.sh
. "$checkout/scripts/cache.sh"
# shellcheck source=scripts/module.d/series.sh
. "$here/series.sh"

tree=${KERNEL_TREE:?run this through make}
rustc=${RUSTC:-rustc}
bindgen=${BINDGEN:-bindgen}

extract() { sed -n "s|$2|\1|p" "$tree/$1" 2>/dev/null || true; }
config() { extract include/config/auto.conf "^CONFIG_$1=\(.*\)"; }
enabled() { [ "$(config "$1")" = y ]; }

release=$(extract include/config/kernel.release '\(.*\)')
series=$(series_of "$release")
source_tree=$(extract Makefile '^include \(/.*\)/Makefile$')
: "${source_tree:=$tree}"

# Debian's headers have no Rust metadata. It is made from linux-source, in the cache.
debian_version=$(extract include/generated/package.h '.*" Debian \(.*\)"')
debian_source=${MALI_CSF_SYNC_USR_SRC:-/usr/src}/linux-source-$series.tar.xz
prepared=$(realpath -m "$cache/prepared/$release")
has_metadata() { [ -e "$tree/rust/libkernel.rmeta" ]; }
needs_preparing() { ! has_metadata && [ -n "$debian_version" ]; }
prepared_digest() {
	digest "$here/prepare" "$tree"/{include/config/auto.conf,Module.symvers} - <<<"$debian_version"
}
is_prepared() { [ "$(cat "$prepared/.stamp" 2>/dev/null)" = "$(prepared_digest)" ]; }

# Unless told otherwise, use the kind of compiler that built the kernel.
if [ -z "${LLVM+set}${KERNEL_CC:-}" ] && enabled CC_IS_CLANG; then
	LLVM=1
fi
if [ -z "${CROSS_COMPILE+set}${LLVM:-}" ] && [ "$(uname -m)" != aarch64 ]; then
	CROSS_COMPILE=aarch64-linux-gnu-
fi
case ${LLVM:-} in
"") cc=${CROSS_COMPILE:-}gcc ;;
*/) cc=${LLVM}clang ;;
-*) cc=clang$LLVM ;;
*) cc=clang ;;
esac
# Debian's headers name their compiler.
if [ -z "${LLVM:-}" ] && [ -e "$tree/.kernelvariables" ]; then
	cc=$(config CC_VERSION_TEXT | cut -d' ' -f1)
fi
cc=${KERNEL_CC:-$cc}

tools=(ARCH=arm64 LLVM="${LLVM:-}" CROSS_COMPILE="${CROSS_COMPILE:-}" CC="$cc"
	RUSTC="$rustc" BINDGEN="$bindgen")
