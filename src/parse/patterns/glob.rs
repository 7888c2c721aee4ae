//! One glob: its syntax, and whether it matches a path.
//!
//! Wildcards work on characters. A byte that is not part of valid UTF-8 counts as one character.

use std::iter::Peekable;
use std::str::Chars;

use crate::common::components;

/// A glob, as one segment for each name of the paths that it matches.
#[derive(Clone, Debug)]
pub(super) struct Glob {
    segments: Box<[Segment]>,
    /// If set, its text is stored folded, and it must be given folded paths.
    ignore_case: bool,
}

#[derive(Clone, Debug)]
enum Segment {
    /// `**`: any number of names, even none.
    AnyNames,
    Name(Box<[Token]>),
}

#[derive(Clone, Debug)]
enum Token {
    ByteString(Box<[u8]>),
    /// `?`
    AnyCharacter,
    /// `*`
    AnyText,
    /// `[a-z]`
    Class(Box<Class>),
}

#[derive(Clone, Debug)]
struct Class {
    negated: bool,
    /// The first and last character of each range.
    ranges: Vec<(char, char)>,
}

/// The one character that a change of case gives, or `original` if it gives several.
fn single(mut changed: impl Iterator<Item = char>, original: char) -> char {
    match (changed.next(), changed.next()) {
        (Some(only), None) => only,
        _ => original,
    }
}

fn upper_case(character: char) -> char {
    single(character.to_uppercase(), character)
}

/// Makes texts that differ only in case equal, character by character.
pub fn fold_case(text: &[u8]) -> Vec<u8> {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let mut folded = Vec::with_capacity(text.len());
    for piece in text.utf8_chunks() {
        for character in piece.valid().chars() {
            // By way of the upper case, so that both forms of the Greek sigma meet.
            let lower = single(upper_case(character).to_lowercase(), character);
            folded.extend_from_slice(lower.encode_utf8(&mut [0; 4]).as_bytes());
        }
        folded.extend_from_slice(piece.invalid());
    }
    folded
}

/// The character that `name` starts with. `None` if it is empty, or starts with a stray byte.
fn first_character(name: &[u8]) -> Option<char> {
    name[..name.len().min(4)].utf8_chunks().next()?.valid().chars().next()
}

/// What follows the first character of `name`. `None` if it is empty.
fn skip_character(name: &[u8]) -> Option<&[u8]> {
    name.get(first_character(name).map_or(1, char::len_utf8)..)
}

impl Class {
    /// Parses what follows a `[`. Without a closing `]` there is no class, and the result is `None`.
    fn parse(rest: &mut Peekable<Chars<'_>>) -> Result<Option<Self>, String> {
        let negated = rest.next_if(|&next| next == '!' || next == '^').is_some();
        let mut ranges: Vec<(char, char)> = Vec::new();
        while let Some(character) = rest.next() {
            if character == ']' && !ranges.is_empty() {
                return Ok(Some(Self { negated, ranges }));
            }
            if character == '-'
                && let Some((first, last)) = ranges.last_mut()
                && let Some(end) = rest.next_if(|&next| next != ']')
            {
                if end < *first {
                    return Err(format!("the range {first}-{end} runs backwards"));
                }
                *last = end;
            } else if character == '['
                && let Some(named) = parse_named_class(rest)
            {
                ranges.extend(named);
            } else {
                ranges.push((character, character));
            }
        }
        Ok(None)
    }

    fn accepts(&self, character: Option<char>, ignore_case: bool) -> bool {
        let is_listed =
            |wanted| self.ranges.iter().any(|&(first, last)| (first..=last).contains(&wanted));
        let listed = character.is_some_and(|character| {
            is_listed(character) || ignore_case && is_listed(upper_case(character))
        });
        listed != self.negated
    }
}

/// Parses the `:digit:]` of a POSIX class, which stands for ASCII characters only.
fn parse_named_class(rest: &mut Peekable<Chars<'_>>) -> Option<Vec<(char, char)>> {
    let ahead: String = rest.clone().take(":xdigit:]".len()).collect();
    let (name, _) = ahead.strip_prefix(':')?.split_once(":]")?;
    let is_member: fn(&char) -> bool = match name {
        "alnum" => char::is_ascii_alphanumeric,
        "alpha" => char::is_ascii_alphabetic,
        "blank" => |character| matches!(character, ' ' | '\t'),
        "cntrl" => char::is_ascii_control,
        "digit" => char::is_ascii_digit,
        "graph" => char::is_ascii_graphic,
        "lower" => char::is_ascii_lowercase,
        "print" => |character| !character.is_ascii_control(),
        "punct" => char::is_ascii_punctuation,
        "space" => |character| matches!(character, ' ' | '\t'..='\r'),
        "upper" => char::is_ascii_uppercase,
        "xdigit" => char::is_ascii_hexdigit,
        _ => return None,
    };
    rest.nth(name.len() + 2);
    Some(('\0'..='\x7f').filter(is_member).map(|member| (member, member)).collect())
}

/// Collects the tokens of the name that is being parsed.
#[derive(Default)]
struct NameBuilder {
    tokens: Vec<Token>,
    /// Plain characters that are not yet a token.
    text: String,
    ignore_case: bool,
}

impl NameBuilder {
    fn end_text(&mut self) {
        if !self.text.is_empty() {
            self.tokens.push(text_token(self.text.as_bytes(), self.ignore_case));
            self.text.clear();
        }
    }

    fn push(&mut self, wildcard: Token) {
        self.end_text();
        self.tokens.push(wildcard);
    }

    fn finish(&mut self) -> Segment {
        self.end_text();
        let tokens = std::mem::take(&mut self.tokens);
        match tokens[..] {
            [Token::AnyText, Token::AnyText] => Segment::AnyNames,
            _ => Segment::Name(tokens.into()),
        }
    }
}

fn text_token(text: &[u8], ignore_case: bool) -> Token {
    Token::ByteString(if ignore_case { fold_case(text).into() } else { text.into() })
}

impl Glob {
    /// Parses a glob that has no slash at either end. The error says what is wrong with it.
    pub fn parse(text: &str, ignore_case: bool) -> Result<Self, String> {
        let mut segments = Vec::new();
        let mut name = NameBuilder { ignore_case, ..NameBuilder::default() };
        let mut rest = text.chars().peekable();
        let mut classes_can_close = true;
        while let Some(character) = rest.next() {
            match character {
                '/' => segments.push(name.finish()),
                '?' => name.push(Token::AnyCharacter),
                '*' => name.push(Token::AnyText),
                '\\' => match rest.next() {
                    Some('/') => segments.push(name.finish()),
                    Some(escaped) => name.text.push(escaped),
                    None => return Err("it ends in a backslash".into()),
                },
                '[' if classes_can_close => {
                    let mut after_class = rest.clone();
                    if let Some(class) = Class::parse(&mut after_class)? {
                        name.push(Token::Class(Box::new(class)));
                        rest = after_class;
                    } else {
                        name.text.push('[');
                        classes_can_close = false;
                    }
                }
                plain => name.text.push(plain),
            }
        }
        segments.push(name.finish());
        // `folder/**` is what lies in the folder, and not the folder itself.
        if let [_, .., Segment::AnyNames] = segments[..] {
            segments.push(Segment::Name(Box::new([Token::AnyText])));
        }
        Ok(Self { segments: segments.into(), ignore_case })
    }

    /// The glob that matches this path alone, whatever characters it has.
    pub fn literal(path: &[u8], ignore_case: bool) -> Self {
        let segment = |name| Segment::Name(Box::new([text_token(name, ignore_case)]));
        Self { segments: components(path).map(segment).collect(), ignore_case }
    }

    /// The same glob, matching below any folder too.
    pub fn at_any_depth(self) -> Self {
        let segments = [Segment::AnyNames].into_iter().chain(self.segments).collect();
        Self { segments, ..self }
    }

    pub fn ignores_case(&self) -> bool {
        self.ignore_case
    }

    /// The pieces of plain text, each of which a matching path must contain.
    pub fn texts(&self) -> Vec<&[u8]> {
        let mut texts = Vec::new();
        for segment in &self.segments {
            let Segment::Name(tokens) = segment else { continue };
            for token in tokens {
                if let Token::ByteString(text) = token {
                    texts.push(&text[..]);
                }
            }
        }
        texts
    }

    /// Whether it matches the path that has these names.
    pub fn matches(&self, names: &[&[u8]]) -> bool {
        // Most globs are `**/name`, and most paths fail on their last name.
        if let (Some(Segment::Name(tokens)), Some(last)) = (self.segments.last(), names.last())
            && !self.matches_name(tokens, last)
        {
            return false;
        }
        let mut segments = &self.segments[..];
        let mut names = names;
        // Where to go on if the latest `**` must take one more name.
        let mut fallback = None;
        loop {
            match (segments, names) {
                ([], []) => return true,
                ([Segment::AnyNames, later @ ..], _) => {
                    segments = later;
                    fallback = Some((segments, names));
                }
                ([Segment::Name(tokens), later @ ..], [name, later_names @ ..])
                    if self.matches_name(tokens, name) =>
                {
                    segments = later;
                    names = later_names;
                }
                _ => {
                    let Some((after_stars, [_, later_names @ ..])) = fallback else { return false };
                    segments = after_stars;
                    names = later_names;
                    fallback = Some((segments, names));
                }
            }
        }
    }

    /// Whether it could match something below the folder that has these names.
    pub fn may_match_below(&self, names: &[&[u8]]) -> bool {
        for (segment, name) in self.segments.iter().zip(names) {
            match segment {
                Segment::AnyNames => return true,
                Segment::Name(tokens) if self.matches_name(tokens, name) => {}
                Segment::Name(_) => return false,
            }
        }
        self.segments.len() > names.len()
    }

    fn matches_name(&self, mut tokens: &[Token], mut name: &[u8]) -> bool {
        // Where to go on if the latest `*` must take one more character.
        let mut fallback = None;
        loop {
            let rest = match tokens.first() {
                None if name.is_empty() => return true,
                None => None,
                Some(Token::AnyText) => {
                    fallback = Some((&tokens[1..], name));
                    Some(name)
                }
                Some(Token::ByteString(text)) => name.strip_prefix(&text[..]),
                Some(Token::AnyCharacter) => skip_character(name),
                Some(Token::Class(class))
                    if class.accepts(first_character(name), self.ignore_case) =>
                {
                    skip_character(name)
                }
                Some(Token::Class(_)) => None,
            };
            if let Some(rest) = rest {
                tokens = &tokens[1..];
                name = rest;
                continue;
            }
            let Some((after_star, from)) = fallback else { return false };
            let Some(later) = skip_character(from) else { return false };
            tokens = after_star;
            name = later;
            fallback = Some((tokens, name));
        }
    }
}
