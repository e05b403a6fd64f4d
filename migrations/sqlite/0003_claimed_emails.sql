-- Nobody checks an address that users add themselves, so several may claim one. Only one that an admin gave is reserved.
CREATE TABLE claimed_emails (
    address_key TEXT NOT NULL,
    address TEXT NOT NULL,
    user_id BIGINT NOT NULL REFERENCES users ON DELETE CASCADE,
    reserved BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (address_key, user_id)
);
-- Only an admin could add an address to someone else's account.
INSERT INTO claimed_emails (address_key, address, user_id, reserved)
    SELECT e.address_key, e.address, e.user_id, CASE WHEN EXISTS (
        SELECT 1 FROM audit_log a WHERE a.action = 'add_user_email' AND a.user_id <> e.user_id
            AND replace(a.details, '"' || e.address || '"', '') <> a.details
    ) THEN 1 ELSE 0 END FROM extra_emails e;
DROP TABLE extra_emails;
ALTER TABLE claimed_emails RENAME TO extra_emails;
CREATE INDEX extra_emails_user ON extra_emails (user_id);
