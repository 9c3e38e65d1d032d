//! Where a process gets master keys: a file or a command, with a key on each line. The first wraps, and any unwraps.

use std::fmt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;

use super::{Encryption, Key, KeyError, KeyName, Wrapping};

/// In a client's folder: keys for whichever volumes need them.
const USUAL_FILE: &str = "volume.key";
const COMMAND_PATIENCE: Duration = Duration::from_secs(20);
/// Far more than any list of keys.
const LONGEST: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub enum KeySource {
    File(PathBuf),
    /// For `sh -c`.
    Command(String),
    Given(Key),
}

/// A command's words may hold a password.
impl fmt::Display for KeySource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Command(_) => f.write_str("the key command's output"),
            Self::Given(_) => f.write_str("what was given"),
        }
    }
}

async fn run(command: &str) -> std::io::Result<Vec<u8>> {
    let mut shell = tokio::process::Command::new("sh");
    let child = shell.args(["-c", command]).stdin(Stdio::null()).stdout(Stdio::piped()).kill_on_drop(true).spawn()?;
    let output =
        tokio::time::timeout(COMMAND_PATIENCE, child.wait_with_output()).await?.map(|it| (it.status, it.stdout));
    let (status, stdout) = output?;
    if status.success() { Ok(stdout) } else { Err(std::io::Error::other(format!("it failed with {status}"))) }
}

async fn read(path: &Path) -> std::io::Result<Vec<u8>> {
    use tokio::io::AsyncReadExt;
    let mut bytes = Vec::new();
    tokio::fs::File::open(path).await?.take(LONGEST).read_to_end(&mut bytes).await.map(|_| bytes)
}

impl KeySource {
    /// There is at least one.
    async fn load(&self) -> Result<Vec<Key>, KeyError> {
        let bytes = match self {
            Self::File(path) => read(path).await,
            Self::Command(command) => run(command).await,
            Self::Given(key) => return Ok(vec![key.clone()]),
        };
        let from = || self.to_string();
        let bytes = bytes.map_err(|cause| KeyError::Unreadable { from: from(), cause: cause.to_string() })?;
        let text = String::from_utf8_lossy(&bytes);
        let lines =
            text.trim_start_matches('\u{feff}').lines().map(|line| line.split('#').next().unwrap_or_default().trim());
        let parse = |(text, line)| Key::from_hex(text).ok_or_else(|| KeyError::Malformed { from: from(), line });
        let keys: Vec<_> = lines.zip(1..).filter(|(text, _)| !text.is_empty()).map(parse).collect::<Result<_, _>>()?;
        if keys.is_empty() {
            Err(KeyError::Unreadable { from: from(), cause: "there is none".to_owned() })
        } else {
            Ok(keys)
        }
    }
}

/// The master keys that a process has, or can get. Clones share them.
#[derive(Clone, Default)]
pub struct Keyring {
    source: Option<KeySource>,
    is_named: bool,
    known: Arc<Mutex<Vec<Key>>>,
}

impl Keyring {
    /// Keys that the user has named for this very use.
    pub fn named(source: KeySource) -> Self {
        Self { source: Some(source), is_named: true, known: Arc::default() }
    }

    /// Those of the variables `PREFIX_FILE` or `PREFIX_COMMAND`, if one is set.
    pub fn of_variables(prefix: &str) -> Option<Self> {
        let variable = |name| std::env::var(format!("{prefix}_{name}")).ok().filter(|value| !value.is_empty());
        let file = variable("FILE").map(|path| KeySource::File(path.into()));
        file.or_else(|| variable("COMMAND").map(KeySource::Command)).map(Self::named)
    }

    /// Those of a client with this folder.
    pub fn of_client(folder: &Path) -> Self {
        let usual = Some(folder.join(USUAL_FILE)).filter(|path| path.exists());
        Self::of_variables("SHARDVOL_KEY").unwrap_or(Self { source: usual.map(KeySource::File), ..Self::default() })
    }

    /// Whether the user counts on these keys, so that no site may talk the client into another, or into none.
    pub fn is_named(&self) -> bool {
        self.is_named
    }

    /// Reads the source anew, and returns the key that wraps.
    pub async fn first(&self) -> Result<Key, KeyError> {
        let mut known = self.known.lock().await;
        *known = self.source.as_ref().ok_or(KeyError::NoKey)?.load().await?;
        Ok(known[0].clone())
    }

    /// It reads the source only for a key that it has not seen there.
    pub async fn find(&self, volume: &str, wanted: KeyName) -> Result<Key, KeyError> {
        let (volume, mut known) = (volume.to_owned(), self.known.lock().await);
        let Some(source) = &self.source else { return Err(KeyError::Needed { volume, wanted }) };
        if known.iter().all(|key| key.name() != wanted) {
            *known = source.load().await?;
        }
        known.iter().find(|key| key.name() == wanted).cloned().ok_or_else(|| {
            let found = Vec::from_iter(known.iter().map(|key| key.name().to_string())).join(", ");
            KeyError::Wrong { volume, wanted, from: source.to_string(), found }
        })
    }

    /// A volume's own key, from the first of its wrappings that opens. An error is that of the first.
    pub async fn unwrap(&self, volume: &str, wrappings: &[Encryption]) -> Result<Key, KeyError> {
        let mut failure = None;
        for wrapping in wrappings {
            let damaged = || KeyError::Damaged { volume: volume.to_owned() };
            let master = self.find(volume, wrapping.master).await;
            match master.and_then(|master| wrapping.unwrap_with(&master).ok_or_else(damaged)) {
                Ok(key) => return Ok(key),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        Err(failure.unwrap_or_else(|| KeyError::Plain { volume: volume.to_owned() }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn keys_read_the_same_however_an_editor_has_saved_them_and_a_mistake_names_only_its_line() {
        let (folder, [new, old]) = (tempfile::tempdir().unwrap(), [Key::random(), Key::random()]);
        let path = folder.path().join("keys");
        let load = async |text: String| {
            std::fs::write(&path, text).unwrap();
            KeySource::File(path.clone()).load().await.map(|keys| Vec::from_iter(keys.iter().map(Key::name)))
        };
        let saved = format!("\u{feff} {} # new\r\n\r\n\t{}", new.to_hex(), old.to_hex().to_uppercase());
        assert_eq!(load(saved).await, Ok(vec![new.name(), old.name()]));
        let error = load(format!("# keys\n{}\n", &new.to_hex()[1..])).await.unwrap_err().to_string();
        assert!(error.starts_with("line 2 of") && !error.contains(&new.to_hex()[1..9]), "{error}");
        assert!(load("# none".to_owned()).await.is_err());
        let failed = KeySource::Command("exit 3".to_owned()).load().await.unwrap_err();
        assert!(failed.to_string().ends_with("exit status: 3"));
    }
}
