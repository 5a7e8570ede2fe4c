"""`python -m mfam`."""

from mfam.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
