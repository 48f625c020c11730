CREATE TABLE penstock_settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);

-- `login` is an email address, or an identity provider's issuer and subject. `password` is bcrypt's, or empty.
CREATE TABLE penstock_users (
  id TEXT PRIMARY KEY, login TEXT NOT NULL UNIQUE, email TEXT NOT NULL, name TEXT NOT NULL, password TEXT NOT NULL
);

-- Those that were made by signing up. Others are only named in resources.
CREATE TABLE penstock_orgs (id TEXT PRIMARY KEY, slug TEXT NOT NULL UNIQUE, name TEXT NOT NULL);

-- An empty role is that of someone who was removed, and whose email's domain must not let them in again.
CREATE TABLE penstock_members (
  user_id TEXT NOT NULL, org TEXT NOT NULL, role TEXT NOT NULL, since_ms BIGINT NOT NULL, PRIMARY KEY (user_id, org)
);
CREATE INDEX penstock_members_by_org ON penstock_members (org);

CREATE TABLE penstock_project_members (
  org TEXT NOT NULL, user_id TEXT NOT NULL, project TEXT NOT NULL, role TEXT NOT NULL,
  PRIMARY KEY (org, user_id, project)
);

CREATE TABLE penstock_invitations (
  id TEXT PRIMARY KEY, hash TEXT NOT NULL UNIQUE, org TEXT NOT NULL, email TEXT NOT NULL, role TEXT NOT NULL,
  inviter TEXT NOT NULL, until_ms BIGINT NOT NULL
);

-- `holder` is a user's id, or the SHA-256 of a gateway key's token.
CREATE TABLE penstock_sessions (id TEXT PRIMARY KEY, holder TEXT NOT NULL, org TEXT NOT NULL, until_ms BIGINT NOT NULL);
CREATE INDEX penstock_sessions_by_holder ON penstock_sessions (holder);

CREATE TABLE penstock_attempts (address TEXT NOT NULL, at_ms BIGINT NOT NULL);
CREATE INDEX penstock_attempts_by_address ON penstock_attempts (address);
CREATE INDEX penstock_attempts_by_time ON penstock_attempts (at_ms);

CREATE TABLE penstock_audit (
  org TEXT NOT NULL, id TEXT NOT NULL, at_ms BIGINT NOT NULL, actor TEXT NOT NULL, address TEXT NOT NULL,
  action TEXT NOT NULL, target TEXT NOT NULL, PRIMARY KEY (org, id)
)
