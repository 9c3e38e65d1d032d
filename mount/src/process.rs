//! What FUSE does not pass on about the process that makes a request, as `/proc` tells it.

fn status(pid: u32) -> String {
    std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default()
}

fn field<'a>(status: &'a str, name: &str) -> &'a str {
    status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default().trim()
}

/// The signals that wait for a thread or its process, and that it has not blocked.
pub(crate) fn pending_signals(pid: u32) -> u64 {
    let status = status(pid);
    let [own, shared, blocked] =
        ["SigPnd:", "ShdPnd:", "SigBlk:"].map(|name| u64::from_str_radix(field(&status, name), 16).unwrap_or(0));
    (own | shared) & !blocked
}

/// Whether a process may keep the set-group-id bit on a file of this group.
pub(crate) fn speaks_for_group(pid: u32, gid: u32) -> bool {
    const CAP_FSETID: u64 = 1 << 4;
    let status = status(pid);
    let mut groups =
        field(&status, "Groups:").split_whitespace().chain(field(&status, "Gid:").split_whitespace().last());
    groups.any(|group| group.parse() == Ok(gid))
        || u64::from_str_radix(field(&status, "CapEff:"), 16).is_ok_and(|caps| caps & CAP_FSETID != 0)
}
