"""`--mode=tally` summarises the answers to a listening test."""

from argparse import Namespace

from msdm_jax.reports import ratings, tables
from msdm_jax.storage import outputs


def run(args: Namespace) -> None:
    rows = ratings.tally(args.input)
    print(tables.table(rows))
    if args.output:
        with outputs.result(args.output, shared="ratings") as result:
            tables.write_csv(result.draft / "ratings.csv", rows)
        print(f"Wrote {result.folder / 'ratings.csv'}")
