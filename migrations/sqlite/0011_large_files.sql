ALTER TABLE repos ADD COLUMN mirrors_large_files BIGINT NOT NULL DEFAULT 1;
-- JSON, or null if the last pull missed none.
ALTER TABLE repos ADD COLUMN missing_large_files TEXT;
ALTER TABLE push_mirrors ADD COLUMN sends_large_files BIGINT NOT NULL DEFAULT 1;

-- Git LFS's locks.
CREATE TABLE file_locks (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    repo_id BIGINT NOT NULL REFERENCES repos ON DELETE CASCADE,
    user_id BIGINT NOT NULL REFERENCES users ON DELETE CASCADE,
    path TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    UNIQUE (repo_id, path)
);
CREATE INDEX file_locks_user ON file_locks (user_id);
