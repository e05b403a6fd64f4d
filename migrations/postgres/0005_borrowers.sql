-- Set while a repository uses another's objects or store, and until one that was already here has been looked at.
ALTER TABLE repos ADD COLUMN may_borrow BIGINT NOT NULL DEFAULT 0;
UPDATE repos SET may_borrow = 1 WHERE state IN ('ready', 'deleted');
CREATE INDEX repos_may_borrow ON repos (id) WHERE may_borrow = 1;
