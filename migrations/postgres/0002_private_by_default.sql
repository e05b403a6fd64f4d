-- Whether a new repository is private unless its creator says otherwise.
ALTER TABLE installation ADD COLUMN private_by_default BIGINT NOT NULL DEFAULT 0;
