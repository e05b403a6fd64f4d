-- In bytes. Unknown until the repository is next written to or rescanned.
ALTER TABLE repos ADD COLUMN size BIGINT;

-- When something may be there to prune.
ALTER TABLE repos ADD COLUMN upkeep_due_at BIGINT;
CREATE INDEX repos_upkeep_due ON repos (upkeep_due_at) WHERE upkeep_due_at IS NOT NULL;
