//! The little that differs between SQLite's SQL, in which the stores are written, and PostgreSQL's.

const ONLY_SQLITE: &str = "-- SQLite only";
const ONLY_POSTGRES: &str = "-- PostgreSQL only";

/// Turns `?` and `?1` into `$1`. No statement has a question mark for any other purpose.
pub(super) fn statement(sql: &str) -> String {
    let mut parts = sql.split('?');
    let mut translated = parts.next().unwrap_or_default().to_owned();
    for (part, number) in parts.zip(1..) {
        translated += &match part.starts_with(|c: char| c.is_ascii_digit()) {
            true => format!("${part}"),
            false => format!("${number}{part}"),
        };
    }
    translated
}

pub(super) fn sqlite_migration(sql: &str) -> String {
    without_lines(sql, ONLY_POSTGRES)
}

pub(super) fn postgres_migration(sql: &str) -> String {
    let words =
        [(" BLOB", " BYTEA"), (" INTEGER", " BIGINT"), (", WITHOUT ROWID", ""), (" STRICT", "")];
    words.iter().fold(without_lines(sql, ONLY_SQLITE), |sql, (from, to)| sql.replace(from, to))
}

fn without_lines(sql: &str, ending: &str) -> String {
    sql.lines().filter(|line| !line.ends_with(ending)).collect::<Vec<_>>().join("\n")
}
