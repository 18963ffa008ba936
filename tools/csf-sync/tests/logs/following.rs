// SPDX-License-Identifier: GPL-2.0

//! A log that is still growing.

use crate::script::Script;
use crate::*;
use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Read};

/// Gives its pieces one by one. An empty one is a pause.
struct Growing<'a> {
    pieces: &'a [String],
    given: &'a Cell<usize>,
}

impl Read for Growing<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(piece) = self.pieces.get(self.given.replace(self.given.get() + 1)) else {
            return Ok(0);
        };
        if piece.is_empty() {
            return Err(csf_log::input::pause());
        }
        piece.as_bytes().read(buffer)
    }
}

/// Follows a log that has the given number of pauses after each piece. Returns each incident, and
/// how many pauses had passed when it was given.
fn follow(pieces: impl IntoIterator<Item = (String, usize)>) -> Vec<(usize, Incident)> {
    let mut all = vec!["booting\n".to_string()];
    for (text, pauses) in pieces {
        all.push(text);
        all.resize(all.len() + pauses, String::new());
    }
    let (pieces, given) = (&all[..], &Cell::new(0));
    let events = Reader::new(Growing { pieces, given }).unwrap();
    let passed = || {
        pieces
            .iter()
            .take(given.get())
            .filter(|it| it.is_empty())
            .count()
    };
    let incidents = events.filter_map(|event| match event.unwrap() {
        Event::Incident(incident) => Some((passed(), *incident)),
        _ => None,
    });
    incidents.collect()
}

#[test]
fn an_incident_is_given_once_after_two_seconds_of_silence() {
    for number in SAMPLES {
        let told = follow([(sample(number), 400)]);
        assert!(told.iter().all(|it| it.0 <= 4), "{number}");
        let outlines = Vec::from_iter(told.iter().map(|it| outline(&it.1)));
        assert_eq!(outlines, causes(sample(number)));
    }
}

#[test]
fn other_programs_chatter_does_not_hold_it_back() {
    let chatter = std::iter::repeat_n(("[ 978.0] usb 1-1: reset\n".to_string(), 1), 100);
    assert_eq!(
        follow([(sample("06b"), 0)].into_iter().chain(chatter))[0].0,
        4
    );
}

#[test]
fn a_short_silence_splits_no_message() {
    let log = sample("04");
    let told = follow(log.split_inclusive('\n').map(|line| (line.to_string(), 1)));
    let said = |it: &Incident| (it.account(), it.outcome());
    assert_eq!(
        Vec::from_iter(told.iter().map(|it| said(&it.1))),
        [said(&read(log).0[0])]
    );
}

#[test]
fn a_loop_is_given_when_it_begins_when_it_is_known_as_one_and_when_it_ends() {
    let round = |at: u32| {
        let script = Script::default().wait(f64::from(at) * 7.0);
        (
            script
                .kbase("Power transition timed out unexpectedly")
                .kbase_reset()
                .dmesg(),
            14,
        )
    };
    let told = follow((0..50).map(round).chain([("quiet\n".into(), 300)]));
    let told = Vec::from_iter(
        told.iter()
            .map(|(pauses, it)| (*pauses, it.rounds, it.is_update)),
    );
    assert_eq!(
        told,
        [(4, 1, false), (18, 2, true), (49 * 14 + 240, 50, true)]
    );
}

#[test]
fn a_storm_that_never_rests_is_given_after_ten_seconds() {
    let line = |at: u32| {
        (
            Script::default()
                .wait(f64::from(at) / 2.0)
                .panthor("AS_ACTIVE bit stuck")
                .dmesg(),
            1,
        )
    };
    assert!((20..=22).contains(&follow((0..100).map(line))[0].0));
}

#[test]
fn the_program_prints_while_its_pipe_is_open() {
    let mut command = Command::new(host_tests::csf_sync());
    let piped = command
        .arg("explain")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut child = piped.spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    stdin.write_all(sample("04").as_bytes()).unwrap();
    let (sender, lines) = std::sync::mpsc::channel();
    let stdout = BufReader::new(child.stdout.take().unwrap());
    std::thread::spawn(move || {
        stdout
            .lines()
            .try_for_each(|line| sender.send(line.unwrap()))
    });
    // This only keeps a broken program from hanging the test.
    let first = lines.recv_timeout(std::time::Duration::from_secs(120));
    drop(stdin);
    assert_eq!(child.wait().unwrap().code(), Some(1));
    assert!(first.unwrap().contains("incident of panthor"));
}
