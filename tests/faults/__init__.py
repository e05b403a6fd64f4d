"""A seeded run of jobs under faults. docs/guarantees.md describes it."""
