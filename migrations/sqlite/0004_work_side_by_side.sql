-- Work on one repository no longer writes the row in `installation`. These two tables take over from its columns.

-- How often each repository's state, tip, lock or mirror health has changed in the current generation.
CREATE TABLE touched_repos (
    repo_id BIGINT PRIMARY KEY,
    times BIGINT NOT NULL
);
ALTER TABLE installation DROP COLUMN touched;

-- The journals of directory moves whose transactions committed.
CREATE TABLE committed_moves (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    journal BIGINT NOT NULL UNIQUE,
    created_at BIGINT NOT NULL
);
CREATE INDEX committed_moves_age ON committed_moves (created_at);
INSERT INTO committed_moves (journal, created_at) SELECT last_moves, 0 FROM installation WHERE last_moves <> 0;
ALTER TABLE installation DROP COLUMN last_moves;

-- Set when the root has seen commits that the database lacks, until a rescan has compared the two.
ALTER TABLE installation ADD COLUMN older_than_root BIGINT NOT NULL DEFAULT 0;

-- Since when a process that shows no sign of life has kept the job from its repository.
ALTER TABLE jobs ADD COLUMN stuck_since BIGINT;

-- What is wrong with a worker, and the systems whose jobs it takes for all that.
ALTER TABLE workers ADD COLUMN problem TEXT;
ALTER TABLE workers ADD COLUMN takes TEXT NOT NULL DEFAULT 'git hg';
