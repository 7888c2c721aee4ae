//! Looks up `AWS_*` variables. They are checked here because `object_store` panics on a value that
//! cannot go in a header or URL. Errors name a variable, never its value.

use reqwest::Url;

/// Names and values. Of two with one name the later counts, and an empty one is unset.
#[derive(Clone, Copy)]
pub struct Variables<'a>(pub &'a [(String, String)]);

impl<'a> Variables<'a> {
    /// Any text, such as a path or a command.
    pub fn text(self, name: &str) -> Option<&'a str> {
        let (_, value) = self.0.iter().rfind(|(other, _)| other == name)?;
        Some(value.trim()).filter(|value| !value.is_empty())
    }

    /// The first of `names` that is set. It must be fit for a header.
    pub fn word(self, names: &[&str]) -> Result<Option<String>, String> {
        match names.iter().find_map(|name| Some((name, self.text(name)?))) {
            Some((name, value)) if !is_word(value) => {
                Err(format!("{name} has a space or a character that is not printable ASCII"))
            }
            found => Ok(found.map(|(_, value)| value.to_owned())),
        }
    }

    /// The first of `names` that is set, as the address of a server.
    pub fn url(self, names: &[&str]) -> Result<Option<Url>, String> {
        let Some(text) = self.word(names)? else { return Ok(None) };
        let url = Url::parse(&text).ok().filter(is_plain_endpoint);
        url.map(Some).ok_or_else(|| {
            let names = names.join(" or ");
            format!("{names} must look like https://host[:port], with no user, password or query")
        })
    }
}

pub fn is_word(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic())
}

fn is_plain_endpoint(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https")
        && url.username().is_empty()
        && url.password().or(url.query()).or(url.fragment()).is_none()
        && url.as_str().len() <= 2048
        && url.as_str().parse::<http::Uri>().is_ok()
}
