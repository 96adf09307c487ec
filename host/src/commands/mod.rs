mod cluster;
mod component;
mod distribute;
mod init;
mod policy;
mod run;
mod table;

use airlock_engine::{Engine, GraphFormat, Rows};
use airlock_hocon::{Surroundings, Unconfined};
use clap::CommandFactory;
use futures::StreamExt;

use crate::arguments::{self, Arguments, Command, Key};
use crate::isolation::Process;
use crate::reports::ReportFiles;
use crate::{Exit, printing};

pub(crate) async fn execute(command: Command, process: &Process) -> Result<(), Exit> {
    let memory = command.job().and_then(|job| job.memory);
    let engine = || process.facilities(memory).map(Engine::with);
    let files = ReportFiles::of(&command);
    match command {
        Command::Run(arguments) => run::run(&engine()?, process, &arguments, &files).await,
        Command::Validate(selection) => run::validate(&engine()?, &selection.job()).await,
        Command::Explain(selection) => {
            let explanation = engine()?.explain(&selection.job()).await?;
            printing::text(&crate::terminal::safe(&explanation.to_string()))
        }
        Command::Config(file) => config(process, &file),
        Command::Preview {
            pipeline,
            component,
            limit,
            format,
        } => {
            printing::rows(
                first(engine()?.preview(&pipeline.job(), &component).await?, limit),
                format,
            )
            .await
        }
        Command::Sql {
            query,
            dialect,
            tables,
            format,
        } => {
            let mut warehouse = table::warehouse(process, &tables)?;
            if let Some(dialect) = dialect {
                warehouse =
                    warehouse.in_dialect(airlock_engine::SqlDialect::NAMED[dialect as usize].1);
            }
            printing::rows(warehouse.query(&query).await?, format).await
        }
        Command::Graph { file, format } => {
            let format =
                [GraphFormat::Text, GraphFormat::Mermaid, GraphFormat::Dot][format as usize];
            printing::text(&crate::terminal::safe(
                &engine()?.draw_all(&file.job()).await?.render(format),
            ))
        }
        Command::Test(pipeline) => tell_tests(
            engine()?
                .test(&pipeline.job())
                .await?
                .into_iter()
                .map(|test| (test.name, test.failure)),
        ),
        Command::Import { files } => {
            let imported = airlock_import::import(&files)?;
            imported
                .notes
                .iter()
                .for_each(|note| tracing::warn!("{note}"));
            printing::text(&imported.pipeline)
        }
        Command::Init { folder } => init::init(&folder),
        Command::Table(command) => table::execute(process, command).await,
        Command::Component(command) => component::execute(command).await,
        Command::Cluster(command) => cluster::execute(command, process).await,
        Command::Policy(arguments::Policy::Check { file }) => policy::check(&file),
        Command::Key(Key::Generate { name }) => distribute::generate_key(&name),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            let name = arguments::program_name();
            clap_complete::generate(shell, &mut Arguments::command(), name, &mut script);
            printing::text(&String::from_utf8_lossy(&script))
        }
    }
}

fn config(process: &Process, file: &arguments::File) -> Result<(), Exit> {
    let job = file.job();
    let policy = match job.policy {
        Some(_) => Engine::with(process.facilities(None)?).policy_of(&job)?,
        None => None,
    };
    let surroundings = policy
        .as_ref()
        .map_or(&Unconfined as &dyn Surroundings, |policy| policy);
    // Another environment may need variables that are set only there.
    let mut document = job
        .overrides
        .load(&job.file, surroundings, true)
        .or_else(|_| job.overrides.load(&job.file, surroundings, false))?;
    document
        .notices
        .iter()
        .for_each(|notice| tracing::warn!("{notice}"));
    document
        .root
        .edit_strings(&mut |text, _| *text = airlock_text::redact(text));
    printing::json(&document.root.to_json())
}

/// No more is asked of `rows` once there are enough.
fn first(rows: Rows, limit: usize) -> Rows {
    let schema = rows.schema().clone();
    let batches = futures::stream::unfold((rows, limit), |(mut rows, left)| async move {
        let batch = if left == 0 {
            return None;
        } else {
            rows.next().await?
        }
        .map(|batch| batch.slice(0, batch.num_rows().min(left)));
        let left = batch.as_ref().map_or(0, |batch| left - batch.num_rows());
        Some((batch, (rows, left)))
    });
    Rows::new(&schema, batches)
}

/// Each test's name, and why it failed if it did.
fn tell_tests(tests: impl Iterator<Item = (String, Option<String>)>) -> Result<(), Exit> {
    let mut passed = 0;
    let mut failed = 0;
    for (name, failure) in tests {
        match &failure {
            None => tracing::info!("ok: {name}"),
            Some(reason) => tracing::error!(
                "the test \"{name}\" failed:\n  {}",
                reason.replace('\n', "\n  ")
            ),
        }
        *(if failure.is_some() {
            &mut failed
        } else {
            &mut passed
        }) += 1;
    }
    tracing::info!("{passed} passed, {failed} failed");
    if failed == 0 {
        Ok(())
    } else {
        Err(Exit::Failed(None))
    }
}
