"""What each release stored and offered, recorded from its own binaries. Recordings are never edited."""
