"""`python run.py --help` lists the modes. The installed `msdm` command is the same."""

from msdm_jax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
