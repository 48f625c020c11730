-- What proxies have offered to do. The first offer counts.
CREATE TABLE IF NOT EXISTS penstock_claims (name String, owner String, offered DateTime64(6) DEFAULT now64(6))
ENGINE = MergeTree ORDER BY name TTL toDateTime(offered) + INTERVAL 7 DAY;

-- A record that is amended is inserted again with a higher version.
CREATE TABLE IF NOT EXISTS penstock_records (
  id String,
  org LowCardinality(String), project LowCardinality(String), environment LowCardinality(String),
  key_name LowCardinality(String), provider LowCardinality(String), model LowCardinality(String),
  route LowCardinality(String), variant LowCardinality(String), release_name LowCardinality(String),
  user_id String, session_id String, group_id String, thread_id String, run_id String, span_id String,
  at_ms Int64, status Int64, failed Int64, input_tokens Int64, output_tokens Int64, cached_tokens Int64,
  cost Int64, saved Int64, estimated Int64, latency_us Int64, ttft_us Int64, bucket Int64, scores Int64,
  score Int64, version Int64,
  properties String, detail String CODEC(ZSTD(1)), bodies String CODEC(ZSTD(1)),
  INDEX by_user user_id TYPE bloom_filter GRANULARITY 1,
  INDEX by_session session_id TYPE bloom_filter GRANULARITY 1,
  INDEX by_group group_id TYPE bloom_filter GRANULARITY 1,
  INDEX by_thread thread_id TYPE bloom_filter GRANULARITY 1,
  INDEX by_run run_id TYPE bloom_filter GRANULARITY 1,
  INDEX by_span span_id TYPE bloom_filter GRANULARITY 1,
  INDEX scored scores TYPE minmax GRANULARITY 1
) ENGINE = ReplacingMergeTree(version) PARTITION BY intDiv(at_ms, 86400000) ORDER BY id
SETTINGS index_granularity = 2048, non_replicated_deduplication_window = 10000;

CREATE TABLE IF NOT EXISTS penstock_rollups (
  grain Int64, at_ms Int64, status Int64,
  org LowCardinality(String), project LowCardinality(String), environment LowCardinality(String),
  key_name LowCardinality(String), provider LowCardinality(String), model LowCardinality(String),
  route LowCardinality(String), variant LowCardinality(String), release_name LowCardinality(String),
  first_ms SimpleAggregateFunction(min, Int64), last_ms SimpleAggregateFunction(max, Int64),
  requests SimpleAggregateFunction(sum, Int64), errors SimpleAggregateFunction(sum, Int64),
  input_tokens SimpleAggregateFunction(sum, Int64), output_tokens SimpleAggregateFunction(sum, Int64),
  cached_tokens SimpleAggregateFunction(sum, Int64), cost SimpleAggregateFunction(sum, Int64),
  saved SimpleAggregateFunction(sum, Int64), estimated SimpleAggregateFunction(sum, Int64),
  latency_us SimpleAggregateFunction(sum, Int64), ttft_us SimpleAggregateFunction(sum, Int64),
  started SimpleAggregateFunction(sum, Int64), b0 SimpleAggregateFunction(sum, Int64),
  b1 SimpleAggregateFunction(sum, Int64), b2 SimpleAggregateFunction(sum, Int64),
  b3 SimpleAggregateFunction(sum, Int64), b4 SimpleAggregateFunction(sum, Int64),
  b5 SimpleAggregateFunction(sum, Int64), b6 SimpleAggregateFunction(sum, Int64),
  b7 SimpleAggregateFunction(sum, Int64), b8 SimpleAggregateFunction(sum, Int64),
  b9 SimpleAggregateFunction(sum, Int64), b10 SimpleAggregateFunction(sum, Int64),
  b11 SimpleAggregateFunction(sum, Int64), b12 SimpleAggregateFunction(sum, Int64),
  b13 SimpleAggregateFunction(sum, Int64), b14 SimpleAggregateFunction(sum, Int64),
  b15 SimpleAggregateFunction(sum, Int64), b16 SimpleAggregateFunction(sum, Int64),
  b17 SimpleAggregateFunction(sum, Int64), b18 SimpleAggregateFunction(sum, Int64),
  b19 SimpleAggregateFunction(sum, Int64), b20 SimpleAggregateFunction(sum, Int64),
  b21 SimpleAggregateFunction(sum, Int64), b22 SimpleAggregateFunction(sum, Int64),
  b23 SimpleAggregateFunction(sum, Int64), b24 SimpleAggregateFunction(sum, Int64),
  b25 SimpleAggregateFunction(sum, Int64), b26 SimpleAggregateFunction(sum, Int64),
  b27 SimpleAggregateFunction(sum, Int64), b28 SimpleAggregateFunction(sum, Int64),
  b29 SimpleAggregateFunction(sum, Int64), b30 SimpleAggregateFunction(sum, Int64),
  b31 SimpleAggregateFunction(sum, Int64)
) ENGINE = AggregatingMergeTree PARTITION BY intDiv(at_ms, 86400000)
ORDER BY (grain, org, at_ms, project, environment, key_name, provider, model, route, variant, release_name, status)
SETTINGS index_granularity = 512, non_replicated_deduplication_window = 10000;

CREATE MATERIALIZED VIEW IF NOT EXISTS penstock_roll_up TO penstock_rollups AS SELECT
  grain, r.at_ms - r.at_ms % grain AS at_ms, status, org, project, environment, key_name, provider, model, route, variant, release_name,
  min(r.at_ms) AS first_ms, max(r.at_ms) AS last_ms, toInt64(count()) AS requests, sum(r.failed) AS errors,
  sum(r.input_tokens) AS input_tokens, sum(r.output_tokens) AS output_tokens,
  sum(r.cached_tokens) AS cached_tokens, sum(r.cost) AS cost, sum(r.saved) AS saved,
  sum(r.estimated) AS estimated, sum(r.latency_us) AS latency_us, sum(r.ttft_us) AS ttft_us,
  toInt64(countIf(r.ttft_us > 0)) AS started, toInt64(countIf(r.bucket = 0)) AS b0,
  toInt64(countIf(r.bucket = 1)) AS b1, toInt64(countIf(r.bucket = 2)) AS b2,
  toInt64(countIf(r.bucket = 3)) AS b3, toInt64(countIf(r.bucket = 4)) AS b4,
  toInt64(countIf(r.bucket = 5)) AS b5, toInt64(countIf(r.bucket = 6)) AS b6,
  toInt64(countIf(r.bucket = 7)) AS b7, toInt64(countIf(r.bucket = 8)) AS b8,
  toInt64(countIf(r.bucket = 9)) AS b9, toInt64(countIf(r.bucket = 10)) AS b10,
  toInt64(countIf(r.bucket = 11)) AS b11, toInt64(countIf(r.bucket = 12)) AS b12,
  toInt64(countIf(r.bucket = 13)) AS b13, toInt64(countIf(r.bucket = 14)) AS b14,
  toInt64(countIf(r.bucket = 15)) AS b15, toInt64(countIf(r.bucket = 16)) AS b16,
  toInt64(countIf(r.bucket = 17)) AS b17, toInt64(countIf(r.bucket = 18)) AS b18,
  toInt64(countIf(r.bucket = 19)) AS b19, toInt64(countIf(r.bucket = 20)) AS b20,
  toInt64(countIf(r.bucket = 21)) AS b21, toInt64(countIf(r.bucket = 22)) AS b22,
  toInt64(countIf(r.bucket = 23)) AS b23, toInt64(countIf(r.bucket = 24)) AS b24,
  toInt64(countIf(r.bucket = 25)) AS b25, toInt64(countIf(r.bucket = 26)) AS b26,
  toInt64(countIf(r.bucket = 27)) AS b27, toInt64(countIf(r.bucket = 28)) AS b28,
  toInt64(countIf(r.bucket = 29)) AS b29, toInt64(countIf(r.bucket = 30)) AS b30,
  toInt64(countIf(r.bucket = 31)) AS b31
FROM penstock_records AS r ARRAY JOIN [toInt64(3600000), toInt64(86400000)] AS grain WHERE r.version = 0
GROUP BY grain, at_ms, status, org, project, environment, key_name, provider, model, route, variant, release_name;
