CREATE TABLE penstock_schema (version Int64) ENGINE = ReplacingMergeTree ORDER BY version;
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
INSERT INTO penstock_records (id, org, project, environment, key_name, provider, model, route, variant, release_name, user_id, session_id, group_id, thread_id, run_id, span_id, at_ms, status, failed, input_tokens, output_tokens, cached_tokens, cost, saved, estimated, latency_us, ttft_us, bucket, scores, score, version, properties, detail, bodies) VALUES
('req_048156485cb3c4e93ac1a31a8795f357','default','shop','production','app','p','m','chat','','','u','s','g','t','r','aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa-bbbbbbbbbbbbbbbb',4953544875187,200,0,11,7,0,25000,0,0,11250,11226,5,0,0,0,'{"plan":"pro"}','{"method":"POST","path":"/v1/chat/completions","outcome":"ok","requested_model":"chat","session_name":"Refund","session_path":"/a","parent_checkpoint":"c","checkpoint_seq":1,"stages":[["authenticate",131],["read",337],["route",134],["dispatch",10624]],"attempts":[{"provider":"p","model":"m","status":200,"outcome":"ok","start_us":674,"latency_us":10553}]}','{"request_headers":{"accept-encoding":"identity","content-type":"application/json","x-penstock-checkpoint-seq":"1","x-penstock-parent-checkpoint-id":"c","x-penstock-property-plan":"pro","x-penstock-run-id":"r","x-penstock-session-id":"s","x-penstock-session-name":"Refund","x-penstock-session-path":"/a","x-penstock-thread-id":"t","x-penstock-trace-group-id":"g","x-penstock-user-id":"u"},"request":"{\\"model\\": \\"chat\\", \\"messages\\": [{\\"role\\": \\"user\\", \\"content\\": \\"Hi\\"}]}","response_headers":{"content-type":"application/json","x-penstock-attempts":"1","x-penstock-cost":"0.000025","x-penstock-model":"m","x-penstock-request-id":"req_048156485cb3c4e93ac1a31a8795f357","x-penstock-route":"chat","x-penstock-served-by":"p"},"response":"{\\"id\\": \\"c1\\", \\"object\\": \\"chat.completion\\", \\"created\\": 1, \\"model\\": \\"m\\", \\"choices\\": [{\\"index\\": 0, \\"message\\": {\\"role\\": \\"assistant\\", \\"content\\": \\"Hello\\"}, \\"text\\": \\"Hello\\", \\"finish_reason\\": \\"stop\\"}], \\"usage\\": {\\"prompt_tokens\\": 11, \\"completion_tokens\\": 7, \\"total_tokens\\": 18}}","truncated":false}');
INSERT INTO penstock_records (id, org, project, environment, key_name, provider, model, route, variant, release_name, user_id, session_id, group_id, thread_id, run_id, span_id, at_ms, status, failed, input_tokens, output_tokens, cached_tokens, cost, saved, estimated, latency_us, ttft_us, bucket, scores, score, version, properties, detail, bodies) VALUES
('req_048156485cb3c4e93ac1a31a8795f357','default','shop','production','app','p','m','chat','','','u','s','g','t','r','aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa-bbbbbbbbbbbbbbbb',4953544875187,200,0,11,7,0,25000,0,0,11250,11226,5,1,500000,1,'{"plan":"pro"}','{"method":"POST","path":"/v1/chat/completions","outcome":"ok","requested_model":"chat","session_name":"Refund","session_path":"/a","parent_checkpoint":"c","checkpoint_seq":1,"stages":[["authenticate",131],["read",337],["route",134],["dispatch",10624]],"attempts":[{"provider":"p","model":"m","status":200,"outcome":"ok","start_us":674,"latency_us":10553}],"feedback":[{"name":"quality","score":0.5,"comment":"Fair"}]}','{"request_headers":{"accept-encoding":"identity","content-type":"application/json","x-penstock-checkpoint-seq":"1","x-penstock-parent-checkpoint-id":"c","x-penstock-property-plan":"pro","x-penstock-run-id":"r","x-penstock-session-id":"s","x-penstock-session-name":"Refund","x-penstock-session-path":"/a","x-penstock-thread-id":"t","x-penstock-trace-group-id":"g","x-penstock-user-id":"u"},"request":"{\\"model\\": \\"chat\\", \\"messages\\": [{\\"role\\": \\"user\\", \\"content\\": \\"Hi\\"}]}","response_headers":{"content-type":"application/json","x-penstock-attempts":"1","x-penstock-cost":"0.000025","x-penstock-model":"m","x-penstock-request-id":"req_048156485cb3c4e93ac1a31a8795f357","x-penstock-route":"chat","x-penstock-served-by":"p"},"response":"{\\"id\\": \\"c1\\", \\"object\\": \\"chat.completion\\", \\"created\\": 1, \\"model\\": \\"m\\", \\"choices\\": [{\\"index\\": 0, \\"message\\": {\\"role\\": \\"assistant\\", \\"content\\": \\"Hello\\"}, \\"text\\": \\"Hello\\", \\"finish_reason\\": \\"stop\\"}], \\"usage\\": {\\"prompt_tokens\\": 11, \\"completion_tokens\\": 7, \\"total_tokens\\": 18}}","truncated":false}'),
('req_048156485cc028a598d937b1db5b4f6f','default','shop','production','app','p','free','','','','u','s','g','t','r','aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa-bbbbbbbbbbbbbbbb',4953544875200,200,0,11,7,0,0,0,0,3791,2690,2,0,0,0,'{"plan":"pro"}','{"method":"POST","path":"/v1/chat/completions","outcome":"ok","streamed":true,"unpriced":true,"session_name":"Refund","session_path":"/a","parent_checkpoint":"c","checkpoint_seq":1,"stages":[["authenticate",92],["read",100],["route",104],["dispatch",2394],["stream",1101]],"attempts":[{"provider":"p","model":"free","status":200,"outcome":"ok","start_us":348,"latency_us":2342}]}','{"request_headers":{"accept-encoding":"identity","content-type":"application/json","x-penstock-checkpoint-seq":"1","x-penstock-parent-checkpoint-id":"c","x-penstock-property-plan":"pro","x-penstock-run-id":"r","x-penstock-session-id":"s","x-penstock-session-name":"Refund","x-penstock-session-path":"/a","x-penstock-thread-id":"t","x-penstock-trace-group-id":"g","x-penstock-user-id":"u"},"request":"{\\"model\\": \\"free\\", \\"messages\\": [{\\"role\\": \\"user\\", \\"content\\": \\"Hi\\"}], \\"stream\\": true}","response_headers":{"content-type":"text/event-stream","x-penstock-attempts":"1","x-penstock-model":"free","x-penstock-request-id":"req_048156485cc028a598d937b1db5b4f6f","x-penstock-served-by":"p"},"response":"data: {\\"id\\": \\"c1\\", \\"object\\": \\"chat.completion.chunk\\", \\"created\\": 1, \\"model\\": \\"free\\", \\"choices\\": [{\\"index\\": 0, \\"delta\\": {\\"content\\": \\"He\\"}, \\"text\\": \\"He\\", \\"finish_reason\\": null}]}\\n\\ndata: {\\"id\\": \\"c1\\", \\"object\\": \\"chat.completion.chunk\\", \\"created\\": 1, \\"model\\": \\"free\\", \\"choices\\": [{\\"index\\": 0, \\"delta\\": {\\"content\\": \\"llo\\"}, \\"text\\": \\"llo\\", \\"finish_reason\\": null}]}\\n\\ndata: [DONE]\\n\\n","truncated":false}'),
('req_048156485e58baa914a8c000d101e382','default','shop','production','app','','none','','','','u','s','g','t','r','aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa-bbbbbbbbbbbbbbbb',4953544875608,404,1,0,0,0,0,0,0,531,0,0,0,0,0,'{"plan":"pro"}','{"method":"POST","path":"/v1/chat/completions","outcome":"unknown_model","error":"no Function, Route or Provider takes the model \\"none\\" at /chat/completions; GET /v1/models lists those that can be called","session_name":"Refund","session_path":"/a","parent_checkpoint":"c","checkpoint_seq":1,"stages":[["authenticate",109],["read",134]],"attempts":[]}','{"request_headers":{"accept-encoding":"identity","content-type":"application/json","x-penstock-checkpoint-seq":"1","x-penstock-parent-checkpoint-id":"c","x-penstock-property-plan":"pro","x-penstock-run-id":"r","x-penstock-session-id":"s","x-penstock-session-name":"Refund","x-penstock-session-path":"/a","x-penstock-thread-id":"t","x-penstock-trace-group-id":"g","x-penstock-user-id":"u"},"request":"{\\"model\\": \\"none\\", \\"messages\\": [{\\"role\\": \\"user\\", \\"content\\": \\"Hi\\"}]}","response_headers":{"content-type":"application/json","x-penstock-request-id":"req_048156485e58baa914a8c000d101e382"},"response":"","truncated":false}'),
('req_0481564867082a6e6a2f6e8721f4fc9a','default','shop','production','app','p','m','','','','v','','','','','',4953544877832,200,0,5,3,0,11000,0,0,40000,0,8,0,0,0,'{}','{"source":"ingest","named_by":["ingest","ingest"],"method":"POST","path":"","outcome":"ok","stages":[],"attempts":[]}','{"request_headers":{},"request":"","response_headers":{},"response":"","truncated":false}');
INSERT INTO penstock_schema SELECT 1;
