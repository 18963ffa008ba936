// SPDX-License-Identifier: GPL-2.0

//! QEMU's monitor: waking QEMU, and asking where the CPUs of a hung guest are.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(10);

/// The socket of QEMU's machine protocol.
pub(crate) struct Monitor(PathBuf);

impl Monitor {
    pub(crate) fn attach(scratch: &Path, qemu: &mut Command) -> Self {
        let socket = scratch.join("monitor.sock");
        let option = format!("unix:{},server=on,wait=off", socket.display());
        qemu.args(["-qmp", &option]);
        Self(socket)
    }

    /// Makes QEMU's main loop run. Under `-icount`, with all CPUs idle, that loop now and then sleeps
    /// with no timeout instead of moving the guest's clock on to its next timer.
    pub(crate) fn wake(&self) {
        // It may not be listening yet, or any more.
        let _ = UnixStream::connect(&self.0);
    }

    /// Gives each CPU's program counter and return address. QEMU cannot answer while it waits for
    /// the GPU model.
    pub(crate) fn whereabouts(&self) -> String {
        match self.registers() {
            Ok(text) => {
                let starts = ["CPU#", "PC=", "X30="];
                let words = text.split_whitespace();
                let wanted = words.filter(|word| starts.iter().any(|s| word.starts_with(s)));
                Vec::from_iter(wanted).join(" ")
            }
            Err(error) => format!("QEMU itself does not answer: {error}"),
        }
    }

    fn registers(&self) -> io::Result<String> {
        let mut socket = UnixStream::connect(&self.0)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let requests = r#"{"execute": "qmp_capabilities"}
            {"execute": "human-monitor-command", "arguments": {"command-line": "info registers -a"}}"#;
        socket.write_all(requests.as_bytes())?;
        for line in BufReader::new(socket).lines() {
            let reply: serde_json::Value = serde_json::from_str(&line?)?;
            if let Some(text) = reply["return"].as_str() {
                return Ok(text.to_owned());
            }
        }
        Err(io::ErrorKind::UnexpectedEof.into())
    }
}
