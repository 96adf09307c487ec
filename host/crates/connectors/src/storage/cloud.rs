//! S3, Google Cloud Storage and Azure, with the credentials that each usually finds in the
//! environment.

use std::sync::Arc;
use std::time::Duration;

use airlock_dataflow::{Failure, Result};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::{ObjectStore, RetryConfig};
use url::Url;

pub(super) fn check_option(key: &str) -> Result<(), String> {
    let key = key.to_ascii_lowercase();
    let known = key.parse::<AmazonS3ConfigKey>().is_ok()
        || key.parse::<GoogleConfigKey>().is_ok()
        || key.parse::<AzureConfigKey>().is_ok();
    known.then_some(()).ok_or(format!("`{key}` is not an object store setting such as aws_endpoint, google_service_account or azure_storage_account_key"))
}

/// The `options` that are keys of one cloud.
fn of<K: std::str::FromStr>(options: &[(String, String)]) -> impl Iterator<Item = (K, &str)> {
    options
        .iter()
        .filter_map(|(key, value)| Some((key.to_ascii_lowercase().parse().ok()?, value.as_str())))
}

pub(super) fn connect(root: &Url, options: &[(String, String)]) -> Result<Arc<dyn ObjectStore>> {
    // Short, as a component's `retry` is there for longer outages.
    let retry = RetryConfig {
        max_retries: 4,
        retry_timeout: Duration::from_secs(60),
        ..RetryConfig::default()
    };
    let url = root.as_str();
    Ok(match root.scheme() {
        "s3" | "s3a" => {
            let builder = shared_credentials(
                AmazonS3Builder::from_env().with_url(url).with_retry(retry),
                options,
            );
            Arc::new(
                of(options)
                    .fold(builder, |builder, (key, value)| {
                        builder.with_config(key, value)
                    })
                    .build()?,
            )
        }
        "gs" => {
            let builder = GoogleCloudStorageBuilder::from_env()
                .with_url(url)
                .with_retry(retry);
            Arc::new(
                of(options)
                    .fold(builder, |builder, (key, value)| {
                        builder.with_config(key, value)
                    })
                    .build()?,
            )
        }
        "az" | "abfs" | "abfss" => {
            let builder = MicrosoftAzureBuilder::from_env()
                .with_url(url)
                .with_retry(retry);
            Arc::new(
                of(options)
                    .fold(builder, |builder, (key, value)| {
                        builder.with_config(key, value)
                    })
                    .build()?,
            )
        }
        other => {
            return Err(Failure::new(format!(
                "{other}:// is not supported; use a path, s3://, gs://, az:// or abfss://"
            )));
        }
    })
}

/// The keys of `AWS_PROFILE` in `~/.aws/credentials`, which `object_store` does not read, unless
/// others are given.
fn shared_credentials(builder: AmazonS3Builder, options: &[(String, String)]) -> AmazonS3Builder {
    let stated =
        of::<AmazonS3ConfigKey>(options).any(|(key, _)| key == AmazonS3ConfigKey::AccessKeyId);
    let file = std::env::var_os("AWS_SHARED_CREDENTIALS_FILE")
        .map(Into::into)
        .or_else(|| Some(std::env::home_dir()?.join(".aws/credentials")));
    let text = file
        .and_then(|file| std::fs::read_to_string(file).ok())
        .unwrap_or_default();
    if stated
        || builder
            .get_config_value(&AmazonS3ConfigKey::AccessKeyId)
            .is_some()
    {
        return builder;
    }
    let heading = format!(
        "[{}]",
        std::env::var("AWS_PROFILE").unwrap_or_else(|_| "default".into())
    );
    let section = text
        .lines()
        .map(str::trim)
        .skip_while(|line| *line != heading)
        .skip(1)
        .take_while(|line| !line.starts_with('['));
    let settings = section
        .filter_map(|line| line.split_once('='))
        .filter_map(|(key, value)| Some((key.trim().parse().ok()?, value.trim())));
    settings.fold(builder, |builder, (key, value)| {
        builder.with_config(key, value)
    })
}
