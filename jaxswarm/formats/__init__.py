"""What outlives a process: identities, fingerprints, the archive format and its upgrades, and checkpoints."""
