//! How sizes, times, tables and entries are shown as text.

use std::fmt::Display;

use jiff::tz::TimeZone;
use seqbak::internal::{Body, Entry, Time};

pub fn size(bytes: u64) -> String {
    const UNITS: [&str; 6] = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match bytes.checked_ilog(1024).unwrap_or(0) {
        0 => format!("{bytes} B"),
        power => format!(
            "{:.1} {}",
            bytes as f64 / 1024f64.powi(power as i32),
            UNITS[power as usize - 1]
        ),
    }
}

/// The step from one size to another, with its sign.
pub fn size_change(old: u64, new: u64) -> String {
    format!("{}{}", if new < old { '-' } else { '+' }, size(new.abs_diff(old)))
}

/// The share of `whole` that is saved if only `part` is kept.
pub fn savings(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { 1.0 - part as f64 / whole as f64 }
}

/// A share as a percentage. It is never rounded up to 100%.
pub fn percent(share: f64) -> String {
    format!("{:.1}%", if share < 1.0 { (share * 100.0).min(99.9) } else { 100.0 })
}

/// "40.0% saved", or the plain truth where metadata outweighs the savings.
pub fn share_saved(part: u64, whole: u64) -> String {
    if part >= whole {
        "no savings".to_owned()
    } else {
        format!("{} saved", percent(savings(part, whole)))
    }
}

pub fn count(number: impl TryInto<u64> + Copy + Display, noun: &str) -> String {
    format!("{number} {noun}{}", if number.try_into().ok() == Some(1) { "" } else { "s" })
}

pub fn local_time(time: Time) -> String {
    let local = time.timestamp().map(|time| time.to_zoned_datetime(TimeZone::system()));
    local.map_or_else(|| time.to_string(), |local| local.strftime("%Y-%m-%d %H:%M:%S").to_string())
}

/// A span of time in the largest unit of which it has two, such as `36 h`.
pub fn age(seconds: u64) -> String {
    const UNITS: [(u64, &str); 3] = [(86_400, "days"), (3600, "h"), (60, "min")];
    let (unit, name) = UNITS.into_iter().find(|(unit, _)| seconds >= 2 * unit).unwrap_or((1, "s"));
    format!("{} {name}", seconds / unit)
}

pub fn list<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    const SHOWN: usize = 8;
    let mut items = items.into_iter();
    let shown: Vec<String> = items.by_ref().take(SHOWN).map(|item| item.to_string()).collect();
    match items.count() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// Columns whose heading starts with `>` are aligned to the right.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<[String; N]> =
        [headings.map(|heading| heading.trim_start_matches('>').to_owned())]
            .into_iter()
            .chain(rows)
            .collect();
    let widths: [usize; N] = std::array::from_fn(|at| {
        rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0).min(60)
    });
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).zip(headings);
        let cells = cells.map(|((cell, width), heading)| {
            if heading.starts_with('>') {
                format!("{cell:>width$}")
            } else {
                format!("{cell:<width$}")
            }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// An entry's type and mode, as `ls -l` shows them.
pub fn mode(entry: &Entry) -> String {
    let mut text = String::from(match entry.body {
        Body::File(_) | Body::UnpackedFile(_) => '-',
        Body::Folder(_) => 'd',
        Body::Symlink(_) => 'l',
        Body::Fifo => 'p',
        Body::Socket => 's',
        Body::CharDevice { .. } => 'c',
        Body::BlockDevice { .. } => 'b',
    });
    let mode = entry.mode;
    text += &rights(mode >> 6, mode & 0o4000 != 0, 's');
    text += &rights(mode >> 3, mode & 0o2000 != 0, 's');
    text += &rights(mode, mode & 0o1000 != 0, 't');
    text
}

/// The letters for the lowest three `bits`. A special bit, such as setuid, shares the last place.
fn rights(bits: u32, has_special_bit: bool, special_letter: char) -> String {
    let read = if bits & 0o4 != 0 { 'r' } else { '-' };
    let write = if bits & 0o2 != 0 { 'w' } else { '-' };
    let may_execute = bits & 0o1 != 0;
    let execute = match (has_special_bit, may_execute) {
        (true, true) => special_letter,
        (true, false) => special_letter.to_ascii_uppercase(),
        (false, true) => 'x',
        (false, false) => '-',
    };
    String::from_iter([read, write, execute])
}
