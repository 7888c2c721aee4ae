//! The keys that the browser knows.

use ratatui::crossterm::event::{Event, KeyCode, KeyModifiers};

use super::cursor::Move;

/// A key that has been pressed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Key {
    Character(char),
    Move(Move),
    Enter,
    Left,
    Right,
    Backspace,
    Escape,
    ClearLine,
    Interrupt,
    Suspend,
    Redraw,
}

impl Key {
    pub fn of(event: &Event) -> Option<Self> {
        let pressed = event.as_key_press_event()?;
        if pressed.modifiers.contains(KeyModifiers::CONTROL) {
            return match pressed.code {
                KeyCode::Char('c') => Some(Self::Interrupt),
                KeyCode::Char('z') => Some(Self::Suspend),
                KeyCode::Char('l') => Some(Self::Redraw),
                KeyCode::Char('u') => Some(Self::ClearLine),
                KeyCode::Char('h') => Some(Self::Backspace),
                KeyCode::Char('j') => Some(Self::Enter),
                _ => None,
            };
        }
        match pressed.code {
            KeyCode::Char(character) => Some(Self::Character(character)),
            KeyCode::Up => Some(Self::Move(Move::Up)),
            KeyCode::Down => Some(Self::Move(Move::Down)),
            KeyCode::PageUp => Some(Self::Move(Move::PageUp)),
            KeyCode::PageDown => Some(Self::Move(Move::PageDown)),
            KeyCode::Home => Some(Self::Move(Move::First)),
            KeyCode::End => Some(Self::Move(Move::Last)),
            KeyCode::Enter => Some(Self::Enter),
            KeyCode::Left => Some(Self::Left),
            KeyCode::Right => Some(Self::Right),
            KeyCode::Backspace => Some(Self::Backspace),
            KeyCode::Esc => Some(Self::Escape),
            _ => None,
        }
    }

    /// The key that this one stands for in a list, where vi's letters work too.
    pub fn in_list(self) -> Self {
        match self {
            Self::Character('k') => Self::Move(Move::Up),
            Self::Character('j') => Self::Move(Move::Down),
            Self::Character('g') => Self::Move(Move::First),
            Self::Character('G') => Self::Move(Move::Last),
            Self::Character('l') | Self::Right => Self::Enter,
            Self::Character('h') | Self::Backspace | Self::Escape => Self::Left,
            other => other,
        }
    }
}
