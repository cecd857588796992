"""References to measure against: HiGHS, CP-SAT, the paper's Table I, its figures, and the benchmark."""
