"""Figures from Mariani et al. (ICLR 2024), measured by its authors on Slakh2100."""

import itertools
from collections.abc import Mapping, Sequence

STEMS = ("bass", "drums", "guitar", "piano")
GAMMAS = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0)
CHURNS = {"MSDM": (0.0, 1.0, 20.0, 40.0), "ISDM": (0.0, 1.0, 20.0, 40.0, 60.0)}
TRACKS = 225  # in the test split that the paper used
REDUX_TRACKS = 151  # in the later test split

# Table 3: SI-SDRi in dB for each stem and for all.
SEPARATION = {
    "MSDM Dirac (correction)": (17.12, 18.68, 15.38, 14.73, 16.48),
    "MSDM Dirac": (16.21, 17.47, 12.71, 13.29, 14.92),
    "MSDM Gaussian (correction)": (13.93, 17.92, 14.19, 12.11, 14.54),
    "MSDM Gaussian": (12.53, 16.82, 12.98, 9.29, 12.90),
    "ISDM Dirac (correction)": (19.36, 20.90, 14.70, 14.13, 17.27),
    "ISDM Dirac": (18.44, 20.19, 13.34, 13.25, 16.30),
    "ISDM Gaussian (correction)": (14.27, 19.10, 12.74, 12.20, 14.58),
    "ISDM Gaussian": (13.48, 18.09, 11.93, 11.17, 13.67),
}

# Table 5: SI-SDRi by model and churn, for Dirac constraining each of STEMS and then for GAMMAS.
GRID = {
    "MSDM, 0": (4.41, 5.05, 3.28, 2.87, -41.54, 6.37, 6.05, 5.67, 5.729, 5.13, 4.33),
    "MSDM, 1": (7.90, 8.18, 7.03, 7.05, -47.24, 6.79, 6.51, 6.15, 6.19, 5.66, 4.45),
    "MSDM, 20": (14.29, 12.99, 12.19, 11.69, -47.17, 11.07, 10.51, 9.43, 10.19, 9.18, 7.58),
    "MSDM, 40": (14.28, 13.02, 5.51, 4.78, -47.17, -36.92, 12.48, 11.25, 11.87, 10.80, 9.03),
    "ISDM, 0": (5.05, 3.69, -2.50, 6.93, -45.46, 7.12, 6.50, 5.78, 5.02, 4.49, 3.69),
    "ISDM, 1": (9.23, 8.57, 7.28, 9.20, -47.54, 7.57, 7.20, 6.32, 5.35, 4.82, 3.83),
    "ISDM, 20": (15.35, 15.08, 13.20, 15.36, -46.86, 12.89, 12.21, 10.87, 9.32, 8.32, 6.47),
    "ISDM, 40": (17.26, 15.77, 15.30, 14.98, -46.86, -35.97, 14.09, 12.82, 10.85, 10.02, 8.26),
    "ISDM, 60": (16.21, 15.57, 15.51, 14.20, -46.80, -46.85, 14.06, 12.57, 11.83, 10.81, 9.24),
}

# Table 2: MSDM's sub-FAD, by the stems that it generated.
SUBSETS = ["+".join(some) for size in (1, 2, 3) for some in itertools.combinations(STEMS, size)]
SUB_FADS = (0.45, 1.09, 0.11, 0.76, 2.09, 1.00, 2.32, 1.45, 1.82, 1.65, 2.93, 3.30, 4.90, 3.10)


def _by_cell(
    table: str, columns: Sequence[str], rows: Mapping[str, Sequence[float]]
) -> dict[tuple[str, str, str], float]:
    cells = {}
    for row, figures in rows.items():
        for column, figure in zip(columns, figures, strict=True):
            cells[table, row, column] = figure
    return cells


_SUB_FAD_ROWS = {subset: [fad] for subset, fad in zip(SUBSETS, SUB_FADS, strict=True)}

# Every figure, by the names of its table, its row and its column.
FIGURES = {
    **_by_cell("separation", [*STEMS, "all"], SEPARATION),
    **_by_cell("grid", [*STEMS, *(f"{gamma:g}" for gamma in GAMMAS)], GRID),
    **_by_cell("generation", ["FAD"], {"MSDM": [6.55], "mixture": [6.67]}),  # Table 1
    **_by_cell("accompaniment", ["FAD"], _SUB_FAD_ROWS),
}
