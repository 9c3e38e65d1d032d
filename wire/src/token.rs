//! One-time tokens, by which a new node or another site comes to be trusted.
//!
//! A token holds a certificate whose only right is to redeem it, so even that first connection
//! is mutual TLS.

use std::fmt;
use std::str::FromStr;

use data_encoding::BASE64URL_NOPAD;
use serde::{Deserialize, Serialize};

use crate::{Credentials, decode, encode};

/// Names the format and its version.
const PREFIX: &str = "sv1-";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Token {
    /// Where the issuing site's nodes listen.
    pub nodes: Vec<String>,
    pub credentials: Credentials,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("this is not a shardvol token: one starts with {PREFIX}")]
    Foreign,
    #[error("the token is cut short or mistyped; copy all of it again")]
    Damaged,
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = encode(self);
        bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
        write!(f, "{PREFIX}{}", BASE64URL_NOPAD.encode(&bytes))
    }
}

impl FromStr for Token {
    type Err = TokenError;

    /// White space is ignored, since mail and terminals fold long lines.
    fn from_str(text: &str) -> Result<Self, TokenError> {
        let text: String = text.split_whitespace().collect();
        let text = text.strip_prefix(PREFIX).ok_or(TokenError::Foreign)?;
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
    use crate::{Authority, Role};

    #[test]
    fn a_folded_token_is_read_and_a_cut_one_is_refused() {
        let credentials = Authority::create().unwrap().issue(Role::Client).unwrap();
        let token = Token { nodes: vec!["a:1".to_owned()], credentials };
        let text = token.to_string();
        assert_eq!(format!(" {}\r\n{}\n", &text[..80], &text[80..]).parse(), Ok(token));
        assert_eq!(text[..text.len() - 4].parse::<Token>(), Err(TokenError::Damaged));
        assert_eq!("hello".parse::<Token>(), Err(TokenError::Foreign));
    }
}
