CREATE TABLE ssh_keys (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    user_id BIGINT NOT NULL REFERENCES users ON DELETE CASCADE,
    -- As ssh-keygen -l prints it.
    fingerprint TEXT NOT NULL UNIQUE,
    -- The type and the Base64, without a comment.
    public_key TEXT NOT NULL,
    description TEXT NOT NULL,
    created_at BIGINT NOT NULL
);
CREATE INDEX ssh_keys_user ON ssh_keys (user_id);
