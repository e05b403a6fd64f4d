"""An installation of Kallithea 0.7 to import: its database, and how it answered."""
