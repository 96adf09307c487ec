use airlock_engine::{Engine, ExecutorSettings, SchedulerSettings};

use crate::Exit;
use crate::arguments::Cluster;

pub(super) async fn execute(command: Cluster) -> Result<(), Exit> {
    match command {
        Cluster::Scheduler {
            port,
            listening,
            executor_timeout,
        } => {
            let mut settings = SchedulerSettings::new(port);
            (settings.bind, settings.advertise) = (listening.bind, listening.advertise);
            settings.executor_timeout = executor_timeout.unwrap_or(settings.executor_timeout);
            Ok(airlock_engine::serve_scheduler(settings).await?)
        }
        Cluster::Executor {
            scheduler,
            listening,
            port,
            control_port,
            cores,
            memory,
            work_dir,
            policy,
        } => {
            let mut settings = ExecutorSettings::new(scheduler);
            (settings.bind, settings.advertise) = (listening.bind, listening.advertise);
            (settings.port, settings.control_port) = (port, control_port);
            settings.cores = cores.map_or(settings.cores, usize::from);
            settings.memory = memory.unwrap_or(settings.memory);
            settings.work_folder = work_dir.unwrap_or(settings.work_folder);
            Ok(Engine::new()?.serve_executor(settings, policy).await?)
        }
    }
}
