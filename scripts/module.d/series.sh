# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Reads the list of supported series.

series_list=$(dirname "$(realpath "${BASH_SOURCE[0]}")")/series
oldest_releases() { grep '^[0-9]' "$series_list"; }
all_series() { oldest_releases | cut -d. -f1,2; }
series_of() { grep -oE '^[0-9]+\.[0-9]+' <<<"$1" || :; }
supported_text() { oldest_releases | sed -E '/\.0$/{s///;b};s/$/ or later/' | paste -sd, | sed 's/,/, or /g'; }

# Takes a release or a version of Debian's. A release candidate counts as its release.
is_supported() {
	local number oldest
	number=$(grep -oE '^[0-9]+(\.[0-9]+){2}' <<<"$1" || echo "$(series_of "$1").0")
	oldest=$(oldest_releases | grep -x "$(series_of "$1")\.[0-9]*") &&
		printf '%s\n' "$oldest" "$number" | sort -CV
}
