//! The name and help text of every metric. The names are part of the public interface.

/// Declares a constant for each metric's name, and the functions that supply its help text.
macro_rules! declare_metrics {
    ($($describe:ident $constant:ident = $name:literal, $help:literal;)*) => {
        $(#[doc = $help] pub(crate) const $constant: &str = $name;)*

        pub(super) fn help(name: &str) -> &'static str {
            match name {
                $($name => $help,)*
                _ => "",
            }
        }

        /// Gives the current recorder the help texts.
        pub(super) fn describe_all() {
            $(metrics::$describe!($constant, $help);)*
        }
    };
}

declare_metrics! {
    describe_counter REQUESTS = "nomengate_requests_total", "Queries from clients, by outcome.";
    describe_histogram REQUEST_DURATION = "nomengate_request_duration_seconds", "Time to answer a query.";
    describe_counter REFUSALS = "nomengate_refusals_total", "Connections and requests turned away, by reason.";
    describe_counter CONNECTIONS = "nomengate_connections_total", "Client connections accepted.";
    describe_gauge OPEN_CONNECTIONS = "nomengate_open_connections", "Client connections open now.";
    describe_counter UPSTREAM_QUERIES = "nomengate_upstream_queries_total", "Queries put to an upstream.";
    describe_histogram UPSTREAM_DURATION = "nomengate_upstream_duration_seconds", "Time for an upstream to answer.";
    describe_counter UPSTREAM_FAULTS = "nomengate_upstream_faults_total", "Answers of an upstream that carried a fault, by kind.";
    describe_counter PRUNED = "nomengate_upstream_pruned_total", "Queries that an upstream's centroid spared it.";
    describe_counter POLLS = "nomengate_centroid_polls_total", "Polls of an upstream for its centroid, by result.";
    describe_gauge CENTROIDS = "nomengate_centroids", "Centroids that can be relied on now.";
    describe_gauge INDEX_WORDS = "nomengate_index_words", "Words in the index over all centroids.";
    describe_gauge INDEX_BYTES = "nomengate_index_bytes", "The size of the index over all centroids.";
    describe_counter RETRIES = "nomengate_upstream_retries_total", "Reads sent to a further server, or denied that by the budget.";
    describe_counter CACHE_LOOKUPS = "nomengate_cache_lookups_total", "Requests to an upstream that has a cache, by how they were answered.";
    describe_counter CACHE_OVERSIZED = "nomengate_cache_oversized_replies_total", "Replies that were too large for the cache.";
    describe_gauge CACHE_BYTES = "nomengate_cache_bytes", "What the cache holds.";
    describe_counter UPSTREAM_BATCHED = "nomengate_upstream_batched_requests_total", "Requests that were answered in a batch, by automatic pipelining.";
    describe_counter DNS_FAILURES = "nomengate_dns_failures_total", "Lookups of a server's name that failed.";
    describe_gauge SERVERS_UP = "nomengate_upstream_servers_up", "Servers of an upstream that are not down, ejected or drained.";
    describe_gauge SERVER_UP = "nomengate_server_up", "Whether a server is neither down nor ejected.";
    describe_gauge SERVER_STATE = "nomengate_server_state", "1 for the state that a server is in, and 0 for the others.";
    describe_counter SERVER_REQUESTS = "nomengate_server_requests_total", "Requests sent to a server, without health checks.";
    describe_counter SERVER_FAILURES = "nomengate_server_failures_total", "Requests that a server failed.";
    describe_counter SERVER_EJECTIONS = "nomengate_server_ejections_total", "Times that a server was ejected.";
    describe_gauge POOL_CONNECTIONS = "nomengate_pool_connections", "Open connections to a server.";
    describe_gauge POOL_REDUCED = "nomengate_pool_limit_reduced", "Whether a pool keeps below `connections` because its server refused more.";
    describe_gauge POOL_ACTIVE = "nomengate_pool_active_requests", "Requests in flight to a server.";
    describe_gauge POOL_WAITING = "nomengate_pool_waiting_requests", "Requests waiting for a connection to a server.";
    describe_gauge BROKER_UP = "nomengate_broker_up", "Whether a broker's store can be used.";
    describe_gauge BROKER_MESSAGES = "nomengate_broker_messages", "Messages that a broker holds.";
    describe_gauge BROKER_BYTES = "nomengate_broker_bytes", "The size of a broker's messages, as its quota counts it.";
    describe_gauge BROKER_MAX_BYTES = "nomengate_broker_max_bytes", "A broker's quota.";
    describe_gauge BROKER_FULL = "nomengate_broker_full", "Whether a broker refuses messages for lack of room.";
    describe_counter BROKER_DROPPED = "nomengate_broker_dropped_messages_total", "Messages that nobody was owed, dropped before their timeout to make room.";
    describe_counter BROKER_REFUSED = "nomengate_broker_refused_messages_total", "Messages refused because the broker or their topic was full.";
    describe_gauge BROKER_BACKLOG = "nomengate_broker_backlog_messages", "Messages that a subscriber or a link is owed.";
    describe_gauge BROKER_BACKLOG_AGE = "nomengate_broker_backlog_age_seconds", "The age of the oldest message that is owed.";
    describe_gauge BROKER_TOPICS = "nomengate_broker_topics", "Topics that a broker has.";
    describe_gauge BROKER_SESSIONS = "nomengate_broker_sessions", "Sessions with a broker through this gateway.";
    describe_counter RELOADS = "nomengate_reloads_total", "Attempts to reload the configuration, by result.";
    describe_gauge RELOAD_OK = "nomengate_config_last_reload_successful", "Whether the files on disk are the ones in use.";
    describe_gauge RELOAD_TIME = "nomengate_config_last_reload_success_timestamp_seconds", "When the running configuration was loaded.";
    describe_gauge CERTIFICATE_EXPIRY = "nomengate_certificate_expiry_timestamp_seconds", "When the first certificate in a file expires.";
    describe_counter LOG_DROPS = "nomengate_log_lines_dropped_total", "Log lines dropped because the log could not be written in time.";
    describe_gauge TASKS = "nomengate_tasks", "Connections and background work that the runtime holds.";
    describe_gauge BUILD = "nomengate_build_info", "Always 1, labelled with the version.";
    describe_gauge START_TIME = "process_start_time_seconds", "When the process started.";
    describe_gauge MEMORY = "process_resident_memory_bytes", "Resident memory.";
    describe_gauge OPEN_FILES = "process_open_fds", "Open file descriptors.";
}
