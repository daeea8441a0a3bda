"""Every size at which the engine changes its path. They affect speed and memory, never results.

They are gathered here so that the tests can force each one both ways, so read them as
`tuning.NAME` at the moment of use. `scripts/benchmark.py --only switches` measures how much time
each fast path saves.
"""

# Fast paths. Setting one to 0 turns it off.
DENSE_KEYS = 8  # Keys are grouped with a table, not a sort, if it has at most 8 slots a key.
INT32_BOUND = 2**31  # Indexes below this bound are stored as int32, which is faster than int64.
BUCKETED = 2**-16  # A tree with at least 1 / BUCKETED rows finds its quantiles without a full sort.
GAIN_BOUNDS = 2**-12  # Nodes with at least 1 / GAIN_BOUNDS rows skip covariates that cannot win.
DROPPED = 0.7  # The rows of finished nodes are dropped once at most this share of rows is active.
MERGED_MOMENTS = 1  # A node's ridge regression reuses the sums of products of its children.
JOINT_BINS = 32  # Covariates share one histogram while their bins have this many combinations.
BY_CELL = 1  # Contrasts are computed from sums by cell, without a score for each unit and effect.
SHARED_BINS = 1  # Many trees on one experiment share the bins of covariates with few values.
SHARED_ROOTS = 200_000  # They also share their roots' sums, up to this many bins times clusters.
PRODUCT_FORMULA = 1  # "At least one treated" uses a product over neighbours, not a convolution.

# Memory budgets on a CPU, in numbers held at once. Larger work is cut into chunks, and
# `kernels.chunks.device_budget` scales a budget to the memory of a GPU.
CHUNK = 1_200_000  # The units, edges and pairs of the trees that grow together.
PIECE = 1_500_000  # The units, edges and pairs whose probabilities are computed together.
OUTCOMES = 1_000_000  # The terms of a convolution.
SIMULATED_CELLS = 500_000  # Units times simulated assignments.
WALKS = 4_000_000  # Paths that are extended by one edge at once, for network covariates.
PAIR_TERMS = 2**17  # Pairs whose variance terms are computed together.
BINNED = 4_000_000  # Rows and pairs, times covariates.
CANDIDATES = 100_000  # Candidate splits that are compared together, times trees.
TILED = 500_000  # Values of a regression, a split test or selection sets in one step.
FLIPS = 250_000  # Candidate splits times the draws of a split test.
VISITS = 200_000  # Units times trees, when predicting.
MATRICES = 16_384  # Matrices in one call of `eigh`. cuSOLVER is reported to fail above 32,000.
