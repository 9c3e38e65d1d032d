//! Mends what a shell or a habit does to a command line, before it is parsed.

use std::ffi::OsString;

use shardvol_format::{Token, TokenError, settings};

pub fn mend(arguments: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let mut arguments: Vec<_> = arguments.collect();
    let mut at = 1;
    while arguments.get(at).is_some_and(|argument| argument != "--") {
        join_token(&mut arguments, at);
        // Gluster's `config rsync-options --sparse` has a value that looks like a flag.
        if let [config, key, value, ..] = &mut arguments[at..]
            && config == "config"
            && key.to_str().is_some_and(|key| settings::is_needless(key) && key.contains("options"))
            && !["--json", "--xml"].iter().any(|flag| value == flag)
        {
            *value = format!(" {}", value.display()).into();
        }
        at += 1;
    }
    arguments
}

/// A token that was pasted with spaces and no quotes is several words. Its checksum says where it ends.
fn join_token(arguments: &mut Vec<OsString>, at: usize) {
    let mut joined = String::new();
    for end in at..arguments.len() {
        joined += &arguments[end].to_string_lossy();
        match joined.split_once('=').map_or(&*joined, |(_, value)| value).parse::<Token>() {
            Ok(_) => return drop(arguments.splice(at..=end, [joined.into()])),
            Err(TokenError::Damaged) => {}
            Err(_) => return,
        }
    }
}
