-- The folded name of the directory's group that this one follows. A local group has none.
ALTER TABLE user_groups ADD COLUMN directory_key TEXT;
ALTER TABLE installation ADD COLUMN sync_queued_at BIGINT NOT NULL DEFAULT 0;
