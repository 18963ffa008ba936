// SPDX-License-Identifier: GPL-2.0

//! QEMU's monitor: waking QEMU, and asking where the CPUs of a hung guest are.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(10);

/// QEMU's human monitor, which QEMU's main loop serves. QMP has a thread of its own, so a message
/// to QMP would not wake that loop.
pub(crate) struct Monitor {
    socket: PathBuf,
    connection: Option<UnixStream>,
}

impl Monitor {
    pub(crate) fn attach(scratch: &Path, qemu: &mut Command) -> Self {
        let socket = scratch.join("monitor.sock");
        let option = format!("unix:{},server=on,wait=off", socket.display());
        qemu.args(["-monitor", &option]);
        Self {
            socket,
            connection: None,
        }
    }

    /// Makes QEMU's main loop run, with a key that the monitor ignores.
    ///
    /// Under `-icount` that loop moves an idle guest's clock on to the next timer. If the timer is
    /// deleted meanwhile, it does not look for the one after, and sleeps until something wakes it.
    pub(crate) fn wake(&mut self) {
        // QEMU may not be listening yet, or any more.
        let _ = self.send("\0");
    }

    /// Gives each CPU's program counter and return address. QEMU cannot answer while it waits for
    /// the GPU model.
    pub(crate) fn whereabouts(self) -> String {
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

    fn registers(mut self) -> io::Result<String> {
        let connection = self.send("info registers -a\n")?;
        connection.shutdown(Shutdown::Write)?;
        connection.set_nonblocking(false)?;
        connection.set_read_timeout(Some(PATIENCE))?;
        let mut text = String::new();
        connection.read_to_string(&mut text)?;
        Ok(text)
    }

    /// Never waits, so that a QEMU which reads nothing cannot hang the rig too.
    fn send(&mut self, keys: &str) -> io::Result<&mut UnixStream> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => UnixStream::connect(&self.socket)?,
        };
        let connection = self.connection.insert(connection);
        connection.set_nonblocking(true)?;
        connection.write_all(keys.as_bytes())?;
        Ok(connection)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::qemu::{Board, Process};
    use std::time::Instant;
    use std::{fs, thread};

    /// How often the main thread of `process` has gone to sleep.
    fn sleeps(process: &Process) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", process.0.id())).unwrap();
        let (_, rest) = status.split_once("\nvoluntary_ctxt_switches:").unwrap();
        rest.split_whitespace().next().unwrap().parse().unwrap()
    }

    #[test]
    fn each_wake_reaches_the_main_loop_and_leaves_the_monitor_usable() {
        let (scratch, mut qemu) = (tempfile::tempdir().unwrap(), Board::Plain.qemu());
        let mut monitor = Monitor::attach(scratch.path(), qemu.arg("-S"));
        let process = Process(qemu.spawn().unwrap());

        // Far more than QEMU makes by itself while it starts.
        let (start, mut wakes) = (Instant::now(), 0);
        while wakes < 500 {
            assert!(start.elapsed() < 12 * PATIENCE, "only {wakes} wakes");
            let before = sleeps(&process);
            monitor.wake();
            thread::sleep(Duration::from_millis(2));
            wakes += u32::from(sleeps(&process) > before);
        }
        let cpu = "PC=0000000000000000 X30=0000000000000000";
        assert_eq!(monitor.whereabouts(), format!("CPU#0 {cpu} CPU#1 {cpu}"));
    }
}
