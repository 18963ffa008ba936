# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Sourced by the scripts that keep long builds in the cache.

# shellcheck disable=SC2034 # for the scripts that source this
cache=${MALI_CSF_SYNC_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/mali_csf_sync}

say() { printf '==> %s\n' "$*" >&2; }

digest() { cat "$@" | sha256sum | cut -c1-16; }

# Usage: cached DIRECTORY DIGEST DESCRIPTION COMMAND...
# Runs COMMAND in a new, empty DIRECTORY, unless that was completed with the
# same DIGEST. The stamp comes last, so an interrupted run starts again.
cached() {
	local directory=$1 wanted=$2 description=$3 job status
	shift 3
	is_current() { [ "$(cat "$directory/.stamp" 2>/dev/null)" = "$wanted" ]; }
	is_current && return

	mkdir -p "$(dirname "$directory")"
	(
		flock -n 9 || { say "Waiting for another run that makes $directory" && flock 9; }
		is_current && exit

		say "$description; log: $directory.log"
		rm -f "$directory/.stamp"
		rm -rf "$directory"
		mkdir "$directory"
		while sleep 30 2>/dev/null; do say "... ${SECONDS}s: $(tail -n1 "$directory.log" | cut -c1-100)"; done \
			9>&- </dev/null >/dev/null &
		job=$!
		trap 'status=$?; kill $job 2>/dev/null || :; [ $status = 0 ] || tail -n20 "$directory.log" >&2' EXIT
		(cd "$directory" && exec "$@") >"$directory.log" 2>&1 </dev/null
		echo "$wanted" >"$directory/.stamp"
	) 9>"$directory.lock"
}
