"""Coverage-guided fuzzing of the C decoder and engine. docs/development.md describes it."""
