-- Set in place of email_key for a main address that its user chose. Like an extra one of theirs, it is only a claim.
ALTER TABLE users ADD COLUMN claimed_email_key TEXT;
CREATE INDEX users_claimed_email ON users (claimed_email_key) WHERE claimed_email_key IS NOT NULL;
