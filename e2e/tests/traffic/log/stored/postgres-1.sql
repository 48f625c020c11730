CREATE TABLE penstock_schema (version BIGINT PRIMARY KEY);
-- What one proxy has taken it upon itself to do.
CREATE TABLE penstock_claims (name TEXT PRIMARY KEY, at_ms BIGINT);

CREATE TABLE penstock_records (
  id TEXT COLLATE "C" NOT NULL PRIMARY KEY,
  org TEXT COLLATE "C", project TEXT COLLATE "C", environment TEXT COLLATE "C", key_name TEXT COLLATE "C",
  provider TEXT COLLATE "C", model TEXT COLLATE "C", route TEXT COLLATE "C", variant TEXT COLLATE "C",
  release_name TEXT COLLATE "C", user_id TEXT COLLATE "C", session_id TEXT COLLATE "C", group_id TEXT COLLATE "C",
  thread_id TEXT COLLATE "C", run_id TEXT COLLATE "C", span_id TEXT COLLATE "C",
  at_ms BIGINT, status BIGINT, failed BIGINT, input_tokens BIGINT, output_tokens BIGINT, cached_tokens BIGINT,
  cost BIGINT, saved BIGINT, estimated BIGINT, latency_us BIGINT, ttft_us BIGINT, bucket BIGINT, scores BIGINT,
  score BIGINT, version BIGINT,
  properties TEXT, detail TEXT, bodies TEXT
);
CREATE INDEX penstock_by_project ON penstock_records (project, id);
-- Most records are in none of these, and so cost nothing to index.
CREATE INDEX penstock_by_org ON penstock_records (org, id) WHERE org <> 'default';
CREATE INDEX penstock_failed ON penstock_records (id) WHERE failed = 1;
CREATE INDEX penstock_scored ON penstock_records (id) WHERE scores > 0;
CREATE INDEX penstock_by_user ON penstock_records (user_id, id) WHERE user_id <> '';
CREATE INDEX penstock_by_session ON penstock_records (session_id, id) WHERE session_id <> '';
CREATE INDEX penstock_by_group ON penstock_records (group_id, id) WHERE group_id <> '';
CREATE INDEX penstock_by_thread ON penstock_records (thread_id, id) WHERE thread_id <> '';
CREATE INDEX penstock_by_run ON penstock_records (run_id, id) WHERE run_id <> '';
CREATE INDEX penstock_by_span ON penstock_records (span_id, id) WHERE span_id <> '';

CREATE TABLE penstock_rollups (
  grain BIGINT, at_ms BIGINT, status BIGINT,
  org TEXT COLLATE "C", project TEXT COLLATE "C", environment TEXT COLLATE "C", key_name TEXT COLLATE "C",
  provider TEXT COLLATE "C", model TEXT COLLATE "C", route TEXT COLLATE "C", variant TEXT COLLATE "C",
  release_name TEXT COLLATE "C",
  first_ms BIGINT, last_ms BIGINT, requests BIGINT, errors BIGINT, input_tokens BIGINT, output_tokens BIGINT,
  cached_tokens BIGINT, cost BIGINT, saved BIGINT, estimated BIGINT, latency_us BIGINT, ttft_us BIGINT,
  started BIGINT, b0 BIGINT, b1 BIGINT, b2 BIGINT, b3 BIGINT, b4 BIGINT, b5 BIGINT, b6 BIGINT, b7 BIGINT,
  b8 BIGINT, b9 BIGINT, b10 BIGINT, b11 BIGINT, b12 BIGINT, b13 BIGINT, b14 BIGINT, b15 BIGINT, b16 BIGINT,
  b17 BIGINT, b18 BIGINT, b19 BIGINT, b20 BIGINT, b21 BIGINT, b22 BIGINT, b23 BIGINT, b24 BIGINT, b25 BIGINT,
  b26 BIGINT, b27 BIGINT, b28 BIGINT, b29 BIGINT, b30 BIGINT, b31 BIGINT,
  PRIMARY KEY (grain, org, at_ms, project, environment, key_name, provider, model, route, variant, release_name, status)
);
INSERT INTO penstock_records (id, org, project, environment, key_name, provider, model, route, variant, release_name, user_id, session_id, group_id, thread_id, run_id, span_id, at_ms, status, failed, input_tokens, output_tokens, cached_tokens, cost, saved, estimated, latency_us, ttft_us, bucket, scores, score, version, properties, detail, bodies) VALUES
('req_048156485cb3c4e93ac1a31a8795f357','default','shop','production','app','p','m','chat','','','u','s','g','t','r','aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa-bbbbbbbbbbbbbbbb',4953544875187,200,0,11,7,0,25000,0,0,11250,11226,5,1,500000,1,'{"plan":"pro"}','{"method":"POST","path":"/v1/chat/completions","outcome":"ok","requested_model":"chat","session_name":"Refund","session_path":"/a","parent_checkpoint":"c","checkpoint_seq":1,"stages":[["authenticate",131],["read",337],["route",134],["dispatch",10624]],"attempts":[{"provider":"p","model":"m","status":200,"outcome":"ok","start_us":674,"latency_us":10553}],"feedback":[{"name":"quality","score":0.5,"comment":"Fair"}]}','{"request_headers":{"accept-encoding":"identity","content-type":"application/json","x-penstock-checkpoint-seq":"1","x-penstock-parent-checkpoint-id":"c","x-penstock-property-plan":"pro","x-penstock-run-id":"r","x-penstock-session-id":"s","x-penstock-session-name":"Refund","x-penstock-session-path":"/a","x-penstock-thread-id":"t","x-penstock-trace-group-id":"g","x-penstock-user-id":"u"},"request":"{\"model\": \"chat\", \"messages\": [{\"role\": \"user\", \"content\": \"Hi\"}]}","response_headers":{"content-type":"application/json","x-penstock-attempts":"1","x-penstock-cost":"0.000025","x-penstock-model":"m","x-penstock-request-id":"req_048156485cb3c4e93ac1a31a8795f357","x-penstock-route":"chat","x-penstock-served-by":"p"},"response":"{\"id\": \"c1\", \"object\": \"chat.completion\", \"created\": 1, \"model\": \"m\", \"choices\": [{\"index\": 0, \"message\": {\"role\": \"assistant\", \"content\": \"Hello\"}, \"text\": \"Hello\", \"finish_reason\": \"stop\"}], \"usage\": {\"prompt_tokens\": 11, \"completion_tokens\": 7, \"total_tokens\": 18}}","truncated":false}'),
('req_048156485cc028a598d937b1db5b4f6f','default','shop','production','app','p','free','','','','u','s','g','t','r','aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa-bbbbbbbbbbbbbbbb',4953544875200,200,0,11,7,0,0,0,0,3791,2690,2,0,0,0,'{"plan":"pro"}','{"method":"POST","path":"/v1/chat/completions","outcome":"ok","streamed":true,"unpriced":true,"session_name":"Refund","session_path":"/a","parent_checkpoint":"c","checkpoint_seq":1,"stages":[["authenticate",92],["read",100],["route",104],["dispatch",2394],["stream",1101]],"attempts":[{"provider":"p","model":"free","status":200,"outcome":"ok","start_us":348,"latency_us":2342}]}','{"request_headers":{"accept-encoding":"identity","content-type":"application/json","x-penstock-checkpoint-seq":"1","x-penstock-parent-checkpoint-id":"c","x-penstock-property-plan":"pro","x-penstock-run-id":"r","x-penstock-session-id":"s","x-penstock-session-name":"Refund","x-penstock-session-path":"/a","x-penstock-thread-id":"t","x-penstock-trace-group-id":"g","x-penstock-user-id":"u"},"request":"{\"model\": \"free\", \"messages\": [{\"role\": \"user\", \"content\": \"Hi\"}], \"stream\": true}","response_headers":{"content-type":"text/event-stream","x-penstock-attempts":"1","x-penstock-model":"free","x-penstock-request-id":"req_048156485cc028a598d937b1db5b4f6f","x-penstock-served-by":"p"},"response":"data: {\"id\": \"c1\", \"object\": \"chat.completion.chunk\", \"created\": 1, \"model\": \"free\", \"choices\": [{\"index\": 0, \"delta\": {\"content\": \"He\"}, \"text\": \"He\", \"finish_reason\": null}]}\n\ndata: {\"id\": \"c1\", \"object\": \"chat.completion.chunk\", \"created\": 1, \"model\": \"free\", \"choices\": [{\"index\": 0, \"delta\": {\"content\": \"llo\"}, \"text\": \"llo\", \"finish_reason\": null}]}\n\ndata: [DONE]\n\n","truncated":false}'),
('req_048156485e58baa914a8c000d101e382','default','shop','production','app','','none','','','','u','s','g','t','r','aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa-bbbbbbbbbbbbbbbb',4953544875608,404,1,0,0,0,0,0,0,531,0,0,0,0,0,'{"plan":"pro"}','{"method":"POST","path":"/v1/chat/completions","outcome":"unknown_model","error":"no Function, Route or Provider takes the model \"none\" at /chat/completions; GET /v1/models lists those that can be called","session_name":"Refund","session_path":"/a","parent_checkpoint":"c","checkpoint_seq":1,"stages":[["authenticate",109],["read",134]],"attempts":[]}','{"request_headers":{"accept-encoding":"identity","content-type":"application/json","x-penstock-checkpoint-seq":"1","x-penstock-parent-checkpoint-id":"c","x-penstock-property-plan":"pro","x-penstock-run-id":"r","x-penstock-session-id":"s","x-penstock-session-name":"Refund","x-penstock-session-path":"/a","x-penstock-thread-id":"t","x-penstock-trace-group-id":"g","x-penstock-user-id":"u"},"request":"{\"model\": \"none\", \"messages\": [{\"role\": \"user\", \"content\": \"Hi\"}]}","response_headers":{"content-type":"application/json","x-penstock-request-id":"req_048156485e58baa914a8c000d101e382"},"response":"","truncated":false}'),
('req_0481564867082a6e6a2f6e8721f4fc9a','default','shop','production','app','p','m','','','','v','','','','','',4953544877832,200,0,5,3,0,11000,0,0,40000,0,8,0,0,0,'{}','{"source":"ingest","named_by":["ingest","ingest"],"method":"POST","path":"","outcome":"ok","stages":[],"attempts":[]}','{"request_headers":{},"request":"","response_headers":{},"response":"","truncated":false}');
INSERT INTO penstock_rollups (grain, at_ms, status, org, project, environment, key_name, provider, model, route, variant, release_name, first_ms, last_ms, requests, errors, input_tokens, output_tokens, cached_tokens, cost, saved, estimated, latency_us, ttft_us, started, b0, b1, b2, b3, b4, b5, b6, b7, b8, b9, b10, b11, b12, b13, b14, b15, b16, b17, b18, b19, b20, b21, b22, b23, b24, b25, b26, b27, b28, b29, b30, b31) VALUES
(3600000,4953542400000,404,'default','shop','production','app','','none','','','',4953544875608,4953544875608,1,1,0,0,0,0,0,0,531,0,0,1,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0),
(3600000,4953542400000,200,'default','shop','production','app','p','free','','','',4953544875200,4953544875200,1,0,11,7,0,0,0,0,3791,2690,1,0,0,1,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0),
(3600000,4953542400000,200,'default','shop','production','app','p','m','','','',4953544877832,4953544877832,1,0,5,3,0,11000,0,0,40000,0,0,0,0,0,0,0,0,0,0,1,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0),
(3600000,4953542400000,200,'default','shop','production','app','p','m','chat','','',4953544875187,4953544875187,1,0,11,7,0,25000,0,0,11250,11226,1,0,0,0,0,0,1,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0),
(86400000,4953484800000,404,'default','shop','production','app','','none','','','',4953544875608,4953544875608,1,1,0,0,0,0,0,0,531,0,0,1,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0),
(86400000,4953484800000,200,'default','shop','production','app','p','free','','','',4953544875200,4953544875200,1,0,11,7,0,0,0,0,3791,2690,1,0,0,1,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0),
(86400000,4953484800000,200,'default','shop','production','app','p','m','','','',4953544877832,4953544877832,1,0,5,3,0,11000,0,0,40000,0,0,0,0,0,0,0,0,0,0,1,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0),
(86400000,4953484800000,200,'default','shop','production','app','p','m','chat','','',4953544875187,4953544875187,1,0,11,7,0,25000,0,0,11250,11226,1,0,0,0,0,0,1,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0);
INSERT INTO penstock_schema VALUES (1);
