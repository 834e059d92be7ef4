"""`--mode=tally` summarises the answers to a listening test."""

from argparse import Namespace

from msdm_jax.reports import listening, tables
from msdm_jax.storage import outputs


def run(args: Namespace) -> None:
    rows = listening.tally(args.input)
    print(tables.table(rows))
    if args.output:
        with outputs.result(args.output, shared="ratings") as result:
            tables.write_csv(result.draft / "ratings.csv", rows)
        print(f"Wrote {result.folder / 'ratings.csv'}")
