"""`python -m trapctl_cli` is the same as `trapctl`."""

from trapctl_cli.main import main

if __name__ == "__main__":
    main()
