//! `blob://[HOST]/VOL/PATH`. The path is taken byte for byte, with no percent-decoding.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use clap::builder::{OsStringValueParser, TypedValueParser, ValueParser, ValueParserFactory};

use crate::cli::Usage;

#[derive(Clone, Debug, PartialEq)]
pub struct Url {
    pub host: Option<String>,
    pub volume: String,
    /// It starts with `/`.
    pub path: PathBuf,
}

fn split(bytes: &[u8]) -> (&[u8], &[u8]) {
    bytes.split_at(bytes.iter().position(|byte| *byte == b'/').unwrap_or(bytes.len()))
}

impl Url {
    fn parse(text: OsString) -> Result<Self, Usage> {
        let wrong = || Usage("write blob://HOST/VOL/PATH, or blob:///VOL/PATH for the configured site".to_owned());
        let (host, rest) = split(text.as_bytes().strip_prefix(b"blob://").ok_or_else(wrong)?);
        let (volume, path) = split(rest.get(1..).ok_or_else(wrong)?);
        let (Ok(host), Ok(volume), false) = (str::from_utf8(host), str::from_utf8(volume), volume.is_empty()) else {
            return Err(wrong());
        };
        let path = PathBuf::from(OsStr::from_bytes(if path.is_empty() { b"/" } else { path }));
        if path.components().any(|part| part == Component::ParentDir) {
            return Err(Usage("a path in a volume cannot hold `..`".to_owned()));
        }
        Ok(Self { host: (!host.is_empty()).then(|| host.to_owned()), volume: volume.to_owned(), path })
    }

    /// Another path in the same volume.
    pub fn at(&self, path: &Path) -> Self {
        Self { path: path.to_owned(), ..self.clone() }
    }
}

impl ValueParserFactory for Url {
    type Parser = ValueParser;

    fn value_parser() -> ValueParser {
        OsStringValueParser::new().try_map(Self::parse).into()
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "blob://{}/{}{}", self.host.as_deref().unwrap_or_default(), self.volume, printable(&self.path))
    }
}

/// On one line, with `\xNN` for the bytes that are no text or that a terminal would obey.
pub fn printable(path: &Path) -> String {
    let (escape, mut text) =
        (|bytes: &[u8]| String::from_iter(bytes.iter().map(|byte| format!("\\x{byte:02x}"))), String::new());
    for chunk in path.as_os_str().as_bytes().utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\\' => text += "\\\\",
                _ if character.is_control() => text += &escape(character.to_string().as_bytes()),
                _ => text.push(character),
            }
        }
        text += &escape(chunk.invalid());
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_has_a_volume_and_keeps_the_bytes_of_its_path() {
        let parse = |text: &[u8]| Url::parse(OsStr::from_bytes(text).into()).map(|url| url.to_string()).ok();
        assert_eq!(parse(b"blob:///vol").unwrap(), "blob:///vol/");
        assert_eq!(parse(b"blob://[::1]:5/vol@snap/a%20b/").unwrap(), "blob://[::1]:5/vol@snap/a%20b/");
        assert_eq!(parse(b"blob:///vol/\xc3\xa9 \xf2\n\\").unwrap(), r"blob:///vol/é \xf2\x0a\\");
        for wrong in ["vol/file", "blob://vol", "blob:///", "blob:////file", "blob:///vol/a/../b"] {
            assert_eq!(parse(wrong.as_bytes()), None, "{wrong}");
        }
    }
}
