-- Only BIGINT and TEXT columns, so that one set of queries serves both databases.
-- Times are milliseconds since 1970, flags are 0 or 1, and a *_key column holds a case-folded name.

-- One row. Locking it orders all changes.
CREATE TABLE installation (
    id BIGINT PRIMARY KEY CHECK (id = 1),
    uid TEXT,
    secret_check TEXT,
    root_marked BIGINT NOT NULL DEFAULT 0,
    -- A cached answer is good only for the generation it was made under. Most changes replace it. A pull,
    -- push or lock only appends its repository's id to `touched`, which a new generation empties.
    generation BIGINT NOT NULL DEFAULT 0,
    touched TEXT NOT NULL DEFAULT '',
    -- The last batch of directory moves whose transaction committed.
    last_moves BIGINT NOT NULL DEFAULT 0,
    anonymous BIGINT NOT NULL DEFAULT 1
);
INSERT INTO installation (id) VALUES (1);

CREATE TABLE users (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL,
    name_key TEXT NOT NULL UNIQUE,
    email TEXT,
    email_key TEXT UNIQUE,
    firstname TEXT,
    lastname TEXT,
    password_hash TEXT,
    active BIGINT NOT NULL,
    admin BIGINT NOT NULL,
    extern_type TEXT,
    extern_name TEXT,
    last_login BIGINT,
    created_at BIGINT NOT NULL
);

CREATE TABLE extra_emails (
    address_key TEXT PRIMARY KEY,
    address TEXT NOT NULL,
    user_id BIGINT NOT NULL REFERENCES users ON DELETE CASCADE
);
CREATE INDEX extra_emails_user ON extra_emails (user_id);

CREATE TABLE ip_ranges (
    user_id BIGINT NOT NULL REFERENCES users ON DELETE CASCADE,
    cidr TEXT NOT NULL,
    PRIMARY KEY (user_id, cidr)
);

CREATE TABLE api_keys (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    user_id BIGINT NOT NULL REFERENCES users ON DELETE CASCADE,
    digest TEXT NOT NULL UNIQUE,
    sealed TEXT NOT NULL,
    main BIGINT NOT NULL,
    description TEXT NOT NULL,
    expires_at BIGINT,
    created_at BIGINT NOT NULL
);
CREATE INDEX api_keys_user ON api_keys (user_id, main);

CREATE TABLE sign_ins (
    digest TEXT PRIMARY KEY,
    user_id BIGINT NOT NULL REFERENCES users ON DELETE CASCADE,
    api_key_id BIGINT REFERENCES api_keys ON DELETE CASCADE,
    expires_at BIGINT NOT NULL
);
CREATE INDEX sign_ins_user ON sign_ins (user_id);

CREATE TABLE user_groups (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL,
    name_key TEXT NOT NULL UNIQUE,
    description TEXT NOT NULL,
    active BIGINT NOT NULL,
    owner_id BIGINT NOT NULL REFERENCES users,
    created_at BIGINT NOT NULL
);

CREATE TABLE memberships (
    user_group_id BIGINT NOT NULL REFERENCES user_groups ON DELETE CASCADE,
    user_id BIGINT NOT NULL REFERENCES users ON DELETE CASCADE,
    PRIMARY KEY (user_group_id, user_id)
);
CREATE INDEX memberships_user ON memberships (user_id);

CREATE TABLE repo_groups (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL,
    name_key TEXT NOT NULL UNIQUE,
    parent_id BIGINT REFERENCES repo_groups,
    description TEXT NOT NULL,
    owner_id BIGINT NOT NULL REFERENCES users,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL
);
CREATE INDEX repo_groups_parent ON repo_groups (parent_id);

CREATE TABLE repos (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL,
    -- NULL in the states 'deleted' and 'abandoned', which give the name up.
    name_key TEXT UNIQUE,
    state TEXT NOT NULL CHECK (state IN ('pending', 'ready', 'deleted', 'abandoned')),
    vcs TEXT NOT NULL CHECK (vcs IN ('git', 'hg')),
    group_id BIGINT REFERENCES repo_groups,
    owner_id BIGINT NOT NULL REFERENCES users,
    parent_id BIGINT REFERENCES repos ON DELETE SET NULL,
    description TEXT NOT NULL,
    private BIGINT NOT NULL DEFAULT 0,
    landing_rev TEXT NOT NULL DEFAULT 'rev:tip',
    enable_downloads BIGINT NOT NULL DEFAULT 0,
    enable_locking BIGINT NOT NULL DEFAULT 0,
    enable_statistics BIGINT NOT NULL DEFAULT 0,
    locked_by BIGINT REFERENCES users ON DELETE SET NULL,
    locked_at BIGINT,
    upstream_masked TEXT,
    upstream_sealed TEXT,
    mirror_interval BIGINT,
    next_pull_at BIGINT,
    pulled_at BIGINT,
    pull_failures BIGINT NOT NULL DEFAULT 0,
    pull_error TEXT,
    pull_error_at BIGINT,
    -- The newest changeset as JSON, and the fingerprint of the refs it was read from.
    tip TEXT,
    tip_stamp TEXT,
    -- Set while a push runs, so that a crash cannot leave `tip` behind for good.
    tip_doubted_at BIGINT,
    created_at BIGINT NOT NULL,
    removed_at BIGINT
);
CREATE INDEX repos_group ON repos (group_id);
CREATE INDEX repos_owner ON repos (owner_id);
CREATE INDEX repos_parent ON repos (parent_id);
CREATE INDEX repos_locked ON repos (locked_by) WHERE locked_by IS NOT NULL;
CREATE INDEX repos_due ON repos (next_pull_at) WHERE next_pull_at IS NOT NULL;
CREATE INDEX repos_doubted ON repos (tip_doubted_at) WHERE tip_doubted_at IS NOT NULL;
CREATE INDEX repos_removed ON repos (removed_at) WHERE removed_at IS NOT NULL;

CREATE TABLE followers (
    repo_id BIGINT NOT NULL REFERENCES repos ON DELETE CASCADE,
    user_id BIGINT NOT NULL REFERENCES users ON DELETE CASCADE,
    PRIMARY KEY (repo_id, user_id)
);
CREATE INDEX followers_user ON followers (user_id);

CREATE TABLE repo_stats (
    repo_id BIGINT PRIMARY KEY REFERENCES repos ON DELETE CASCADE,
    stats TEXT NOT NULL,
    updated_at BIGINT NOT NULL
);

-- Three grant tables of one shape. `level` runs from 0 (none) to 3 (admin).
-- `with_ownership` marks the grant that came with owning the object, and goes with it.
CREATE TABLE repo_grants (
    object_id BIGINT NOT NULL REFERENCES repos ON DELETE CASCADE,
    user_id BIGINT REFERENCES users ON DELETE CASCADE,
    user_group_id BIGINT REFERENCES user_groups ON DELETE CASCADE,
    level BIGINT NOT NULL CHECK (level BETWEEN 0 AND 3),
    with_ownership BIGINT NOT NULL DEFAULT 0,
    CHECK ((user_id IS NULL) <> (user_group_id IS NULL)),
    UNIQUE (object_id, user_id),
    UNIQUE (object_id, user_group_id)
);

CREATE TABLE repo_group_grants (
    object_id BIGINT NOT NULL REFERENCES repo_groups ON DELETE CASCADE,
    user_id BIGINT REFERENCES users ON DELETE CASCADE,
    user_group_id BIGINT REFERENCES user_groups ON DELETE CASCADE,
    level BIGINT NOT NULL CHECK (level BETWEEN 0 AND 3),
    with_ownership BIGINT NOT NULL DEFAULT 0,
    CHECK ((user_id IS NULL) <> (user_group_id IS NULL)),
    UNIQUE (object_id, user_id),
    UNIQUE (object_id, user_group_id)
);

CREATE TABLE user_group_grants (
    object_id BIGINT NOT NULL REFERENCES user_groups ON DELETE CASCADE,
    user_id BIGINT REFERENCES users ON DELETE CASCADE,
    user_group_id BIGINT REFERENCES user_groups ON DELETE CASCADE,
    level BIGINT NOT NULL CHECK (level BETWEEN 0 AND 3),
    with_ownership BIGINT NOT NULL DEFAULT 0,
    CHECK ((user_id IS NULL) <> (user_group_id IS NULL)),
    UNIQUE (object_id, user_id),
    UNIQUE (object_id, user_group_id)
);

CREATE TABLE global_permissions (
    user_id BIGINT REFERENCES users ON DELETE CASCADE,
    user_group_id BIGINT REFERENCES user_groups ON DELETE CASCADE,
    flag TEXT NOT NULL,
    CHECK ((user_id IS NULL) <> (user_group_id IS NULL)),
    UNIQUE (user_id, flag),
    UNIQUE (user_group_id, flag)
);

-- No foreign keys to users or repositories: a job's record outlives both.
CREATE TABLE jobs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    method TEXT NOT NULL,
    payload TEXT NOT NULL,
    -- 0 for a job on the whole root.
    repo_id BIGINT NOT NULL,
    repo_name TEXT,
    -- The repository that a fork reads.
    source_id BIGINT,
    -- 0 for a job that the server started.
    user_id BIGINT NOT NULL,
    user_name TEXT,
    state TEXT NOT NULL CHECK (state IN ('queued', 'running', 'succeeded', 'failed', 'cancelled')),
    -- Waiting jobs on one repository with equal values are merged.
    merge_key TEXT,
    -- The place in the round robin among users.
    turn BIGINT NOT NULL,
    -- Set until the earlier jobs on its repository have ended, so that a claim need not look at it.
    behind BIGINT NOT NULL DEFAULT 0,
    run_after BIGINT NOT NULL,
    attempts BIGINT NOT NULL DEFAULT 0,
    failures BIGINT NOT NULL DEFAULT 0,
    rescues BIGINT NOT NULL DEFAULT 0,
    lease_until BIGINT,
    publishing BIGINT NOT NULL DEFAULT 0,
    worker TEXT,
    phase TEXT,
    percent BIGINT,
    outcome TEXT,
    error TEXT,
    error_code TEXT,
    created_at BIGINT NOT NULL,
    started_at BIGINT,
    finished_at BIGINT
);
CREATE INDEX jobs_turn ON jobs (turn, id) WHERE state = 'queued' AND behind = 0;
CREATE INDEX jobs_user_turn ON jobs (user_id, turn) WHERE state = 'queued';
CREATE UNIQUE INDEX jobs_running ON jobs (repo_id) WHERE state = 'running';
CREATE INDEX jobs_open ON jobs (repo_id, id) WHERE finished_at IS NULL;
CREATE INDEX jobs_open_source ON jobs (source_id, id) WHERE finished_at IS NULL;
CREATE INDEX jobs_repo ON jobs (repo_id, id);
CREATE INDEX jobs_user ON jobs (user_id, id);
CREATE INDEX jobs_finished ON jobs (finished_at) WHERE finished_at IS NOT NULL;

CREATE TABLE job_errors (
    job_id BIGINT NOT NULL REFERENCES jobs ON DELETE CASCADE,
    attempt BIGINT NOT NULL,
    worker TEXT,
    error TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (job_id, attempt)
);

CREATE TABLE workers (
    name TEXT PRIMARY KEY,
    host TEXT NOT NULL,
    pid BIGINT NOT NULL,
    version TEXT NOT NULL,
    concurrency BIGINT NOT NULL,
    started_at BIGINT NOT NULL,
    seen_at BIGINT NOT NULL,
    alive_until BIGINT NOT NULL
);

CREATE TABLE queue_samples (
    minute BIGINT PRIMARY KEY,
    depth BIGINT NOT NULL
);

CREATE TABLE idempotent_calls (
    user_id BIGINT NOT NULL REFERENCES users ON DELETE CASCADE,
    call_key TEXT NOT NULL,
    fingerprint TEXT NOT NULL,
    sealed_reply TEXT NOT NULL,
    job_id BIGINT,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (user_id, call_key)
);
CREATE INDEX idempotent_calls_age ON idempotent_calls (created_at);

CREATE TABLE audit_log (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    user_id BIGINT,
    user_name TEXT,
    ip TEXT,
    action TEXT NOT NULL,
    repo_id BIGINT,
    repo_name TEXT,
    details TEXT NOT NULL,
    created_at BIGINT NOT NULL
);
CREATE INDEX audit_log_repo ON audit_log (repo_id, id);
CREATE INDEX audit_log_user ON audit_log (user_id, id);
