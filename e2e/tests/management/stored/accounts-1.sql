BEGIN TRANSACTION;
CREATE TABLE penstock_accounts_schema (version BIGINT PRIMARY KEY);
INSERT INTO "penstock_accounts_schema" VALUES(1);
CREATE TABLE penstock_attempts (address TEXT NOT NULL, at_ms BIGINT NOT NULL);
INSERT INTO "penstock_attempts" VALUES('198.51.0.0',1798050460779);
INSERT INTO "penstock_attempts" VALUES('198.51.0.1',1798050462065);
CREATE TABLE penstock_audit (
  org TEXT NOT NULL, id TEXT NOT NULL, at_ms BIGINT NOT NULL, actor TEXT NOT NULL, address TEXT NOT NULL,
  action TEXT NOT NULL, target TEXT NOT NULL, PRIMARY KEY (org, id)
);
INSERT INTO "penstock_audit" VALUES('default','01a2a428b4636bb57eeb0390',1798050460771,'key owner','127.0.0.1','invitation.create','ada@example.com as Manager');
INSERT INTO "penstock_audit" VALUES('default','01a2a428b67f5ff1260e5c09',1798050461311,'ada@example.com','198.51.0.0','member.join','');
INSERT INTO "penstock_audit" VALUES('default','01a2a428b6e91158a868ddd8',1798050461417,'ada@example.com','127.0.0.1','project.create','shop');
INSERT INTO "penstock_audit" VALUES('default','01a2a428b7c3117eede73748',1798050461635,'ada@example.com','127.0.0.1','key.create','shop');
INSERT INTO "penstock_audit" VALUES('default','01a2a428b89738644e088dd1',1798050461847,'key owner','127.0.0.1','provider.create','second');
INSERT INTO "penstock_audit" VALUES('default','01a2a428b96a396ab71dbb33',1798050462058,'key owner','127.0.0.1','config.deploy','sha256:1c230b8d06a4 (1 changed: Route/made)');
INSERT INTO "penstock_audit" VALUES('acme-59e9188f1c','01a2a428bb114753ecf7a415',1798050462481,'owner@acme.example','198.51.0.1','org.create','');
INSERT INTO "penstock_audit" VALUES('acme-59e9188f1c','01a2a428bb6aca41520fdfc5',1798050462570,'owner@acme.example','198.51.0.1','key.create','acme-59e9188f1c.gk-5fd98bd82848');
CREATE TABLE penstock_invitations (
  id TEXT PRIMARY KEY, hash TEXT NOT NULL UNIQUE, org TEXT NOT NULL, email TEXT NOT NULL, role TEXT NOT NULL,
  inviter TEXT NOT NULL, until_ms BIGINT NOT NULL
);
CREATE TABLE penstock_members (
  user_id TEXT NOT NULL, org TEXT NOT NULL, role TEXT NOT NULL, since_ms BIGINT NOT NULL, PRIMARY KEY (user_id, org)
);
INSERT INTO "penstock_members" VALUES('usr_735be4a10bec6f04ea873831','default','Manager',1798050460783);
INSERT INTO "penstock_members" VALUES('usr_7bb273f1f212d62cc20c7e83','acme-59e9188f1c','Owner',1798050462069);
CREATE TABLE penstock_orgs (id TEXT PRIMARY KEY, slug TEXT NOT NULL UNIQUE, name TEXT NOT NULL);
INSERT INTO "penstock_orgs" VALUES('acme-59e9188f1c','acme','acme');
CREATE TABLE penstock_project_members (
  org TEXT NOT NULL, user_id TEXT NOT NULL, project TEXT NOT NULL, role TEXT NOT NULL,
  PRIMARY KEY (org, user_id, project)
);
INSERT INTO "penstock_project_members" VALUES('default','usr_735be4a10bec6f04ea873831','shop','Owner');
CREATE TABLE penstock_sessions (id TEXT PRIMARY KEY, holder TEXT NOT NULL, org TEXT NOT NULL, until_ms BIGINT NOT NULL);
INSERT INTO "penstock_sessions" VALUES('607f9da06deda43dd430563657a4123c','usr_735be4a10bec6f04ea873831','default',1798136861306);
INSERT INTO "penstock_sessions" VALUES('cdebbda424513a0be95398f3c359a5f5','usr_7bb273f1f212d62cc20c7e83','acme-59e9188f1c',1798136862475);
CREATE TABLE penstock_settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "penstock_settings" VALUES('signing key','only-for-this-sample');
CREATE TABLE penstock_users (
  id TEXT PRIMARY KEY, login TEXT NOT NULL UNIQUE, email TEXT NOT NULL, name TEXT NOT NULL, password TEXT NOT NULL
);
INSERT INTO "penstock_users" VALUES('usr_735be4a10bec6f04ea873831','ada@example.com','ada@example.com','','$2b$12$lNNjAfEkrrBoIGGWSEzl8un/oi9cPXT3F0oRZaIdlLh282ZTfBMJS');
INSERT INTO "penstock_users" VALUES('usr_7bb273f1f212d62cc20c7e83','owner@acme.example','owner@acme.example','','$2b$12$aRlVcN1IFg0QbmY4.hL23uWis4Nsm/bm98KmiYLExAzx2reGN2FIW');
CREATE INDEX penstock_members_by_org ON penstock_members (org);
CREATE INDEX penstock_sessions_by_holder ON penstock_sessions (holder);
CREATE INDEX penstock_attempts_by_address ON penstock_attempts (address);
CREATE INDEX penstock_attempts_by_time ON penstock_attempts (at_ms);
COMMIT;
