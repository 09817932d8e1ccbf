"""`python -m flock_slam` is the `flock-slam` command."""

from flock_slam.cli.main import main

if __name__ == "__main__":
    main()
