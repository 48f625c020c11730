-- What one proxy has taken it upon itself to do.
CREATE TABLE penstock_claims (name TEXT PRIMARY KEY, at_ms INTEGER);

CREATE TABLE penstock_records (
  id TEXT NOT NULL PRIMARY KEY,
  org TEXT, project TEXT, environment TEXT, key_name TEXT, provider TEXT, model TEXT, route TEXT, variant TEXT,
  release_name TEXT, user_id TEXT, session_id TEXT, group_id TEXT, thread_id TEXT, run_id TEXT, span_id TEXT,
  at_ms INTEGER, status INTEGER, failed INTEGER, input_tokens INTEGER, output_tokens INTEGER,
  cached_tokens INTEGER, cost INTEGER, saved INTEGER, estimated INTEGER, latency_us INTEGER, ttft_us INTEGER,
  bucket INTEGER, scores INTEGER, score INTEGER, version INTEGER,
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
  grain INTEGER, at_ms INTEGER, status INTEGER,
  org TEXT, project TEXT, environment TEXT, key_name TEXT, provider TEXT, model TEXT, route TEXT, variant TEXT,
  release_name TEXT,
  first_ms INTEGER, last_ms INTEGER, requests INTEGER, errors INTEGER, input_tokens INTEGER,
  output_tokens INTEGER, cached_tokens INTEGER, cost INTEGER, saved INTEGER, estimated INTEGER,
  latency_us INTEGER, ttft_us INTEGER, started INTEGER, b0 INTEGER, b1 INTEGER, b2 INTEGER, b3 INTEGER,
  b4 INTEGER, b5 INTEGER, b6 INTEGER, b7 INTEGER, b8 INTEGER, b9 INTEGER, b10 INTEGER, b11 INTEGER, b12 INTEGER,
  b13 INTEGER, b14 INTEGER, b15 INTEGER, b16 INTEGER, b17 INTEGER, b18 INTEGER, b19 INTEGER, b20 INTEGER,
  b21 INTEGER, b22 INTEGER, b23 INTEGER, b24 INTEGER, b25 INTEGER, b26 INTEGER, b27 INTEGER, b28 INTEGER,
  b29 INTEGER, b30 INTEGER, b31 INTEGER,
  PRIMARY KEY (grain, org, at_ms, project, environment, key_name, provider, model, route, variant, release_name, status)
) WITHOUT ROWID;
