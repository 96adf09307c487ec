use airlock_engine::{Engine, SchedulerSettings};

use crate::Exit;
use crate::arguments::Cluster;
use crate::isolation::Process;

pub(super) async fn execute(command: Cluster, process: &Process) -> Result<(), Exit> {
    match command {
        Cluster::Scheduler {
            port,
            listening,
            executor_timeout,
        } => {
            let mut settings = SchedulerSettings::new(port);
            settings.bind = listening.bind;
            settings.advertise = listening.advertise;
            settings.executor_timeout = executor_timeout.unwrap_or(settings.executor_timeout);
            Ok(airlock_engine::serve_scheduler(settings).await?)
        }
        Cluster::Executor(executor) => {
            let mut settings = executor.settings();
            if process.is_supervised() {
                // Its supervisor has made it a folder of its own within the one that was named.
                settings.work_folder = std::env::temp_dir();
            }
            let engine = Engine::with(process.facilities(None)?);
            Ok(engine.serve_executor(settings, executor.policy).await?)
        }
    }
}
