// SPDX-License-Identifier: GPL-2.0

//! Writes logs, with the format strings of the drivers.

use std::fmt::Display;

/// One call of `printk`, and its time in microseconds.
#[derive(Clone, Debug)]
pub(crate) struct Record(pub(crate) u64, pub(crate) String);

#[derive(Clone, Default)]
pub(crate) struct Script {
    pub(crate) records: Vec<Record>,
    now: u64,
}

impl Script {
    /// Takes a text whose later lines have no prefix but their indentation or stamp.
    pub(crate) fn of(log: &str) -> Self {
        let mut script = Self::default();
        for line in log.lines().map(|it| it.trim_start_matches("> ")) {
            let (stamp, text) =
                (line.strip_prefix('[').and_then(|it| it.split_once("] "))).unwrap_or(("", line));
            let clock = stamp.split(' ').find(|it| it.contains(':'));
            let seconds = clock.map(|it| {
                it.split(':')
                    .fold(0.0, |sum, part| sum * 60.0 + part.parse::<f64>().unwrap())
            });
            let seconds = seconds.or(stamp.trim().parse().ok());
            script.now = seconds.map_or(script.now, |it| (it * 1e6).round() as u64);
            let text = text.trim_start();
            match script.records.last_mut() {
                Some(last)
                    if !text.split(' ').take(2).any(|it| it.ends_with(':'))
                        || ["Reason", "CS_", "pid"]
                            .iter()
                            .any(|it| text.starts_with(it)) =>
                {
                    last.1 += &format!("\n{text}");
                }
                _ => script.records.push(Record(script.now, text.into())),
            }
        }
        script
    }

    pub(crate) fn wait(mut self, seconds: f64) -> Self {
        self.now += (seconds * 1e6) as u64;
        self
    }

    pub(crate) fn line(mut self, text: impl Display) -> Self {
        self.now += 7;
        self.records.push(Record(self.now, text.to_string()));
        self
    }

    pub(crate) fn panthor(self, text: impl Display) -> Self {
        self.line(format!("panthor fb000000.gpu: [drm] {text}"))
    }

    pub(crate) fn kbase(self, text: impl Display) -> Self {
        self.line(format!("mali 13000000.mali: {text}"))
    }

    pub(crate) fn page_fault(self, space: u8, address: u64, status: u32) -> Self {
        self.panthor(format!(
            "*ERROR* Unhandled Page fault in AS{space} at VA 0x{address:016X}\nraw fault status: 0x{status:X}\n\
             decoded fault status: SLAVE FAULT\nexception type 0x{:X}: TRANSLATION_FAULT\n\
             access type 0x{:X}: READ\nsource id 0x{:X}",
            status & 0xff, (status >> 8) & 3, status >> 16
        ))
    }

    /// `kind` is FAULT or FATAL. Older kernels log no pid.
    pub(crate) fn stream_fault(self, kind: &str, pid: Option<u32>, exception: u8) -> Self {
        let preface = pid.map(|pid| format!("CS_{kind}: pid={pid}, comm=app{pid}"));
        (preface.into_iter().fold(self, Self::panthor)).panthor(format!(
            "CSG slot 1 CS slot: 0\n{}",
            later_lines(kind, exception)
        ))
    }

    pub(crate) fn job_timeout(self, pid: u32) -> Self {
        self.panthor(format!("job timeout: pid={pid}, comm=app{pid}, seqno=12"))
    }

    pub(crate) fn progress_timeout(self, pid: u32) -> Self {
        (self.panthor(format!(
            "CSG_PROGRESS_TIMER_EVENT: pid={pid}, comm=app{pid}"
        )))
        .panthor("CSG slot 2 progress timeout")
    }

    pub(crate) fn kbase_stream_fault(self, kind: &str, context: &str, exception: u8) -> Self {
        self.kbase(format!(
            "Ctx {context} Group 1 CSG 0 CSI: 2\n{}",
            later_lines(kind, exception)
        ))
    }

    pub(crate) fn kbase_page_fault(self, pid: u32, address: u64) -> Self {
        self.kbase(format!(
            "Unhandled Page fault in AS3 at VA 0x{address:016X}\nReason: Memory is not growable\n\
             raw fault status: 0x7C0003C3\nexception type 0xC3: TRANSLATION_FAULT at level 3\n\
             access type 0x3: WRITE\nsource id 0x7C00 (type:idx:IR 0x3E:0x0:0x0): CSF 0, lsu\npid: {pid}"
        ))
    }

    pub(crate) fn kbase_reset(self) -> Self {
        (self
            .kbase("Preparing to soft-reset GPU")
            .kbase("Resetting GPU (allowing up to 500 ms)"))
        .kbase("Register state:")
        .kbase("  GPU_IRQ_RAWSTAT=0x00000200  GPU_STATUS=0x00000009 MCU_STATUS=0x00000001")
        .kbase("Reset complete")
    }

    /// Adds the lines of `log` without their stamps.
    pub(crate) fn then(self, log: &str) -> Self {
        let lines = log
            .lines()
            .map(|it| it.split_once("] ").map_or(it, |it| it.1));
        lines.fold(self, Self::line)
    }

    pub(crate) fn dmesg(&self) -> String {
        crate::forms::dmesg(&self.records)
    }
}

fn later_lines(kind: &str, exception: u8) -> String {
    format!(
        "CS_{kind}.EXCEPTION_TYPE: {exception:#x} (NAME)\nCS_{kind}.EXCEPTION_DATA: 0x12\n\
         CS_{kind}_INFO.EXCEPTION_DATA: 0x7ffe41abc0"
    )
}
