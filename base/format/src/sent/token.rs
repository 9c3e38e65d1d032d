//! One-time tokens, by which a new node or another site comes to be trusted.
//!
//! A token holds a certificate whose only right is to redeem it, so even that first connection
//! is mutual TLS.

use std::fmt;
use std::str::FromStr;

use data_encoding::BASE64URL_NOPAD;
use serde::{Deserialize, Serialize};

use crate::stored::credentials::Credentials;
use crate::{decode, encode};

/// A token starts with these two and a dash.
const PREFIX: &str = "sv";
const FORMAT: u32 = 1;
/// What web pages and editors put into a long word, or before a text.
const INVISIBLE: [char; 4] = ['\u{ad}', '\u{200b}', '\u{2060}', '\u{feff}'];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Token {
    /// Where the issuing site's nodes listen.
    pub nodes: Vec<String>,
    pub credentials: Credentials,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("this is not a shardvol token: one starts with {PREFIX}{FORMAT}-")]
    Foreign,
    #[error("the token has format {found}, and this release reads format {FORMAT}; run the same release on both sides")]
    Format { found: u32 },
    #[error("the token is cut short or mistyped; copy all of it again")]
    Damaged,
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = encode(self);
        bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
        write!(f, "{PREFIX}{FORMAT}-{}", BASE64URL_NOPAD.encode(&bytes))
    }
}

impl FromStr for Token {
    type Err = TokenError;

    /// White space is ignored, since mail and terminals fold long lines.
    fn from_str(text: &str) -> Result<Self, TokenError> {
        let text = text.replace(|c: char| c.is_whitespace() || INVISIBLE.contains(&c), "");
        let parts = text.strip_prefix(PREFIX).and_then(|rest| rest.split_once('-'));
        let (format, text) = parts.ok_or(TokenError::Foreign)?;
        match format.parse().map_err(|_| TokenError::Foreign)? {
            FORMAT => {}
            found => return Err(TokenError::Format { found }),
        }
        let bytes = BASE64URL_NOPAD.decode(text.as_bytes()).map_err(|_| TokenError::Damaged)?;
        match bytes.split_last_chunk() {
            Some((body, checksum)) if crc32c::crc32c(body).to_le_bytes() == *checksum => {
                decode(body).map_err(|_| TokenError::Damaged)
            }
            _ => Err(TokenError::Damaged),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folded_token_is_read_and_a_cut_one_is_refused() {
        let credentials = Credentials { authority: vec![1; 300], certificate: vec![2; 300], key: vec![3; 48] };
        let token = Token { nodes: vec!["a:1".to_owned()], credentials };
        let text = token.to_string();
        assert_eq!(format!("\u{feff} {}\r\n\u{a0}{}\u{200b}\n", &text[..80], &text[80..]).parse(), Ok(token));
        assert_eq!(text.replacen("sv1", "sv2", 1).parse::<Token>(), Err(TokenError::Format { found: 2 }));
        assert_eq!(text[..text.len() - 4].parse::<Token>(), Err(TokenError::Damaged));
        assert_eq!("hello".parse::<Token>(), Err(TokenError::Foreign));
    }
}
