"""--mode=tally"""

from argparse import Namespace

from msdm_jax.evaluation import listening, report


def run(args: Namespace) -> None:
    rows = listening.tally(args.input)
    print(report.table(rows))
    if args.output:
        report.write_csv(args.output / "ratings.csv", rows)
        print(f"Wrote {args.output / 'ratings.csv'}")
