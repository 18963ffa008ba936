// SPDX-License-Identifier: GPL-2.0

//! Breaks lines as mail programs and terminals do.

/// Breaks at the last space that fits, and never within a word.
pub fn words(text: &str, columns: usize) -> String {
    let mut wrapped = String::new();
    for mut line in text.lines() {
        while line.len() > columns {
            let fitting = line[..=columns].trim_end_matches(|it| it != ' ').trim_end();
            let end = match fitting.trim_start().is_empty() {
                true => line[columns..]
                    .find(' ')
                    .map_or(line.len(), |at| columns + at),
                false => fitting.len(),
            };
            wrapped.extend([&line[..end], "\n"]);
            line = line[end..].trim_start();
        }
        wrapped.extend(
            (!line.is_empty())
                .then_some([line, "\n"])
                .into_iter()
                .flatten(),
        );
    }
    wrapped
}

/// Breaks at exactly that column, as a terminal does.
pub fn anywhere(text: &str, columns: usize) -> String {
    let pieces = text
        .lines()
        .flat_map(|line| line.as_bytes().chunks(columns));
    String::from_utf8(pieces.flat_map(|it| [it, b"\n"].concat()).collect()).unwrap()
}
