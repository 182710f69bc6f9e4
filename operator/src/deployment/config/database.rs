//! The `[database]` table, which puts a deployment's stores on PostgreSQL.

use anyhow::{Result, ensure};
use gec_database::{Schema, Server};
use gec_os::file;
use serde::Deserialize;

use crate::deployment::{CONFIG, Deployment};

/// Takes the place of `url`, so that each service can have a role of its own.
const URL_VARIABLE: &str = "GEC_DATABASE_URL";

const OWNER: Schema = Schema {
    name: "gec_owner",
    migrations: &["CREATE TABLE owner (
        only_row BOOLEAN PRIMARY KEY DEFAULT TRUE CHECK (only_row), operator_key TEXT NOT NULL)"],
};

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Database {
    pub url: String,
}

impl std::fmt::Debug for Database {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Database").finish_non_exhaustive()
    }
}

impl Deployment {
    /// The variable alone chooses nothing: a verifier that met an empty database by accident would
    /// have forgotten all that it witnessed.
    pub fn database_url(&self) -> Option<String> {
        let variable = std::env::var(URL_VARIABLE).ok().filter(|url| !url.is_empty());
        if variable.is_some() && self.config.database.is_none() {
            tracing::warn!("{URL_VARIABLE} is not used, since {CONFIG} has no [database] table");
        }
        self.config
            .database
            .as_ref()
            .map(|database| variable.unwrap_or_else(|| database.url.clone()))
    }

    pub fn database(&self) -> Result<Option<Server>> {
        Ok(self.database_url().as_deref().map(Server::parse).transpose()?)
    }

    /// A database has one verifier's store and one transparency log, and so one operator.
    pub fn claim(&self, server: &Server) -> Result<()> {
        let operator = self.with_anchors(|anchors| anchors.operator.to_string())?;
        let connection = OWNER.connect(server)?;
        let sql = "INSERT INTO owner (operator_key) VALUES (?) ON CONFLICT DO NOTHING";
        connection.change(sql, [&operator])?;
        ensure!(
            connection.value("SELECT operator_key FROM owner", ())? == Some(operator),
            "{server} belongs to another deployment; share it with `gec init --join`, or give an \
             empty database"
        );
        Ok(())
    }

    /// Adds the table to the file.
    pub fn set_database(&mut self, url: &str) -> Result<()> {
        let text = file::read_text(self.path(CONFIG), 1 << 16)?;
        let text = format!("{text}\n[database]\nurl = {}\n", serde_json::Value::from(url));
        match Server::url_has_password(url) {
            true => file::write_secret(self.path(CONFIG), text)?,
            false => file::write(self.path(CONFIG), text)?,
        }
        self.config.database = Some(Database { url: url.into() });
        Ok(())
    }
}
