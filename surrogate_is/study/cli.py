"""The `surrogate-is` command."""

import argparse
import sys


def main() -> int:
    parser = argparse.ArgumentParser(prog="surrogate-is")
    demo = parser.add_subparsers(required=True).add_parser("demo", help="run a built-in model")
    demo.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    from surrogate_is.study.demo import demo as run_demo

    print(run_demo(arguments.seed, sys.stderr.isatty()))
    return 0
