//! Reads the files that people edit or paste. An error names the line, and never quotes a key.

use std::io::Read;
use std::path::Path;

use rustls_pki_types::pem::PemObject;
use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue, Deserializer};

use super::{ConfigError, FORMAT, invalid};

/// Far more than any settings file or certificate needs.
const MAX_FILE: u64 = 1 << 20;
/// A byte-order mark, a space of no width, and the end mark of DOS.
const UNSEEN: [char; 3] = ['\u{feff}', '\u{200b}', '\u{1a}'];

fn at(path: &Path, text: &str, offset: usize, cause: impl ToString) -> ConfigError {
    let line = 1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
    ConfigError::Line { path: path.to_owned(), line, cause: cause.to_string() }
}

/// Reads text as editors save it: UTF-8, or UTF-16 with a byte-order mark, with any line ends
/// and with no space around its lines.
fn read_text(path: &Path) -> Result<String, ConfigError> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .map_err(|cause| ConfigError::Read { path: path.to_owned(), cause })?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(invalid(path, "it is larger than 1 MiB"));
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    let sound = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid()).split('\0').next().unwrap_or_default();
    let unreadable = at(path, sound, sound.len(), "save the file as UTF-8");
    let text = match bytes[..] {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes).ok().filter(|text| !text.contains('\0')),
    };
    let text = text.ok_or(unreadable)?;
    let text = text.replace("\r\n", "\n").replace('\r', "\n").replace('\u{a0}', " ").replace(UNSEEN, "");
    Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}

/// Reads a settings file, after checking its format.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T, ConfigError> {
    let text = read_text(path)?;
    let located = |error: toml::de::Error| match error.span() {
        // A key that is missing has no line.
        Some(span) if !error.message().starts_with("missing field") => {
            at(path, &text, span.start.min(text.trim_end().len()), error.message())
        }
        _ => invalid(path, error.message()),
    };
    let mut table = DeTable::parse(&text).map_err(located)?;
    let format = table.get_mut().remove("format");
    let format = format.ok_or_else(|| invalid(path, format!("it needs the line `format = {FORMAT}`")))?;
    match format.get_ref().as_integer().and_then(|number| i64::from_str_radix(number.as_str(), number.radix()).ok()) {
        Some(found) if found == i64::from(FORMAT) => {}
        Some(found) if found > i64::from(FORMAT) => return Err(ConfigError::Format { path: path.to_owned(), found }),
        _ => return Err(at(path, &text, format.span().start, format!("write `format = {FORMAT}`"))),
    }
    for (_, value) in table.get_mut().iter_mut() {
        if let DeValue::String(string) = value.get_mut() {
            *string = string.trim().to_owned().into();
        }
    }
    T::deserialize(Deserializer::from(table)).map_err(located)
}

pub(super) fn read_pem<T: PemObject>(path: &Path) -> Result<T, ConfigError> {
    let text = read_text(path)?;
    let is_sound =
        |line: &str| line.starts_with("-----") || line.chars().all(|c| c.is_ascii_alphanumeric() || "+/= ".contains(c));
    T::from_pem_slice(text.as_bytes()).map_err(|_| {
        let mut body = text.lines().zip(1..).skip_while(|(line, _)| !line.starts_with("-----BEGIN"));
        match body.find(|(line, _)| !is_sound(line)) {
            Some((_, line)) => ConfigError::Line {
                path: path.to_owned(),
                line,
                cause: "it is not Base64; copy the file again".to_owned(),
            },
            None => invalid(path, "it is cut short, or holds something else; copy it again, from BEGIN to END"),
        }
    })
}

#[cfg(test)]
mod tests {
    use std::fs;

    use shardvol_format::{Authority, Credentials, Role};
    use shardvol_net::Issuing;

    use super::*;
    use crate::{InFolder, SiteFile};

    /// The same text, as editors save it and as it is pasted.
    fn forms(text: &str) -> Vec<Vec<u8>> {
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        vec![
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            windows.into(),
            text.replace('\n', "\r").into(),
            format!("  {}", text.replace('\n', " \t\n\u{a0} ")).into(),
            text.trim_end().into(),
        ]
    }

    fn load(bytes: &[u8]) -> Result<Vec<String>, ConfigError> {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("site.toml"), bytes).unwrap();
        SiteFile::load(folder.path()).map(|file| file.nodes)
    }

    #[test]
    fn a_site_file_is_read_as_editors_save_it() {
        for bytes in forms("format =\u{a0}1\n\nnodes = [\n\" one \",\n\"two:5\"]\n") {
            assert_eq!(load(&bytes).unwrap(), ["one:24007", "two:5"]);
        }
        assert!(matches!(load(b"format = 2\nservers = []"), Err(ConfigError::Format { found: 2, .. })));
    }

    #[test]
    fn an_error_names_its_line() {
        for (text, expected, words) in [
            ("format = 1\n\nnodes = [\n\"one\",\n\"t w o\",\n]\n", 5, "'t w o' is not an address"),
            ("format = 1\nnodes = [\"one\"]\nnode = 2\n", 3, "unknown field `node`, expected `nodes`"),
            ("format = 1\nnodes = \"one\"\n", 2, "expected a sequence"),
            ("format = 1\nnodes = []\n", 2, "names no node"),
            ("format = 1\nnodes = [\"one\"\n", 2, "]"),
            ("# site\nformat = \"1\"\nnodes = [\"one\"]\n", 2, "format = 1"),
        ] {
            for bytes in forms(text) {
                let error = load(&bytes).unwrap_err().to_string();
                assert!(error.contains(&format!("at line {expected}: ")) && error.contains(words), "{text}: {error}");
            }
        }
        assert!(matches!(load(b"format = 1\n# caf\xe9\n"), Err(ConfigError::Line { line: 2, .. })));
    }

    #[test]
    fn a_pasted_key_is_read_and_a_damaged_one_is_not_quoted() {
        let (folder, credentials) =
            (tempfile::tempdir().unwrap(), Authority::create().unwrap().issue(Role::Node).unwrap());
        credentials.save(folder.path()).unwrap();
        let path = folder.path().join("key.pem");
        let text = fs::read_to_string(&path).unwrap();
        for bytes in forms(&text) {
            fs::write(&path, bytes).unwrap();
            assert!(Credentials::load(folder.path()).unwrap() == credentials);
        }
        let secret = text.lines().nth(2).unwrap();
        fs::write(&path, text.replace(secret, &format!("> {secret}"))).unwrap();
        let error = Credentials::load(folder.path()).unwrap_err().to_string();
        assert!(error.contains("at line 3: ") && !error.contains(secret), "{error}");
    }
}
