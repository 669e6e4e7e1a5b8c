"""`python -m surrogate_is` is the `surrogate-is` command."""

from surrogate_is.study.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
