//! How sizes, times, tables and entries are shown, as text and as JSON.

use std::fmt::Display;

use jiff::tz::TimeZone;
use seqbak::internal::{Body, Entry, Saved, Text, Time};
use serde_json::{Value, json};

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

/// The share of `whole` that is saved if only `part` is kept.
pub fn savings(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { 1.0 - part as f64 / whole as f64 }
}

/// Never rounds up to 100%.
pub fn percent(share: f64) -> String {
    format!("{:.1}%", if share < 1.0 { (share * 100.0).min(99.9) } else { 100.0 })
}

/// "40.0% saved", or the plain truth where metadata outweighs the savings.
pub fn saved(part: u64, whole: u64) -> String {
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

/// Adds a name to a JSON object. One that is not UTF-8 also goes, exactly, into `<key>_hex`.
pub fn with_name(mut object: Value, key: &str, name: &[u8]) -> Value {
    object[key] = String::from_utf8_lossy(name).into();
    if str::from_utf8(name).is_err() {
        object[format!("{key}_hex")] = hex::encode(name).into();
    }
    object
}

pub fn with_names<'a>(
    mut object: Value,
    key: &str,
    names: impl IntoIterator<Item = &'a Text>,
) -> Value {
    let names: Vec<&Text> = names.into_iter().collect();
    object[key] = names.iter().map(|name| String::from_utf8_lossy(name)).collect();
    if names.iter().any(|name| str::from_utf8(name).is_err()) {
        object[format!("{key}_hex")] = names.iter().map(|name| hex::encode(&name[..])).collect();
    }
    object
}

/// The fields of both objects.
pub fn merged(mut object: Value, more: Value) -> Value {
    if let (Some(object), Value::Object(more)) = (object.as_object_mut(), more) {
        object.extend(more);
    }
    object
}

pub fn problem_json(path: &[u8], reason: impl Display) -> Value {
    with_name(json!({ "reason": reason.to_string() }), "path", path)
}

pub fn snapshot_json(saved: &Saved) -> Value {
    let object = json!({
        "id": saved.id.to_string(),
        "time": saved.time.to_string(),
        "parent": saved.parent.map(|id| id.to_string()),
        "original": saved.original.map(|id| id.to_string()),
        "files": saved.totals.files,
        "total_bytes": saved.totals.bytes,
        "errors": saved.totals.omitted,
        "omissions": saved.omissions.iter().map(|omission| problem_json(&omission.path, &omission.reason)).collect::<Value>(),
    });
    let object =
        with_name(with_name(object, "hostname", &saved.hostname), "username", &saved.username);
    with_names(with_names(object, "paths", saved.paths()), "tags", &saved.tags)
}

pub fn entry_json(path: &[u8], entry: &Entry) -> Value {
    let object = json!({
        "type": entry.body.kind_name(),
        "size": entry.size(),
        "mode": entry.mode,
        "uid": entry.uid,
        "gid": entry.gid,
        "mtime": entry.mtime.to_string(),
    });
    match &entry.body {
        Body::Symlink(target) => with_name(with_name(object, "path", path), "target", target),
        _ => with_name(object, "path", path),
    }
}

/// As `ls -l` shows it.
pub fn mode(entry: &Entry) -> String {
    let mut text = String::from(match entry.body {
        Body::File(_) => '-',
        Body::Folder(_) => 'd',
        Body::Symlink(_) => 'l',
        Body::Fifo => 'p',
        Body::Socket => 's',
        Body::CharDevice { .. } => 'c',
        Body::BlockDevice { .. } => 'b',
    });
    for (class, last) in [(2, b"-xSs"), (1, b"-xSs"), (0, b"-xTt")] {
        let bit = |at: u32| (entry.mode >> at & 1) as usize;
        let letters = [
            b"-r"[bit(3 * class + 2)],
            b"-w"[bit(3 * class + 1)],
            last[bit(3 * class) + 2 * bit(9 + class)],
        ];
        text.extend(letters.map(char::from));
    }
    text
}
