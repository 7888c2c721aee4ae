//! The layout that all screens share. It uses no colour, and a `>` shows the chosen row too.

use ratatui::Frame;
use ratatui::layout::{Rect, Size};
use ratatui::style::Style;
use ratatui::text::Line;

use super::cursor::Cursor;
use crate::cli::output::harmless;

const LINES_ABOVE_ROWS: u16 = 3;
const LINES_BELOW_ROWS: u16 = 2;

/// The room that a screen has for its list.
#[derive(Clone, Copy)]
pub struct Room {
    pub rows: usize,
    pub columns: usize,
}

impl Room {
    pub fn within(terminal: Size) -> Self {
        let rows = terminal.height.saturating_sub(LINES_ABOVE_ROWS + LINES_BELOW_ROWS);
        Self { rows: rows.into(), columns: terminal.width.into() }
    }
}

/// The text of a whole screen.
#[derive(Default)]
pub struct Page {
    pub title: String,
    /// If this or `status` is too long, its start is cut off.
    pub subtitle: String,
    pub heading: String,
    /// Only the rows that fit, each with one column before it for the `>`.
    pub rows: Vec<String>,
    pub chosen_row: Option<usize>,
    pub status: String,
    /// Whether the user is typing at the end of `status`.
    pub is_typing: bool,
    pub keys: &'static str,
}

fn width(text: &str) -> usize {
    Line::raw(text).width()
}

/// The end of `text`, in at most `columns`.
fn end_of(text: &str, columns: usize) -> String {
    if width(text) <= columns {
        return text.to_owned();
    }
    let mut start = text.len();
    for (offset, _) in text.char_indices().rev() {
        if width(&text[offset..]) + "...".len() > columns {
            break;
        }
        start = offset;
    }
    format!("...{}", &text[start..])
}

impl Page {
    /// Fills in the part of a list that is around the cursor.
    pub fn list<T>(
        &mut self,
        items: &[T],
        cursor: &mut Cursor,
        room: Room,
        row: impl Fn(&T) -> String,
    ) {
        let shown = cursor.scroll(items.len(), room.rows);
        self.chosen_row = cursor.position.checked_sub(shown.start);
        self.rows = items[shown].iter().map(row).collect();
    }

    pub fn draw(&self, frame: &mut Frame<'_>) {
        let area = frame.area();
        let columns = usize::from(area.width);
        let plain = Style::new();
        let mut lines = vec![
            (self.title.clone(), plain.reversed()),
            (end_of(&self.subtitle, columns), plain),
            (format!(" {}", self.heading), plain.bold()),
        ];
        for (number, row) in self.rows.iter().enumerate() {
            let is_chosen = self.chosen_row == Some(number);
            lines.push(if is_chosen {
                (format!(">{row}"), plain.reversed())
            } else {
                (format!(" {row}"), plain)
            });
        }
        let status_line = area.height.saturating_sub(LINES_BELOW_ROWS);
        lines.resize(status_line.into(), (String::new(), plain));
        let status = end_of(&harmless(&self.status), columns.saturating_sub(1));
        if self.is_typing {
            frame.set_cursor_position((width(&status) as u16, status_line));
        }
        lines.push((status, plain));
        lines.push((self.keys.to_owned(), plain.reversed()));

        for (y, (text, style)) in (0..area.height).zip(lines) {
            frame.render_widget(
                Line::styled(harmless(&text), style),
                Rect::new(0, y, area.width, 1),
            );
        }
    }
}
