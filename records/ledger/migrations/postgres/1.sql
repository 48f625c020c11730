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
