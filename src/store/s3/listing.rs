//! Pages of a listing, as XML, before `object_store` reads them.

use object_store::path::Path;
use quick_xml::escape::{EscapeError, unescape};

use super::failure::element;

/// Whether a page is the last, or leads to one other than itself.
pub fn is_sound_page(xml: &str, token: Option<&str>) -> bool {
    xml.contains("</ListBucketResult>")
        && match element(xml, "NextContinuationToken").filter(|next| !next.is_empty()) {
            Some(next) => Some(next) != token,
            None => element(xml, "IsTruncated") != Some("true"),
        }
}

/// The page without the keys that `object_store` cannot represent. One such as `a//b` would fail the
/// whole listing, and the folder marker `a/` would pass for the file `a`. seqbak writes neither.
pub fn without_strays(xml: &str) -> String {
    let xml = retain(xml, "Contents", "Key", |key| is_path(key) && !key.ends_with('/'));
    retain(&xml, "CommonPrefixes", "Prefix", is_path)
}

fn is_path(escaped: &str) -> bool {
    match unescape(escaped) {
        Ok(key) => Path::parse(key).is_ok(),
        Err(EscapeError::InvalidCharRef(_)) => false,
        // The page itself is broken, which is for the parser to report.
        Err(_) => true,
    }
}

/// Drops each element called `item` whose child `field` has a text that is not `wanted`.
fn retain(xml: &str, item: &str, field: &str, wanted: impl Fn(&str) -> bool) -> String {
    let item_start = format!("<{item}>");
    let item_end = format!("</{item}>");
    let field_start = format!("<{field}>");
    let mut kept = String::with_capacity(xml.len());
    for piece in xml.split_inclusive(&item_end) {
        if let Some((before, content)) = piece.split_once(&item_start)
            && content.ends_with(&item_end)
            && let Some((_, rest)) = content.split_once(&field_start)
            && let Some((text, _)) = rest.split_once('<')
            && !wanted(text)
        {
            kept.push_str(before);
        } else {
            kept.push_str(piece);
        }
    }
    kept
}
