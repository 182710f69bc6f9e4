//! Changing a deployment's files together, and with them what the verifier has been ordered.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use gec_kia_verifier::ClientError::Refused;

use super::Deployment;
use crate::services::with_verifier;
use crate::staging::{self, Stage, Turn};

impl Deployment {
    /// Does all that `prepare` writes, or none of it. The deployment that `prepare` is given reads
    /// its own writes, and nobody else sees them until it has succeeded.
    pub(crate) fn change<T>(&self, prepare: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.stage.is_some() {
            return prepare(&mut self.clone());
        }
        let turn = self.turn()?;
        let result =
            turn.commit(|stage| prepare(&mut Self { stage: Some(stage), ..self.clone() }))?;
        self.finish(&turn)?.map(|()| result)
    }

    /// Waits for other changes, and finishes one that a kill interrupted.
    pub(crate) fn turn(&self) -> Result<Turn> {
        let turn = Turn::wait(&self.dir)?;
        if let Err(refusal) = self.finish(&turn)? {
            tracing::warn!("an interrupted change was given up, so run it again: {refusal:#}");
        }
        Ok(turn)
    }

    /// Finishes or throws away what a killed command has left.
    pub(crate) fn settle(&self) -> Result<()> {
        staging::is_begun(&self.dir).then(|| self.turn()).transpose().map(drop)
    }

    /// The inner error is the verifier's refusal, after which nothing has changed.
    fn finish(&self, turn: &Turn) -> Result<Result<()>> {
        if let Some(token) = turn.order()? {
            match with_verifier(self, |verifier| Ok(verifier.order(&token))) {
                Ok(Ok(())) => {}
                Ok(Err(Refused { code, .. })) if code == "ORDER_REPLAYED" => {}
                Ok(Err(refusal @ Refused { .. })) => {
                    return turn.discard().map(|()| Err(refusal.into()));
                }
                unknown => unknown.and_then(|answer| Ok(answer?)).context(
                    "a change waits for the verifier, and is finished once that answers",
                )?,
            }
        }
        turn.finish().map(Ok)
    }

    /// Where to write the file `name`.
    pub(crate) fn target(&self, name: impl AsRef<Path>) -> Result<PathBuf> {
        self.stage.as_ref().map_or_else(|| Ok(self.dir.join(&name)), |stage| stage.target(&name))
    }

    pub(crate) fn stage(&self) -> Result<&Stage> {
        self.stage.as_ref().context("this step is only made as part of a change")
    }
}
