//! Whether the processes that make up an enclave's machine are doing anything.

use std::fs::{read_dir, read_to_string};

/// Whether any process below this one is running, or waits for a CPU or a disk. Those are the
/// enclave or its emulator, with the software TPM and the bridge. Where that cannot be told, yes.
pub(super) fn any_child_is_at_work() -> bool {
    // The embedded services have work of their own.
    let is_service = |pid: &String| {
        read_to_string(format!("/proc/{pid}/cmdline")).is_ok_and(|it| it.contains("\0--announce\0"))
    };
    let mut left: Vec<_> = children("self").into_iter().filter(|pid| !is_service(pid)).collect();
    if left.is_empty() {
        return true;
    }
    while let Some(pid) = left.pop() {
        // The state follows the program's name, which may hold anything.
        let is_busy = |stat: &String| {
            stat.rsplit_once(") ").is_none_or(|(_, rest)| rest.starts_with(['R', 'D']))
        };
        let stats = of_each_thread(&pid, "stat");
        if stats.is_empty() || stats.iter().any(is_busy) {
            return true;
        }
        left.extend(children(&pid));
    }
    false
}

fn children(pid: &str) -> Vec<String> {
    let lists = of_each_thread(pid, "children");
    lists.iter().flat_map(|list| list.split_whitespace()).map(str::to_owned).collect()
}

fn of_each_thread(pid: &str, file: &str) -> Vec<String> {
    let threads = read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    threads.filter_map(|thread| read_to_string(thread.path().join(file)).ok()).collect()
}
