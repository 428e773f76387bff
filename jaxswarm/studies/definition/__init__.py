"""From a study as its author wrote it to its checked cells."""
