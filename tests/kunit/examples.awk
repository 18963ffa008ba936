# SPDX-License-Identifier: GPL-2.0
#
# Kbuild collects doctests for the kernel crate alone. This turns the Rust
# examples in doc comments and in .rst pages into one block that runs them all.
# Each may use "?" and the kernel's prelude. In a doc comment, "# " starts a
# line that rustdoc hides, and the last line must give a Result.

function begin(kind) { within = kind; count++; print "// " FILENAME ":" FNR "\n{" }
function end(value) { within = ""; print value "}?;" }

BEGIN { print "{" }

within == "page" && /^[^ ]/ { end("Ok::<(), Error>(())") }
/^ *\/\/[\/!] ```(rust)?$/ { if (within) end(""); else begin("comment"); next }
within == "comment" { sub(/^ *\/\/[\/!] ?(# )?/, "") }
within { print }
/^\.\. code-block:: rust$/ { begin("page") }

END { print "Ok(())\n}"; exit !count || within }
