//! The broker's background task, which creates the configured topics and collects garbage.
//!
//! It holds the broker only during a pass, so it does not keep the broker alive.

use std::sync::Weak;
use std::time::Duration;

use futures_util::future::join_all;

use super::broker::Broker;
use crate::broker::store::StoreError;
use crate::config;

const INTERVAL: Duration = Duration::from_millis(250);
/// The wait after a pass whose changes could not be committed.
const ERROR_BACKOFF: Duration = Duration::from_secs(5);
/// One pass in this many is a full one, which looks at everything.
const PASSES_PER_FULL_PASS: usize = 8;

/// Runs passes while the store can be used, until the broker is dropped.
pub(super) async fn run(weak_broker: Weak<Broker>) {
    let mut store_error = match weak_broker.upgrade() {
        Some(broker) => broker.store_error.subscribe(),
        None => return,
    };
    for pass in (0..PASSES_PER_FULL_PASS).cycle() {
        if store_error.wait_for(Option::is_none).await.is_err() {
            return;
        }
        let Some(broker) = weak_broker.upgrade() else { return };
        let config = broker.config.load_full();
        if broker.state().created_topics != config.topics {
            create_configured_topics(&broker, &config).await;
        }
        broker.topics_ready.cancel();
        let delay = match collect_garbage(&broker, &config, pass == 0).await {
            Ok(()) | Err(StoreError::Conflict) => INTERVAL,
            Err(_) => ERROR_BACKOFF,
        };
        drop(broker);
        tokio::time::sleep(delay).await;
    }
}

async fn collect_garbage(
    broker: &Broker,
    config: &config::Broker,
    is_full_pass: bool,
) -> Result<(), StoreError> {
    let store = broker.store()?;
    let changes = broker.state().collect_garbage(config, is_full_pass);
    broker.commit(changes).await?;
    broker.retry_if_full().await?;
    if !is_full_pass {
        return Ok(());
    }
    let mut changes = Vec::new();
    let orphaned = broker.state().orphaned_messages();
    for key in orphaned {
        if store.read(key).await?.is_none() {
            changes.extend(broker.state().collect_orphan_acks(key));
        }
    }
    broker.commit(changes).await?;
    // No command may move a topic between the choice of what to delete and its deletion.
    let _guard = broker.update_lock.lock().await;
    let changes = broker.state().collect_removed_topics(config, store.max_lag());
    broker.commit(changes).await
}

/// Creates the topics that the configuration lists. The next pass tries again only if the store was
/// unavailable.
async fn create_configured_topics(broker: &Broker, config: &config::Broker) {
    let results = join_all(config.topics.iter().map(|topic| broker.ensure_topic(topic))).await;
    let mut must_retry = false;
    for result in results {
        if let Err(error) = result {
            tracing::warn!(%error, "cannot create a configured topic");
            must_retry |= error.code == 503;
        }
    }
    if !must_retry {
        broker.state().created_topics.clone_from(&config.topics);
    }
}
