"""--mode=tally"""

from argparse import Namespace

from msdm_jax.reports import listening, tables


def run(args: Namespace) -> None:
    rows = listening.tally(args.input)
    print(tables.table(rows))
    if args.output:
        tables.write_csv(args.output / "ratings.csv", rows)
        print(f"Wrote {args.output / 'ratings.csv'}")
