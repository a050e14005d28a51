"""The commands that make the figures of docs/performance.md and docs/validation.md."""
