//! Ballista's scheduler and executor.

use std::net::{IpAddr, SocketAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use airlock_dataflow::{Context, Failure, Result, scalar_functions};
use ballista_core::registry::BallistaFunctionRegistry;
use ballista_core::utils::{default_config_producer, default_session_builder};
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::{SchedulerConfig, TaskDistributionPolicy};
use ballista_scheduler::scheduler_process::{create_scheduler, start_grpc_service_with_listener};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};

use crate::codec::Codec;
use crate::{Cluster, ExecutorSettings, SchedulerSettings, Worker};

/// Of one plan, which lists every file that its job reads.
pub(crate) const MESSAGE_BYTES: u32 = 128 << 20;
/// How long an executor waits for a scheduler that is starting too.
const PATIENCE: Duration = Duration::from_secs(60);

fn in_url(address: IpAddr) -> String {
    if address.is_ipv6() {
        format!("[{address}]")
    } else {
        address.to_string()
    }
}

/// The name that the other processes are given.
fn advertised(bind: IpAddr, stated: Option<&String>) -> Result<String> {
    if stated.is_none() && bind.is_unspecified() {
        return Err(Failure::new(format!(
            "with `--bind {bind}`, `--advertise HOST` has to say how the others reach it"
        )));
    }
    let host = stated.cloned().unwrap_or_else(|| in_url(bind));
    if !bind.is_loopback() {
        tracing::warn!(
            "Ballista has no authentication: whoever reaches {bind} can run jobs and read their rows"
        );
    }
    Ok(host)
}

/// Serves until the process ends.
pub async fn serve_scheduler(settings: SchedulerSettings) -> Result<()> {
    let external_host = advertised(settings.bind, settings.advertise.as_ref())?;
    let wanted = SocketAddr::new(settings.bind, settings.port);
    let listener = tokio::net::TcpListener::bind(wanted)
        .await
        .at(format_args!("cannot listen on {wanted}"))?;
    let address = listener.local_addr()?;
    let timeout = settings.executor_timeout.as_secs().max(3);
    let config = Arc::new(SchedulerConfig {
        external_host,
        bind_host: in_url(settings.bind),
        bind_port: address.port(),
        task_distribution: TaskDistributionPolicy::RoundRobin,
        executor_timeout_seconds: timeout,
        expire_dead_executor_interval_seconds: 1,
        no_executors_grace_period_seconds: timeout * 2,
        finished_job_data_clean_up_interval_seconds: 60,
        finished_job_state_clean_up_interval_seconds: 120,
        grpc_server_max_decoding_message_size: MESSAGE_BYTES,
        grpc_server_max_encoding_message_size: MESSAGE_BYTES,
        grpc_client_max_message_size: MESSAGE_BYTES,
        override_physical_codec: Some(Arc::new(Codec::default())),
        ..SchedulerConfig::default()
    });
    let cluster = BallistaCluster::new_from_config(&config)
        .await
        .at("the scheduler")?;
    let scheduler = create_scheduler::<LogicalPlanNode, PhysicalPlanNode>(cluster, config)
        .await
        .at("the scheduler")?;
    tracing::info!("the scheduler listens on {address}");
    start_grpc_service_with_listener(listener, scheduler)
        .await
        .at("the scheduler")
}

/// Serves until the process is told to stop, and then finishes its tasks.
pub async fn serve_executor(settings: ExecutorSettings, worker: Arc<dyn Worker>) -> Result<()> {
    let host = advertised(settings.bind, settings.advertise.as_ref())?;
    wait_for_scheduler(&settings).await?;
    // Ballista takes numbers, not sockets. These hold the ports until it starts.
    let rows = listen(settings.bind, settings.port)?;
    let control = listen(settings.bind, settings.control_port)?;
    let port = rows.local_addr()?.port();
    let grpc_port = control.local_addr()?.port();
    let folder = tempfile::Builder::new()
        .prefix("airlock-executor-")
        .tempdir_in(&settings.work_folder)
        .at(settings.work_folder.display())?;
    let address = format!("{host}:{port}");
    let spill = folder.path().to_owned();
    let mut functions =
        BallistaFunctionRegistry::from(&default_session_builder(default_config_producer())?);
    functions.scalar_functions.extend(
        scalar_functions()
            .into_iter()
            .map(|function| (function.name().into(), function)),
    );
    let config = ExecutorProcessConfig {
        bind_host: in_url(settings.bind),
        external_host: Some(host),
        port,
        grpc_port,
        scheduler_host: settings.scheduler.host.clone(),
        scheduler_port: settings.scheduler.port,
        vcores: settings.cores,
        work_dir: Some(folder.path().display().to_string()),
        memory_pool_size: Some(settings.memory / 2),
        executor_heartbeat_interval_seconds: 1,
        grpc_max_decoding_message_size: MESSAGE_BYTES,
        grpc_max_encoding_message_size: MESSAGE_BYTES,
        override_runtime_producer: Some(Arc::new(move |_: &_| runtime_without_files(&spill))),
        override_function_registry: Some(Arc::new(functions)),
        override_physical_codec: Some(Arc::new(Codec {
            hand: Some((worker, address.as_str().into())),
            ..Codec::default()
        })),
        ..ExecutorProcessConfig::default()
    };
    let health = config.health.clone();
    tokio::spawn(async move {
        while !health.is_ready() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        tracing::info!(
            "the executor at {address} has joined {}, with {}",
            settings.scheduler,
            airlock_text::counted(settings.cores, "core")
        );
    });
    drop((rows, control));
    start_executor_process(Arc::new(config))
        .await
        .at("the executor")
}

/// An executor may be started before its scheduler.
async fn wait_for_scheduler(settings: &ExecutorSettings) -> Result<()> {
    let started = std::time::Instant::now();
    while let Err(failure) = Cluster::connect(&settings.scheduler).await {
        if started.elapsed() > PATIENCE {
            return Err(failure);
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    Ok(())
}

/// With no `port`, it takes a free one.
fn listen(bind: IpAddr, port: Option<u16>) -> Result<TcpListener> {
    let wanted = SocketAddr::new(bind, port.unwrap_or(0));
    TcpListener::bind(wanted).at(format_args!("cannot listen on {wanted}"))
}

/// Only our operator reaches files, within the policy.
fn runtime_without_files(spill: &Path) -> datafusion::error::Result<Arc<RuntimeEnv>> {
    let runtime = RuntimeEnvBuilder::new()
        .with_temp_file_path(spill)
        .build_arc()?;
    runtime.deregister_object_store(ObjectStoreUrl::local_filesystem().as_ref())?;
    Ok(runtime)
}
