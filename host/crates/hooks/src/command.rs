use std::io::{Read, Seek, Write};
use std::path::PathBuf;
use std::process::Stdio;

use airlock_dataflow::{Context, Failure, Result};
use airlock_hocon::Keys;

use super::read::Reading;
use super::{Listener, Notice, Undelivered};

/// A program and its arguments, run with no shell in the pipeline's folder.
struct Command(Vec<String>, PathBuf);

pub(crate) fn read(reading: &Reading<'_>, keys: &mut Keys<'_>) -> Option<Box<dyn Listener>> {
    let project = &reading.run.project;
    let words = keys.required("command", |value| match (&project.policy, value.list()?) {
        (Some(policy), _) => {
            Err(value.fault(policy.refusal("command hooks, which run outside the sandbox")))
        }
        (None, words) if words.is_empty() => Err(value.expected("a program and its arguments")),
        (None, words) => words.into_iter().map(|word| reading.text(word)).collect(),
    });
    Some(Box::new(Command(
        words?,
        std::path::absolute(project.pipeline.folder()).ok()?,
    )))
}

#[async_trait::async_trait]
impl Listener for Command {
    async fn hear(&self, notice: &Notice) -> Result<(), Undelivered> {
        Ok(self.run(notice).await?)
    }
}

impl Command {
    async fn run(&self, notice: &Notice) -> Result<()> {
        let Self(words, folder) = self;
        // Files, not pipes: a child that reads nothing, or leaves a process behind, then holds
        // nobody up.
        let mut input = tempfile::tempfile()?;
        let mut errors = tempfile::tempfile()?;
        writeln!(input, "{}", notice.payload()).and_then(|()| input.rewind())?;
        let mut command = tokio::process::Command::new(if words[0].contains('/') {
            folder.join(&words[0])
        } else {
            words[0].clone().into()
        });
        command
            .args(&words[1..])
            .current_dir(folder)
            .stdin(input)
            .stdout(Stdio::null())
            .stderr(errors.try_clone()?)
            .kill_on_drop(true);
        let status = command.status().await.at(&words[0])?;
        if status.success() {
            return Ok(());
        }
        let mut said = Vec::new();
        errors
            .rewind()
            .and_then(|()| errors.take(1 << 17).read_to_end(&mut said))?;
        let said = airlock_text::redact(String::from_utf8_lossy(&said).trim());
        Err(Failure::new(format!(
            "{} ended with {status}. {}",
            words[0],
            airlock_text::shortened(&said, 1_000)
        )))
    }
}
