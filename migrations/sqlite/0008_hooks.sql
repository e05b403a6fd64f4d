-- With neither a repository nor a group, a webhook is for the whole site.
CREATE TABLE webhooks (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    repo_id BIGINT REFERENCES repos ON DELETE CASCADE,
    group_id BIGINT REFERENCES repo_groups ON DELETE CASCADE,
    user_id BIGINT NOT NULL REFERENCES users ON DELETE CASCADE,
    url_masked TEXT NOT NULL,
    url_sealed TEXT NOT NULL,
    secret_sealed TEXT NOT NULL,
    -- Words, with spaces between them.
    events TEXT NOT NULL,
    format TEXT NOT NULL,
    -- The site's address as the hook's maker reached it, for when `public_url` is not set.
    site_url TEXT NOT NULL,
    active BIGINT NOT NULL DEFAULT 1,
    -- The lease of the one worker that sends this hook's deliveries.
    sending_until BIGINT NOT NULL DEFAULT 0,
    created_at BIGINT NOT NULL
);
CREATE INDEX webhooks_repo ON webhooks (repo_id);

CREATE TABLE deliveries (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    webhook_id BIGINT NOT NULL REFERENCES webhooks ON DELETE CASCADE,
    -- 0 for a job on the whole root.
    repo_id BIGINT NOT NULL,
    event TEXT NOT NULL,
    -- What happened, as JSON. The body is made from it at the first attempt.
    facts TEXT NOT NULL,
    body TEXT,
    -- NULL once it was delivered or given up.
    due_at BIGINT,
    give_up_at BIGINT NOT NULL,
    attempts BIGINT NOT NULL DEFAULT 0,
    attempted_at BIGINT,
    status BIGINT,
    reply TEXT,
    created_at BIGINT NOT NULL
);
CREATE INDEX deliveries_due ON deliveries (due_at, id) WHERE due_at IS NOT NULL;
CREATE INDEX deliveries_webhook ON deliveries (webhook_id, id);
CREATE INDEX deliveries_age ON deliveries (give_up_at);

-- A repository's refs from before a write that is under way, so that a crash in it loses no event.
CREATE TABLE ref_baselines (
    repo_id BIGINT PRIMARY KEY REFERENCES repos ON DELETE CASCADE,
    refs TEXT NOT NULL
);

CREATE TABLE pull_hooks (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    repo_id BIGINT NOT NULL REFERENCES repos ON DELETE CASCADE,
    user_id BIGINT NOT NULL REFERENCES users ON DELETE CASCADE,
    secret_sealed TEXT NOT NULL,
    used_at BIGINT,
    created_at BIGINT NOT NULL
);
CREATE INDEX pull_hooks_repo ON pull_hooks (repo_id);

CREATE TABLE push_mirrors (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    repo_id BIGINT NOT NULL REFERENCES repos ON DELETE CASCADE,
    user_id BIGINT NOT NULL REFERENCES users ON DELETE CASCADE,
    target_masked TEXT NOT NULL,
    target_sealed TEXT NOT NULL,
    overwrites BIGINT NOT NULL,
    deletes BIGINT NOT NULL,
    -- How many changes there have been, and how many of them the target has.
    changes BIGINT NOT NULL DEFAULT 1,
    sent BIGINT NOT NULL DEFAULT 0,
    -- The push mirrors through which all unsent changes came here.
    via TEXT NOT NULL DEFAULT '',
    pushed_at BIGINT,
    failures BIGINT NOT NULL DEFAULT 0,
    error TEXT,
    retry_at BIGINT,
    created_at BIGINT NOT NULL
);
CREATE INDEX push_mirrors_repo ON push_mirrors (repo_id);
CREATE INDEX push_mirrors_retry ON push_mirrors (retry_at) WHERE retry_at IS NOT NULL;

CREATE TABLE branch_rules (
    repo_id BIGINT NOT NULL REFERENCES repos ON DELETE CASCADE,
    pattern TEXT NOT NULL,
    allows_force BIGINT NOT NULL,
    allows_delete BIGINT NOT NULL,
    admins_only BIGINT NOT NULL,
    covers_tags BIGINT NOT NULL,
    PRIMARY KEY (repo_id, pattern)
);
