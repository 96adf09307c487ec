use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use airlock_dataflow::{Failure, Result};
use airlock_pipeline::Policy;
use rdkafka::ClientConfig;
use rdkafka::error::KafkaError;

/// Reading each message exactly once rests on these.
const OURS: [(&str, &str); 5] = [
    ("allow.auto.create.topics", "false"),
    ("auto.offset.reset", "error"),
    ("enable.auto.commit", "false"),
    ("enable.auto.offset.store", "false"),
    ("enable.partition.eof", "true"),
];
/// The starts of those that a tenant may set. Others load libraries, run commands or name further
/// servers.
const FOR_TENANTS: &str = "client.id client.rack fetch. group.id isolation.level max.partition.fetch.bytes sasl.mechanism \
    sasl.password sasl.username security.protocol ssl.ca.location ssl.ca.pem ssl.certificate. ssl.endpoint. ssl.key.";

/// How to reach the brokers.
#[derive(Clone)]
pub struct Settings {
    pub(crate) config: ClientConfig,
    pub(crate) brokers: String,
    pub(crate) policy: Option<Arc<Policy>>,
    /// How long the brokers may be silent.
    pub timeout: Duration,
}

impl Settings {
    /// For `brokers`, each `HOST:PORT`, if the policy allows them.
    pub fn new(brokers: &[String], policy: Option<Arc<Policy>>) -> Result<Self> {
        let brokers: Vec<&str> = brokers
            .iter()
            .flat_map(|list| list.split(','))
            .map(str::trim)
            .collect();
        for broker in &brokers {
            let (host, port) = broker.rsplit_once(':').unwrap_or((broker, "9092"));
            let is_sound =
                !host.is_empty() && !host.contains(|c: char| c == '/' || c.is_whitespace());
            let port = port
                .parse()
                .ok()
                .filter(|_| is_sound)
                .ok_or_else(|| Failure::new("a broker is HOST:PORT"))?;
            policy
                .iter()
                .try_for_each(|policy| policy.check_server(host, port))
                .map_err(Failure::new)?;
        }
        let mut config = ClientConfig::new();
        let brokers = brokers.join(",");
        let usual = [
            ("bootstrap.servers", brokers.as_str()),
            ("client.id", "airlock"),
            ("group.id", "airlock"),
            ("isolation.level", "read_committed"),
            ("check.crcs", "true"),
            ("fetch.wait.max.ms", "20"),
            ("fetch.queue.backoff.ms", "10"),
            ("queued.max.messages.kbytes", "16384"),
        ];
        usual
            .into_iter()
            .chain(OURS)
            .for_each(|(key, value)| _ = config.set(key, value));
        Ok(Self {
            config,
            brokers,
            policy,
            timeout: Duration::from_secs(30),
        })
    }

    /// The first of its brokers, as `HOST:PORT`.
    pub fn first_broker(&self) -> String {
        let first = self.brokers.split(',').next().unwrap_or_default();
        if first.contains(':') {
            first.into()
        } else {
            format!("{first}:9092")
        }
    }

    /// The properties of a client. The OpenSSL that is built in does not know where this system
    /// keeps its authorities.
    pub(crate) fn client_config(&self) -> ClientConfig {
        let mut config = self.config.clone();
        let has_tls = config
            .get("security.protocol")
            .is_some_and(|name| name.to_lowercase().ends_with("ssl"));
        if has_tls && config.get("ssl.ca.location").is_none() && config.get("ssl.ca.pem").is_none()
        {
            let found = openssl_probe::probe();
            let location = found.cert_file.or(found.cert_dir.into_iter().next());
            config.set(
                "ssl.ca.location",
                location.map_or("probe".into(), |path| path.display().to_string()),
            );
        }
        config
    }

    /// Sets one of librdkafka's properties. `locate` finds the files that it names.
    pub fn set(
        &mut self,
        key: &str,
        value: &str,
        locate: impl Fn(&str) -> Result<PathBuf>,
    ) -> Result<()> {
        if OURS.iter().any(|(ours, _)| key.ends_with(ours))
            || ["bootstrap.servers", "metadata.broker.list"].contains(&key)
        {
            return Err(Failure::new(format!(
                "`{key}` is set by Airlock itself; see `brokers` and `starting_offsets`"
            )));
        }
        if let Some(policy) = self.policy.as_ref().filter(|_| {
            !FOR_TENANTS
                .split_whitespace()
                .any(|start| key.starts_with(start))
        }) {
            return Err(Failure::new(
                policy.refusal(format_args!("the Kafka option `{key}`")),
            ));
        }
        let is_probe = key == "ssl.ca.location" && value == "probe";
        let value = if key.ends_with(".location") && !is_probe {
            locate(value)?.display().to_string()
        } else {
            value.to_owned()
        };
        // The library's own message would show the value.
        if let Err(KafkaError::ClientConfig(_, reason, ..)) =
            ClientConfig::new().set(key, &value).create_native_config()
        {
            return Err(Failure::new(reason));
        }
        self.config.set(key, value);
        Ok(())
    }
}
