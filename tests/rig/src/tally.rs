// SPDX-License-Identifier: GPL-2.0

//! Counting what passed and what failed.

use anyhow::Result;

const SUMMARY: &str = "\n==> Summary\n";

#[derive(Default)]
pub(crate) struct Tally {
    passed: usize,
    failures: Vec<String>,
}

impl Tally {
    pub(crate) fn pass(&mut self, count: usize) {
        self.passed += count;
    }

    pub(crate) fn fail(&mut self, what: String) {
        eprintln!("FAILED: {what}");
        self.failures.push(what);
    }

    /// Counts one check.
    pub(crate) fn count(&mut self, name: &str, result: Result<()>) {
        match result {
            Ok(()) => self.pass(1),
            Err(error) => self.fail(format!("{name}: {error:#}")),
        }
    }

    /// Counts the tests in the `output` of Rust's test harness. A skipped test is a failure, and
    /// so is a run without tests.
    pub(crate) fn count_libtest(&mut self, suite: &str, output: &str, succeeded: bool) {
        let total = |word: &str| -> usize {
            let summaries = output.lines().filter(|l| l.starts_with("test result: "));
            let parts = summaries.flat_map(|line| line.split(['.', ';']));
            let counts = parts.filter_map(|part| part.strip_suffix(word));
            counts.filter_map(|n| n.trim().parse::<usize>().ok()).sum()
        };
        let (passed, failed, ignored) = (total("passed"), total("failed"), total("ignored"));
        let mut names = output
            .lines()
            .filter_map(|line| line.strip_prefix("---- ")?.strip_suffix(" stdout ----"));

        self.pass(passed);
        for _ in 0..failed {
            self.fail(format!("{suite}: {}", names.next().unwrap_or("a test")));
        }
        if ignored > 0 {
            self.fail(format!("{suite}: {ignored} skipped"));
        } else if failed == 0 && !succeeded {
            self.fail(format!("{suite}: did not finish"));
        } else if failed + passed == 0 {
            self.fail(format!("{suite}: ran no test"));
        }
    }

    /// Adds the counts of another run of the rig, from what its [`Self::finish`] printed.
    pub(crate) fn count_subtask(&mut self, task: &str, output: &str, succeeded: bool) {
        let mut summary = output[Self::without_summary(output).len()..].lines();
        let passed = summary.next_back().and_then(passed_in);
        // A failure can take many lines.
        let failures = summary.collect::<Vec<_>>().join("\n");
        let failures = Vec::from_iter(failures.split("\nFAILED: ").skip(1).map(String::from));
        if passed.is_none() || !succeeded && failures.is_empty() {
            self.fail(format!("{task}: did not finish"));
        }
        self.pass(passed.unwrap_or(0));
        self.failures.extend(failures);
    }

    /// Returns the `output` of a run of the rig, up to what its [`Self::finish`] printed.
    pub(crate) fn without_summary(output: &str) -> &str {
        &output[..output.rfind(SUMMARY).unwrap_or(output.len())]
    }

    #[cfg(test)]
    pub(crate) fn into_counts(self) -> (usize, Vec<String>) {
        (self.passed, self.failures)
    }

    /// Prints the closing line, and returns the exit status.
    pub(crate) fn finish(self) -> u8 {
        print!("{SUMMARY}");
        for failure in &self.failures {
            println!("FAILED: {failure}");
        }
        println!("{} passed, {} failed", self.passed, self.failures.len());
        u8::from(!self.failures.is_empty() || self.passed == 0)
    }
}

fn passed_in(closing_line: &str) -> Option<usize> {
    closing_line.split_once(" passed, ")?.0.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(summary: &str, succeeded: bool) -> (usize, Vec<String>) {
        let mut tally = Tally::default();
        tally.count_libtest("s", summary, succeeded);
        tally.into_counts()
    }

    #[test]
    fn summaries_add_up() {
        let output = "test result: ok. 2 passed; 0 failed; 0 ignored; 0 measured\n\
                      ---- broken stdout ----\n\
                      test result: FAILED. 3 passed; 1 failed; 0 ignored; 0 measured\n";
        assert_eq!(count(output, false), (5, vec!["s: broken".to_owned()]));
    }

    #[test]
    fn a_subtask_hands_on_its_counts_and_cannot_fail_unseen() {
        let count = |output: &str, succeeded| {
            let mut tally = Tally::default();
            tally.count_subtask("s", output, succeeded);
            (tally.passed, tally.failures.join(", "))
        };
        let good = format!("9 passed, 9 failed\n{SUMMARY}3 passed, 0 failed\n");
        let bad = format!("FAILED: a\n{SUMMARY}FAILED: a\n\nmore\n2 passed, 1 failed\n");
        let cut = "s: did not finish".to_owned();
        assert_eq!(count(&good, true), (3, String::new()));
        assert_eq!(count(&bad, false), (2, "a\n\nmore".to_owned()));
        assert_eq!(count(&good, false), (3, cut.clone()));
        assert_eq!(count("3 passed, 0 failed\n", true), (0, cut));
    }

    #[test]
    fn skipped_empty_and_cut_runs_fail() {
        let skipped = "test result: ok. 1 passed; 0 failed; 2 ignored\n";
        let empty = "test result: ok. 0 passed; 0 failed; 0 ignored\n";
        assert_eq!(count(skipped, true).1, ["s: 2 skipped"]);
        assert_eq!(count(empty, true).1, ["s: ran no test"]);
        assert_eq!(count("test a ... ", false).1, ["s: did not finish"]);
    }
}
