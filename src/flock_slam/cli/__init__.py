"""The `flock-slam` command: one file for each subcommand."""
