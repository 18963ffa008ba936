// SPDX-License-Identifier: GPL-2.0

//! Counting what passed and what failed.

use anyhow::Result;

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

    /// Prints the closing line, and returns the exit status.
    pub(crate) fn finish(self) -> u8 {
        println!();
        for failure in &self.failures {
            println!("FAILED: {failure}");
        }
        println!("{} passed, {} failed", self.passed, self.failures.len());
        u8::from(!self.failures.is_empty() || self.passed == 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(summary: &str, succeeded: bool) -> (usize, Vec<String>) {
        let mut tally = Tally::default();
        tally.count_libtest("s", summary, succeeded);
        (tally.passed, tally.failures)
    }

    #[test]
    fn summaries_add_up() {
        let output = "test result: ok. 2 passed; 0 failed; 0 ignored; 0 measured\n\
                      ---- broken stdout ----\n\
                      test result: FAILED. 3 passed; 1 failed; 0 ignored; 0 measured\n";
        assert_eq!(count(output, false), (5, vec!["s: broken".to_owned()]));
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
