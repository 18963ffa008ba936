# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# An apt for arm64, with the toolchain root's sources. With a state of its own
# in this directory, it takes nothing for installed and needs no root.

apt_state=$PWD/.apt
mkdir -p "$apt_state"/{lists,archives}/partial
touch "$apt_state/status"

# Usage: own_apt get|cache ARGUMENT...
own_apt() {
	"apt-$1" --quiet -o Dir::State="$apt_state" -o Dir::State::status="$apt_state/status" \
		-o Dir::Cache="$apt_state" -o APT::Architecture=arm64 -o APT::Architectures=arm64 \
		-o APT::Sandbox::User=root -o Acquire::Languages=none "${@:2}"
}

own_apt get update --error-on=any
